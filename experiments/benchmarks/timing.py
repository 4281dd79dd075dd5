"""Times contenders in turn, and turns their times into ratios."""

import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import numpy as np

Result = dict[str, Any]


class Race:
    """Calls each contender once to compile it, and then in turn for some rounds.

    The order reverses every round, so that drift in the machine's speed favours none.
    """

    def __init__(
        self,
        contenders: Mapping[str, Callable[[], Any]],
        rounds: int,
        warm: Iterable[str] | None = None,
    ) -> None:
        """`warm` names those that need the first call, if not all do."""
        self.first = {
            name: _time(contenders[name]) for name in (contenders if warm is None else warm)
        }
        self.times: dict[str, list[float]] = {name: [] for name in contenders}
        for index in range(rounds):
            for name in list(contenders)[:: -1 if index % 2 else 1]:
                self.times[name].append(_time(contenders[name]))

    def median(self, name: str) -> float:
        return float(np.median(self.times[name]))

    def ratio(self, work: str, top: str, bottom: str) -> Result:
        """The median and quartiles of the rounds' ratios."""
        ratios = np.divide(self.times[top], self.times[bottom])
        low, median, high = np.quantile(ratios, [0.25, 0.5, 0.75])
        return {
            "work": work,
            "value": median,
            "quartiles": [low, high],
            "rounds": len(ratios),
            "seconds": {name: self.median(name) for name in (top, bottom)},
            "compile_seconds": {n: max(0, self.first[n] - self.median(n)) for n in (top, bottom)},
        }


def _time(call: Callable[[], Any]) -> float:
    time.sleep(0.02)  # Lets the last contender's threads stop spinning.
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start
