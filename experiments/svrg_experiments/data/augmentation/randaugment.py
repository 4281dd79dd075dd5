"""RandAugment (Cubuk et al., 2020): a few random operations at a common magnitude."""

import random
from collections.abc import Callable
from typing import Any

from PIL import Image, ImageEnhance, ImageOps

from svrg_experiments.data.augmentation.transforms import USUAL

# An operation takes a strength from -1 to 1. Those that have no direction ignore its sign.
Operation = Callable[[Image.Image, float], Image.Image]

_DRAWS = 2
_CHANCE_PER_DRAW = 0.5
_MAGNITUDE_DEVIATION, _FULL_MAGNITUDE = 0.5, 10


def rand_augment(
    image: Image.Image, rng: random.Random, magnitude: float, fewest_bits: int = 1
) -> Image.Image:
    """Draws two operations and applies each with probability one half."""
    if not magnitude:
        return image
    for operation in rng.choices(tuple(OPERATIONS.values()), k=_DRAWS):
        if rng.random() < _CHANCE_PER_DRAW:
            strength = rng.gauss(magnitude, _MAGNITUDE_DEVIATION) / _FULL_MAGNITUDE
            most = 1 - fewest_bits / 4 if operation is _posterize else 1
            image = operation(image, rng.choice((-1, 1)) * min(max(strength, 0), most))
    return image


def _warping(image: Image.Image) -> dict[str, Any]:
    """Pillow's keywords for a warp. What it uncovers gets the mean colour of ImageNet."""
    fill = tuple(round(255 * mean) for mean in USUAL[len(image.getbands())].mean)
    return {"resample": Image.Resampling.BICUBIC, "fillcolor": fill}


def _affine(image: Image.Image, *matrix: float) -> Image.Image:
    return image.transform(image.size, Image.Transform.AFFINE, matrix, **_warping(image))


def _enhance(enhancer: Callable[[Image.Image], Any]) -> Operation:
    return lambda image, s: enhancer(image).enhance(1 + 0.9 * s)


def _posterize(image: Image.Image, strength: float) -> Image.Image:
    step = 16 << int(4 * abs(strength))  # Pillow's own cannot keep 0 bits.
    return image.point(lambda value: value - value % step)


def _lift_shadows(image: Image.Image, strength: float) -> Image.Image:
    lift = int(110 * abs(strength))
    table = [*range(lift, 128 + lift), *range(128, 256)]
    return image.point(table * len(image.getbands()))


OPERATIONS: dict[str, Operation] = {
    "autocontrast": lambda image, _: ImageOps.autocontrast(image),
    "equalize": lambda image, _: ImageOps.equalize(image),
    "invert": lambda image, _: ImageOps.invert(image),
    "posterize": _posterize,
    "solarize": lambda image, s: ImageOps.solarize(image, 256 - int(256 * abs(s))),
    "solarize_add": _lift_shadows,
    "colour": _enhance(ImageEnhance.Color),
    "contrast": _enhance(ImageEnhance.Contrast),
    "brightness": _enhance(ImageEnhance.Brightness),
    "sharpness": _enhance(ImageEnhance.Sharpness),
    "rotate": lambda image, s: image.rotate(30 * s, **_warping(image)),
    "shear_x": lambda image, s: _affine(image, 1, 0.3 * s, 0, 0, 1, 0),
    "shear_y": lambda image, s: _affine(image, 1, 0, 0, 0.3 * s, 1, 0),
    "translate_x": lambda image, s: _affine(image, 1, 0, 0.45 * s * image.width, 0, 1, 0),
    "translate_y": lambda image, s: _affine(image, 1, 0, 0, 0, 1, 0.45 * s * image.height),
}
