"""One epoch of training, which can stop between any two steps and go on later."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from svrg_experiments.machines import devices
from svrg_experiments.training import tracking
from svrg_experiments.training.batches import EpochBatches
from svrg_experiments.training.passes import Passes
from svrg_experiments.training.plan import Plan
from svrg_experiments.training.programs import Programs
from svrg_experiments.training.snapshots import Snapshots, copy
from svrg_experiments.training.step import State
from svrg_experiments.training.stopwatch import Stopwatch


class EpochResult(NamedTuple):
    batch_loss: float
    coefficient: float
    seconds: float  # Without compiling, tracking and saving.
    tracked: list[dict[str, float]]


@dataclasses.dataclass(frozen=True)
class Progress:
    """How far an epoch has come. A checkpoint within an epoch stores these fields.

    Attributes:
        outputs: The loss and the coefficient of each step so far.
        seconds: As in `EpochResult`.
        tracked: The same.
        cached: The start and the stop of `Snapshots.cached`.
        stats: `Snapshots.stats`.
    """

    outputs: list[Any]
    seconds: float
    tracked: list[dict[str, float]]
    cached: tuple[int, int]
    stats: Any

    @property
    def is_finite(self) -> bool:
        return all(math.isfinite(loss) for loss, _ in self.outputs)


class Epoch:
    """Its `state` and `progress` agree between steps, and after `steps` has raised `Stopped`."""

    def __init__(
        self,
        programs: Programs,
        plan: Plan,
        batches: EpochBatches,
        state: State,
        progress: Progress | None = None,
    ) -> None:
        cached = range(*progress.cached) if progress else None
        progress = progress or Progress([], 0.0, [], (0, 0), state.stats)
        self.state = state
        self._programs, self._plan, self._batches = programs, plan, batches
        passes = Passes(programs, batches)
        self._snapshots = Snapshots(plan, batches.number, passes, progress.stats, cached)
        self._outputs, self._tracked = list(progress.outputs), list(progress.tracked)
        self._seconds = progress.seconds

    def steps(self) -> Iterator[None]:
        """Trains, and pauses after each step. The first state is donated."""
        plan, batches, outputs = self._plan, self._batches, self._outputs
        tracked_steps, stopwatch = plan.tracked_steps(batches.number), Stopwatch()
        counted, size = 0.0, plan.settings.track_batches
        for index, batch in batches.steps(done=len(outputs)):
            sample = None
            if index in tracked_steps:  # Read first, since a run may stop wherever it reads.
                jax.block_until_ready(outputs[-1:])
                self._seconds += stopwatch.working - counted
                sample = list(map(devices.shard, batches.sample(size, index)))
                counted = stopwatch.working
            state, keywords = self._snapshots.before_step(self.state, index)
            before = copy(state.params) if sample else None
            corrected, key = bool(plan.corrected[batches.number, index]), batches.key
            self.state, output = self._programs.step(state, batch, key, index, keywords, corrected)
            outputs.append(output)
            devices.keep_up(outputs)
            if sample or len(outputs) == plan.updates:
                jax.block_until_ready(output)
            self._seconds += stopwatch.working - counted

            if sample:
                known = self._snapshots.of_every_batch(size)
                point = tracking.measure(
                    self._programs, before, self.state, sample, key, corrected, keywords, known
                )
                self._tracked.append({"epoch": batches.number + index / plan.steps, **point})
            yield
            counted = stopwatch.working

    def progress(self) -> Progress:
        self._outputs[:] = np.array(jax.device_get(self._outputs), float).tolist()
        cached, stats = self._snapshots.cached, self._snapshots.stats
        outputs, tracked = list(self._outputs), list(self._tracked)
        return Progress(outputs, self._seconds, tracked, (cached.start, cached.stop), stats)

    def result(self) -> EpochResult:
        loss, coefficient = map(float, np.mean(self.progress().outputs, axis=0))
        return EpochResult(loss, coefficient, self._seconds, self._tracked)
