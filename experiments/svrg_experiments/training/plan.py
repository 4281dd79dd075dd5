"""When a run takes snapshots and corrects gradients, and what that costs, known in advance."""

import bisect

import jax
import numpy as np

from svrg_experiments.errors import UsageError
from svrg_experiments.settings import Settings
from svrg_experiments.training.methods import METHODS

_MOST_STEPS = 10**8


class Plan:
    """Each array has a row for each epoch and a column for each step.

    Attributes:
        corrected: Whether the step uses a snapshot, with a coefficient that may be other than 0.
        due: Whether the step begins a snapshot interval.
        snapshot: Whether it also takes the snapshot, which it does if the interval will use it.
        window: The batches in a window. An epoch is cut into windows, of which the last may be
            short. Without `--window`, it is one window.
        updates: The optimizer's steps in an epoch.
        store: What the stored batch gradients are called, if there are any.
        optimal_from_cache: Whether the optimal coefficient reads the snapshot's gradients from the
            cache.
    """

    def __init__(self, settings: Settings, train_examples: int) -> None:
        self.settings = settings
        self.steps = steps = train_examples // settings.batch_size
        self.window = min(steps, settings.window or steps)
        method = METHODS[settings.method]
        self.updates = method.visits * steps
        self.store = "table" if method.table else "cache"
        self.optimal_from_cache = method.optimal and self.cache_serves(settings.optimal_batches)
        if not steps:
            raise UsageError(
                f"The batch size {settings.batch_size} is larger than the {train_examples} "
                f"training images in: {settings.data}"
            )
        if settings.epochs * steps > _MOST_STEPS:
            raise UsageError(
                f"A run can have at most {_MOST_STEPS:,} steps, not {settings.epochs * steps:,}. "
                "Lower --epochs, or raise --batch-size"
            )
        if steps < 2 and (method.optimal or settings.track_variance or settings.track_coefficient):
            raise UsageError(
                "Variances need two batches in an epoch, but there is one. Lower --batch-size"
            )
        count = np.arange(settings.epochs * steps, dtype=np.int32)
        corrected = np.full(len(count), method.snapshots)
        if method.alpha:
            alpha = method.alpha(settings, steps)
            corrected &= (
                np.asarray(jax.jit(jax.vmap(alpha))(count) if callable(alpha) else alpha) != 0
            )
        interval = settings.snapshot_interval
        due = (count % interval if interval else count % steps % self.window) == 0
        snapshot = due.copy()
        snapshot[due] = np.logical_or.reduceat(corrected, count[due])
        self.corrected, self.due, self.snapshot = (
            flags.reshape(-1, steps) for flags in (corrected, due, snapshot)
        )

    def window_of(self, index: int) -> range:
        """The batches of the window that holds batch `index`."""
        first = index - index % self.window
        return range(first, min(first + self.window, self.steps))

    def cache_serves(self, batches: int | None) -> bool:
        """Whether a full cache has the snapshot's gradients for a statistic over `batches`.

        A sample or a window has other batches, and rounding would change the statistic.
        """
        exact = self.settings.cached and self.settings.cache_dtype == "float32"
        return exact and min(batches or self.steps, self.window) == self.steps

    def carried_over(self, epoch: int) -> int:
        """The number of the epoch's first batches that an earlier epoch's snapshot must serve."""
        before_snapshot = np.cumsum(self.due[epoch]) == 0
        count = int(np.max(np.flatnonzero(before_snapshot & self.corrected[epoch]), initial=-1)) + 1
        return self.steps if count and self.optimal_from_cache else count

    def gradient_evaluations(self, epochs: int) -> int:
        """Per-example gradients that the first `epochs` epochs compute. Tracking is left out."""
        settings, corrected = self.settings, self.corrected[:epochs]
        batches = METHODS[settings.method].step_gradients * self.updates * len(corrected)
        behind = [len(self.window_of(index)) for index in range(self.steps)]
        behind_snapshots = np.minimum(behind, settings.snapshot_batches or self.steps)
        batches += int(self.snapshot[:epochs].sum(axis=0) @ behind_snapshots)
        batches += (
            sum(map(self.carried_over, range(epochs))) if settings.cached else corrected.sum()
        )
        if METHODS[settings.method].optimal:
            sample = min(self.steps, settings.optimal_batches or self.steps)
            batches += (2 - self.optimal_from_cache) * sample * (~self.due[:epochs]).sum()
        return int(batches) * settings.batch_size

    @property
    def stored_gradients(self) -> int:
        """How many batch gradients the run's cache or table holds, if it has one."""
        if self.store == "table":
            return self.steps
        return self.window if self.settings.cached and self.snapshot.any() else 0

    def tracked_steps(self, epoch: int) -> set[int]:
        """At a snapshot's own step the correction is perfect, which says nothing of the others.

        So a point there moves halfway to the next snapshot. It stays only as the start of a curve
        through a whole epoch, which is what the paper draws.
        """
        settings = self.settings
        if not (settings.track_variance or settings.track_coefficient):
            return set()
        starts = sorted({0, *np.flatnonzero(self.due[epoch]).tolist(), self.steps})

        def halfway(step: int) -> int:
            after = bisect.bisect_right(starts, step)
            return (starts[after - 1] + starts[after]) // 2

        if every := settings.track_every:
            steps = set(range(-epoch * self.steps % every, self.steps, every))
        elif settings.track_points == 1:
            return {halfway(self.steps // 2)}
        else:
            steps = {round(x) for x in np.linspace(0, self.steps - 1, settings.track_points)}
        if len(steps) > 1 and len(starts) == 2:
            return steps
        return {halfway(step) if self.due[epoch, step] else step for step in steps}
