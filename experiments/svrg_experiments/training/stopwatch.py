"""Times a stretch of work, with the seconds that JAX spent compiling in it apart."""

import functools
import time
import weakref

import jax

_COMPILING = "/jax/core/compile/"  # JAX's events for tracing, lowering and compiling begin so.


class Stopwatch:
    """It runs from its creation."""

    def __init__(self) -> None:
        self._start = time.perf_counter()
        self._compilations: list[tuple[float, float]] = []  # The start and end of each.
        _running().add(self)

    @property
    def compiling(self) -> float:
        return sum(end - start for start, end in self._compilations)

    @property
    def working(self) -> float:
        """All the other seconds."""
        return time.perf_counter() - self._start - self.compiling

    def add_compilation(self, start: float, end: float) -> None:
        """A function's trace includes those of the functions that it calls, which ended before."""
        while self._compilations and self._compilations[-1][0] >= start:
            self._compilations.pop()
        self._compilations.append((start, end))


@functools.cache
def _running() -> weakref.WeakSet[Stopwatch]:
    """JAX 0.7 cannot remove a listener, so one serves all stopwatches."""
    stopwatches = weakref.WeakSet[Stopwatch]()

    def listen(event: str, start_time: float, end_time: float, **_: str | int) -> None:
        if event.startswith(_COMPILING):
            for stopwatch in list(stopwatches):
                stopwatch.add_compilation(start_time, end_time)

    jax.monitoring.register_event_time_span_listener(listen)
    return stopwatches
