"""One epoch of training."""

import math
import warnings
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import svrg_optax as svrg
from svrg_experiments import data, models
from svrg_experiments.errors import UsageError
from svrg_experiments.settings import Settings
from svrg_experiments.training import (
    devices,
    evaluation,
    fine_tuning,
    processes,
    programs,
    room,
    tracking,
)
from svrg_experiments.training.epoch import Epoch
from svrg_experiments.training.methods import METHODS
from svrg_experiments.training.plan import Plan
from svrg_experiments.training.programs import State
from svrg_experiments.training.resources import DEFAULT, Resources
from svrg_experiments.training.stopwatch import Stopwatch

_KEPT_BYTES = 2 * 2**30  # An epoch or window up to this size is augmented once for all its passes.

Cache = dict[int, Any]  # The gradient at the snapshot, by the batch's index in the epoch.


class EpochResult(NamedTuple):
    batch_loss: float
    coefficient: float
    seconds: float  # Without compiling and tracking.
    tracked: list[dict[str, float]]


class Trainer:
    """An epoch is a function of the settings, its number and the state that it starts from."""

    def __init__(
        self, settings: Settings, dataset: data.Dataset, resources: Resources = DEFAULT
    ) -> None:
        self.settings, self.dataset, self.resources = settings, dataset, resources
        self.plan = Plan(settings, len(dataset.train))
        devices.check_batch_size(settings, jax.device_count())
        if dataset.standard:
            _check_for_a_table(settings)
        network = programs.network(settings, dataset.image_shape, len(dataset.class_names))
        self.programs = programs.programs(
            settings, network, self.plan.steps, shard_state=resources.shard_state
        )
        workers = resources.workers
        if workers is None:
            workers = data.default_workers(dataset, augment=settings.augment)
        self._source = data.TrainBatches(
            dataset,
            settings.batch_size,
            seed=settings.seed,
            augment=settings.augment,
            strength=data.Strength(*(getattr(settings, name) for name in data.Strength._fields)),
            fixed=METHODS[settings.method].table,
            workers=workers,
            **devices.share(),
        )
        self.cache_bytes = room.store_bytes(self.programs, self.plan)
        room.check_store(self.cache_bytes, self.programs, self.plan)
        batch = settings.batch_size * math.prod(dataset.image_shape)
        room.check_memory(self.programs.abstract_state, batch)

    def initial_state(self) -> State:
        with processes.together():
            first = fine_tuning.start(self.settings, self.programs.network, self.dataset)
        return self.programs.complete(*first)

    def score(self, weights: Any, split: Literal["train", "val"]) -> evaluation.Scores:
        """`weights` has `params` and `stats`."""
        batch_size = self.settings.batch_size // self.settings.accumulate
        batches = self._source.evaluation(split, batch_size)
        return evaluation.score_batches(self.programs.network, weights, batches)

    def close(self) -> None:
        """Ends the processes that load the data, if there are any."""
        self._source.close()

    def epoch(
        self, state: State, number: int, advance: Callable[[], None] = lambda: None
    ) -> tuple[State, EpochResult]:
        """Trains epoch `number`, counted from 0. `state` is donated."""
        plan, settings = self.plan, self.settings
        stopwatch, tracking_seconds = Stopwatch(), 0.0
        epoch, tracked_steps = self._open(number), plan.tracked_steps(number)
        outputs, tracked = [], []
        cache: Cache = {}
        if settings.cached and (count := plan.carried_over(number)):
            _, cache = self._fill(self._snapshot_params(state), state, epoch, range(count))

        for index, batch in epoch.steps():
            due, corrected = plan.due[number, index], bool(plan.corrected[number, index])
            if plan.snapshot[number, index]:
                cache = {}  # Freed before the next one is filled.
                state, cache = self._snapshot(state, epoch, index)
            if due and settings.track_coefficient:
                state = state._replace(reference=_copy(state.params))
            keywords = {"snapshot_grads": cache[index]} if corrected and settings.cached else {}
            if METHODS[settings.method].table:
                keywords["batch_index"] = self._source.slot(number, index)
            if METHODS[settings.method].optimal and not due:
                keywords["coefficient"] = self._optimal_coefficient(state, epoch, index, cache)
            before = _copy(state.params) if index in tracked_steps else None

            state, output = self.programs.step(state, batch, epoch.key, index, keywords, corrected)
            outputs.append(output)
            devices.keep_up(outputs)
            advance()

            if before is not None:
                jax.block_until_ready(output)
                paused = stopwatch.working
                sample = list(map(devices.shard, epoch.sample(settings.track_batches, index)))
                whole = len(cache) == plan.steps
                serves = whole and plan.cache_serves(settings.track_batches)
                known = list(cache.values()) if serves else None
                point = tracking.measure(
                    self.programs, before, state, sample, epoch.key, corrected, keywords, known
                )
                tracked.append({"epoch": number + index / plan.steps, **point})
                tracking_seconds += stopwatch.working - paused

        loss, coefficient = map(float, np.array(jax.device_get(outputs), float).mean(axis=0))
        seconds = stopwatch.working - tracking_seconds
        return state, EpochResult(loss, coefficient, seconds, tracked)

    def _open(self, number: int) -> Epoch:
        settings, dataset, plan = self.settings, self.dataset, self.plan
        key = None
        if self.programs.network.stochastic:
            key = jax.random.fold_in(jax.random.key(settings.seed), number)
        example = math.prod(dataset.image_shape) + len(dataset.class_names)
        fits = 4 * example * settings.batch_size * plan.window // jax.process_count() <= _KEPT_BYTES
        costly = settings.augment or not dataset.in_memory
        read_again = plan.corrected[number].any() or plan.updates > plan.steps
        return Epoch(self._source, plan, number, key, fits and costly and read_again)

    def _snapshot(self, state: State, epoch: Epoch, index: int) -> tuple[State, Cache]:
        if self.settings.cached:
            full_grad, cache = self._fill(state.params, state, epoch, self.plan.window_of(index))
        else:
            local = epoch.sample(self.settings.snapshot_batches, index)
            batches = local if self.programs.sums_locally else map(devices.shard, local)
            full_grad = self.programs.full_grad(state.params, batches, state.stats, key=epoch.key)
            cache = {}
        opt_state = self.programs.take_snapshot(state.opt_state, state.params, full_grad)
        if not svrg.snapshot_status(opt_state).active:
            warnings.warn("Snapshot rejected: it is not finite.", RuntimeWarning, stacklevel=1)
        return state._replace(opt_state=opt_state), cache

    def _snapshot_params(self, state: State) -> Any:
        return self.programs.whole(svrg.snapshot_params(state.opt_state))

    def _fill(self, params: Any, state: State, epoch: Epoch, indices: range) -> tuple[Any, Cache]:
        mean, grads = self.programs.cached_full_grad(
            params, epoch.numbered(indices), state.stats, epoch.key, num_batches=len(indices)
        )
        return mean, dict(zip(indices, grads, strict=True))

    def _optimal_coefficient(self, state: State, epoch: Epoch, index: int, cache: Cache) -> Any:
        batches = map(devices.shard, epoch.sample(self.settings.optimal_batches, index))
        return self.programs.statistics(
            state.params,
            self._snapshot_params(state),
            batches,
            state.stats,
            key=epoch.key,
            snapshot_grads=list(cache.values()) if self.plan.optimal_from_cache else None,
        ).coefficient


def _check_for_a_table(settings: Settings) -> None:
    if settings.augment or not (
        settings.model in ("logistic", "mlp2", "mlp4") or models.is_own(settings.model)
    ):
        raise UsageError(
            "A table of features needs --model logistic, mlp2, mlp4 or your own, and no --augment: "
            f"{settings.data}"
        )


def _copy(tree: Any) -> Any:
    return jax.tree.map(jnp.copy, tree)
