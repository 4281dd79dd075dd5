"""Lets a run stop on SIGTERM, at a point that all processes agree on, and so save its work.

A scheduler sends that signal shortly before it kills a job. In a job of several processes, JAX's
own handler takes it, and JAX finds a point that none of them has passed yet.
"""

import itertools
import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

import jax
from jax.experimental import multihost_utils

from svrg_experiments import interrupt
from svrg_experiments.errors import Stopped
from svrg_experiments.machines import processes

Batch = TypeVar("Batch")

_points = itertools.count(1)


def check() -> None:
    """Raises `Stopped` if it is time. Every process must come by here equally often."""
    has_service = jax.config.values.get("jax_enable_preemption_service", True)  # From JAX 0.8.2.
    if jax.distributed.is_initialized() and has_service:
        is_time = multihost_utils.reached_preemption_sync_point(next(_points))
    else:
        is_time = interrupt.terminated.is_set()
    if is_time:
        raise Stopped


def watched(batches: Iterable[Batch]) -> Iterator[Batch]:
    """A run may stop before any of these batches."""
    for batch in batches:
        check()
        yield batch


class Timer:
    """Says at which steps `seconds` have passed again, by the clock of process 0.

    To hear that clock the processes must wait for each other. So they listen only when about half
    of the remaining time should have passed.
    """

    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self.restart()

    def restart(self) -> None:
        self._start, self._steps, self._next_look = time.monotonic(), 0, 1

    def is_due(self) -> bool:
        """Call it once after each step."""
        self._steps += 1
        if not self._seconds or self._steps < self._next_look:
            return False
        share = processes.as_in_first(time.monotonic() - self._start) / self._seconds
        remaining = self._steps * (1 - share) / max(share, 0.5)
        self._next_look = self._steps + int(remaining / 2)
        return share >= 1
