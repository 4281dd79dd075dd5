"""The training recipe for single images: crop, flip, RandAugment and erasing."""

import math
import random
from collections.abc import Iterator, Sequence
from itertools import repeat
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageOps

from svrg_experiments.data.randaugment import rand_augment
from svrg_experiments.data.split import Split
from svrg_experiments.data.transforms import Shape, is_tiny, normalise

_PADDING = 4
_CROP_AREA, _CROP_ASPECT = (0.08, 1.0), 4 / 3
_ERASE_AREA, _ERASE_ASPECT = (0.02, 1 / 3), 1 / 0.3
_BOX_ATTEMPTS = 10


class Strength(NamedTuple):
    """How much of each augmentation to apply after crops and flips. 0 switches one off."""

    rand_augment: float = 9.0  # The magnitude, of 10.
    erase: float = 0.25  # The chance.
    mixup: float = 0.8  # The parameter of a beta distribution, as is the next.
    cutmix: float = 1.0


RECIPE = Strength()


def augmented(
    split: Split, indices: np.ndarray, seeds: Sequence[int], strength: Strength = RECIPE
) -> np.ndarray:
    """Normalised training images. Each depends on its own index and seed, and on no other."""
    rngs = [random.Random(seed) for seed in seeds]
    if is_tiny(split.shape):
        crops: Iterator[Image.Image] = map(padded_crop, split.pixels(indices), rngs)
    else:
        crops = map(resized_crop, map(split.original, indices), repeat(split.shape), rngs)
    pixels = np.empty((len(indices), *split.shape), np.uint8)
    for row, (crop, rng) in enumerate(zip(crops, rngs, strict=True)):
        flipped = ImageOps.mirror(crop) if rng.random() < 0.5 else crop
        changed = rand_augment(flipped, rng, strength.rand_augment)
        pixels[row] = np.asarray(changed).reshape(split.shape)
    images = normalise(pixels)
    for image, rng in zip(images, rngs, strict=True):
        erase(image, rng, strength.erase)
    return images


def padded_crop(pixels: np.ndarray, rng: random.Random) -> Image.Image:
    """Shifts the image by up to four pixels each way, and fills the gap with black."""
    height, width, channels = pixels.shape
    left, top = rng.randint(-_PADDING, _PADDING), rng.randint(-_PADDING, _PADDING)
    image = Image.frombytes("L" if channels == 1 else "RGB", (width, height), pixels.tobytes())
    return image.crop((left, top, left + width, top + height))


def resized_crop(image: Image.Image, shape: Shape, rng: random.Random) -> Image.Image:
    """Stretches a random part of the image to `shape`."""
    box = _random_box(image.width, image.height, _CROP_AREA, _CROP_ASPECT, rng)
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
