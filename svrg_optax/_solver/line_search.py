"""Finds where a convex function of one variable levels off, from its slopes.

Slopes keep their digits near a minimum, where values differ only by rounding.
"""

from collections.abc import Callable

import numpy as np

# Shares of the first slope. Newton's whole step leaves 1/e of it on an exponential.
_STILL_FALLING, _RISING, _LEVEL = 0.7, 0.5, 0.1
_EXACTLY_LEVEL = 1e-6
_GROWTH = 4.0
_TRIALS = 70  # Enough to narrow any interval down to rounding.


def search(
    slope_at: Callable[[float], float], start: float, finest: float, longest: float
) -> tuple[float, float]:
    """Returns a length at which the slope is level, twice. It tries Newton's length of 1 first.

    If the slope jumps over 0, it returns the lengths on both sides, about `finest` apart.
    """
    low, high, below, above, length = 0.0, np.inf, -1.0, np.inf, 1.0
    for trial in range(_TRIALS):
        slope = slope_at(length) / -start
        if high == np.inf and (
            -_STILL_FALLING <= slope <= _RISING or (slope < 0 and length >= longest)
        ):
            return length, length
        # A very short step has met curvature that the Hessian lacks. It must end right in it.
        if abs(slope) <= np.clip(length, _EXACTLY_LEVEL, _LEVEL):
            return length, length
        if slope < 0:
            low, below = length, slope
        else:
            high, above = length, slope
        if high - low <= finest:
            break
        if high == np.inf:
            length *= _GROWTH
        elif trial % 2 == 0 and 0.1 < (share := below / (below - above)) < 0.9:  # The secant's.
            length = low + share * (high - low)
        elif not low:  # The length may be off by many orders of magnitude.
            length = high * min(0.5, high**0.5)
        else:
            length = (low * high) ** 0.5
    return low, high
