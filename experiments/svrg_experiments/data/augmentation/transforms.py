"""The evaluation transform: resizing, the centre crop and normalisation."""

import functools
from typing import Literal, NamedTuple

import numpy as np
from PIL import Image

Shape = tuple[int, int, int]

_TINY_SIDE = 32
_CENTRE_SHARE = 0.875


class Normalisation(NamedTuple):
    """For each channel, of values from 0 to 1."""

    mean: tuple[float, ...]
    deviation: tuple[float, ...]


Resample = Literal["bicubic", "bilinear", "lanczos", "nearest"]


class Framing(NamedTuple):
    """How evaluation crops and resizes. Without a share, it is the recipe's for the size."""

    centre_share: float | None = None
    resample: Resample = "bicubic"

    def share(self, shape: Shape) -> float:
        return self.centre_share or (1.0 if is_tiny(shape) else _CENTRE_SHARE)


CENTRED = Framing()

# By number of channels: ImageNet's for RGB, and for grey what maps black to -1 and white to 1.
USUAL = {
    1: Normalisation((0.5,), (0.5,)),
    3: Normalisation((0.485, 0.456, 0.406), (0.229, 0.224, 0.225)),
}


def is_tiny(shape: Shape) -> bool:
    """Whether the recipe treats this input size as it does CIFAR's, and does not zoom in."""
    return max(shape[:2]) <= _TINY_SIDE


def centre_crop(image: Image.Image, shape: Shape, framing: Framing = CENTRED) -> np.ndarray:
    """The middle of the image as uint8 of `shape`, without distortion."""
    height, width, channels = shape
    if len(image.getbands()) != channels:
        image = image.convert("L" if channels == 1 else "RGB")
    scale = min(image.width / width, image.height / height) * framing.share(shape)
    left = max(0.0, (image.width - scale * width) / 2)
    top = max(0.0, (image.height - scale * height) / 2)
    box = left, top, image.width - left, image.height - top
    resample = Image.Resampling[framing.resample.upper()]
    return np.asarray(image.resize((width, height), resample, box)).reshape(shape)


def normalise(pixels: np.ndarray, normalisation: Normalisation) -> np.ndarray:
    """Turns uint8 of shape [B, H, W, C] into what a model sees. A table's float32 is that."""
    if pixels.dtype == np.float32:
        return pixels
    scale, shift = _scale_and_shift(pixels.shape[1:], normalisation)
    images = pixels.astype(np.float32)
    images *= scale
    images += shift
    return images


@functools.cache
def _scale_and_shift(shape: Shape, normalisation: Normalisation) -> tuple[np.ndarray, np.ndarray]:
    # Whole images, because NumPy is several times slower at broadcasting along an axis of three.
    mean, deviation = map(np.array, normalisation)
    scale, shift = 1 / (255 * deviation), -mean / deviation
    return np.full(shape, scale, np.float32), np.full(shape, shift, np.float32)
