"""The training recipe for single images: crop, flip, RandAugment and erasing."""

import math
import random
from collections.abc import Iterator, Sequence
from itertools import repeat
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageOps

from svrg_experiments.data.augmentation.randaugment import rand_augment
from svrg_experiments.data.augmentation.transforms import Shape, is_tiny, normalise
from svrg_experiments.data.split import Split

_PADDING = 4
_LEAST_AREA, _CROP_ASPECT = 0.08, 4 / 3
_ERASE_AREA, _ERASE_ASPECT = (0.02, 1 / 3), 1 / 0.3
_BOX_ATTEMPTS = 10


class Strength(NamedTuple):
    """How much of each augmentation to apply. 0 switches one off."""

    rand_augment: float = 9.0  # The magnitude, of 10.
    erase: float = 0.25  # The chance.
    mixup: float = 0.8  # The parameter of a beta distribution, as is the next.
    cutmix: float = 1.0
    crop: float = 1.0  # A share of the recipe's shift, or of its range of areas and aspects.
    flip: float = 0.5  # The chance.
    posterize_bits: int = 1  # The fewest that are kept.
    mix_group: int | None = None  # Rows that share a draw of mixup or CutMix. None is the batch.


RECIPE = Strength()


def augmented(
    split: Split, indices: np.ndarray, seeds: Sequence[int], strength: Strength = RECIPE
) -> np.ndarray:
    """Normalised training images. Each depends on its own index and seed, and on no other."""
    rngs, reach = [random.Random(seed) for seed in seeds], repeat(strength.crop)
    if is_tiny(split.shape):
        crops: Iterator[Image.Image] = map(padded_crop, split.pixels(indices), rngs, reach)
    else:
        crops = map(resized_crop, map(split.original, indices), repeat(split.shape), rngs, reach)
    pixels = np.empty((len(indices), *split.shape), np.uint8)
    for row, (crop, rng) in enumerate(zip(crops, rngs, strict=True)):
        flipped = ImageOps.mirror(crop) if rng.random() < strength.flip else crop
        changed = rand_augment(flipped, rng, strength.rand_augment, strength.posterize_bits)
        pixels[row] = np.asarray(changed).reshape(split.shape)
    images = normalise(pixels, split.normalisation)
    for image, rng in zip(images, rngs, strict=True):
        erase(image, rng, strength.erase)
    return images


def padded_crop(pixels: np.ndarray, rng: random.Random, reach: float = 1) -> Image.Image:
    """Shifts the image by up to four pixels each way, and fills the gap with black."""
    height, width, channels = pixels.shape
    most = round(_PADDING * reach)
    left, top = rng.randint(-most, most), rng.randint(-most, most)
    image = Image.frombytes("L" if channels == 1 else "RGB", (width, height), pixels.tobytes())
    return image.crop((left, top, left + width, top + height))


def resized_crop(
    image: Image.Image, shape: Shape, rng: random.Random, reach: float = 1
) -> Image.Image:
    """Stretches a random part of the image to `shape`."""
    areas = _LEAST_AREA + (1 - _LEAST_AREA) * (1 - reach), 1.0
    box = _random_box(image.width, image.height, areas, _CROP_ASPECT**reach, rng)
    if box is None:
        return ImageOps.fit(image, (shape[1], shape[0]), Image.Resampling.BICUBIC)
    return image.resize((shape[1], shape[0]), Image.Resampling.BICUBIC, box)


def erase(image: np.ndarray, rng: random.Random, chance: float) -> None:
    """May overwrite a rectangle of a normalised image with Gaussian noise."""
    if rng.random() >= chance:
        return
    if box := _random_box(image.shape[1], image.shape[0], _ERASE_AREA, _ERASE_ASPECT, rng):
        left, top, right, bottom = box
        patch = image[top:bottom, left:right]
        patch[:] = np.random.default_rng(rng.getrandbits(64)).standard_normal(patch.shape, "f4")


def _random_box(
    width: int, height: int, shares: tuple[float, float], max_aspect: float, rng: random.Random
) -> tuple[int, int, int, int] | None:
    """A box of uniform share of the area and log-uniform aspect, or None if none drawn fits."""
    for _ in range(_BOX_ATTEMPTS):
        side = math.sqrt(width * height * rng.uniform(*shares))
        stretch = max_aspect ** rng.uniform(-0.5, 0.5)
        box_width, box_height = round(side * stretch), round(side / stretch)
        if 0 < box_width <= width and 0 < box_height <= height:
            left, top = rng.randint(0, width - box_width), rng.randint(0, height - box_height)
            return left, top, left + box_width, top + box_height
    return None
