"""Finds how few iterations a solver needs, so that none pays for its own stopping rule."""

import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

GAP = 1e-6


class Trial(NamedTuple):
    iterations: int
    gap: float
    seconds: float

    @property
    def reached(self) -> bool:
        return self.gap <= GAP


def least(fit: Callable[[int], Any], gap: Callable[[Any], float], limit: float) -> Trial:
    """The fewest iterations that reach `GAP`, to a tenth. Or about `limit` seconds of them."""

    def trial(iterations: int) -> Trial:
        start = time.perf_counter()
        solution = jax.block_until_ready(fit(iterations))
        seconds = time.perf_counter() - start
        return Trial(iterations, gap(solution), seconds)

    low, high = Trial(0, 1.0, 0.0), trial(2)
    while not high.reached:
        if high.seconds > 0.7 * limit or high.iterations > 10**5 or not math.isfinite(high.gap):
            return high
        affordable = math.ceil(high.iterations * limit / high.seconds)
        wanted = max(1.1 * _crossing(low, high), 1.3 * high.iterations)
        low, high = high, trial(math.ceil(min(wanted, 6 * high.iterations, affordable)))
    while high.iterations - low.iterations > max(1, high.iterations // 10):
        margin = max(1, high.iterations // 11)
        guess = max(math.ceil(_crossing(low, high)), low.iterations + margin)
        middle = trial(min(guess, high.iterations - margin))
        low, high = (low, middle) if middle.reached else (middle, high)
    return high


def _crossing(first: Trial, second: Trial) -> float:
    """Where the gap would reach `GAP`, if it fell exponentially."""
    start, end = (math.log(max(trial.gap, 1e-12)) for trial in (first, second))
    if end >= start:
        return math.inf
    share = (math.log(GAP) - start) / (end - start)
    return first.iterations + share * (second.iterations - first.iterations)
