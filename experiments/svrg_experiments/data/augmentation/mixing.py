"""Mixup and CutMix between neighbouring rows of a batch."""

import math

import numpy as np


def mix(
    images: np.ndarray, labels: np.ndarray, rng: np.random.Generator, mixup: float, cutmix: float
) -> None:
    """Mixes rows 0 and 1, rows 2 and 3 and so on, in place. An odd last row is left as it is.

    What is drawn does not depend on the number of rows, so a part of a batch that starts at an
    even row is mixed just as it would be within the whole.
    """
    if not (mixup or cutmix):
        return
    if rng.random() < (0.5 if mixup and cutmix else bool(mixup)):
        share = float(rng.beta(mixup, mixup))
        _exchange(images, share)
    else:
        height, width = images.shape[1:3]
        side = math.sqrt(rng.beta(cutmix, cutmix))
        patches = images[:, _span(height, side, rng), _span(width, side, rng)]
        first, second = _pairs(patches)
        first[:], second[:] = second.copy(), first.copy()
        # The border may have cut the patch, so the labels follow the area that really moved.
        share = patches.shape[1] * patches.shape[2] / (height * width)
    _exchange(labels, share)


def _pairs(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return rows[: len(rows) - 1 : 2], rows[1::2]


def _exchange(rows: np.ndarray, share: float) -> None:
    """Moves each row the given share of the way to its partner."""
    first, second = _pairs(rows)
    step = second - first
    step *= share
    first += step
    second -= step


def _span(length: int, share: float, rng: np.random.Generator) -> slice:
    centre, reach = rng.uniform(0, length), share * length / 2
    return slice(max(0, round(centre - reach)), round(centre + reach))
