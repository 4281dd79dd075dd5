"""A run's data, plan and compiled programs, from which its epochs are made."""

import math
from typing import Any, Literal

import jax

from svrg_experiments import data, models
from svrg_experiments.errors import UsageError
from svrg_experiments.machines import devices, stopping
from svrg_experiments.machines.resources import DEFAULT, Resources
from svrg_experiments.settings import Settings
from svrg_experiments.training import evaluation, programs, room
from svrg_experiments.training.batches import EpochBatches
from svrg_experiments.training.epoch import Epoch, EpochResult, Progress
from svrg_experiments.training.methods import METHODS
from svrg_experiments.training.plan import Plan
from svrg_experiments.training.step import State

_KEPT_BYTES = 2 * 2**30  # An epoch or window up to this size is augmented once for all its passes.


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

    def score(self, weights: Any, split: Literal["train", "val"]) -> evaluation.Scores:
        """`weights` has `params` and `stats`."""
        batch_size = self.settings.batch_size // self.settings.accumulate
        batches = stopping.watched(self._source.evaluation(split, batch_size))
        return evaluation.score_batches(self.programs.network, weights, batches)

    def close(self) -> None:
        """Ends the processes that load the data, if there are any."""
        self._source.close()

    def epoch(self, state: State, number: int) -> tuple[State, EpochResult]:
        """Trains epoch `number`, counted from 0. `state` is donated."""
        epoch = self.begin(state, number)
        for _ in epoch.steps():
            pass
        return epoch.state, epoch.result()

    def begin(self, state: State, number: int, progress: Progress | None = None) -> Epoch:
        settings, dataset, plan = self.settings, self.dataset, self.plan
        key = None
        if self.programs.network.stochastic:
            key = jax.random.fold_in(jax.random.key(settings.seed), number)
        example = math.prod(dataset.image_shape) + len(dataset.class_names)
        fits = 4 * example * settings.batch_size * plan.window // jax.process_count() <= _KEPT_BYTES
        costly = settings.augment or not dataset.in_memory
        shared = settings.snapshot_draws != "fresh" or METHODS[settings.method].optimal
        read_again = (shared and plan.corrected[number].any()) or plan.updates > plan.steps
        batches = EpochBatches(self._source, plan, number, key, fits and costly and read_again)
        return Epoch(self.programs, plan, batches, state, progress)


def _check_for_a_table(settings: Settings) -> None:
    if settings.augment or not (
        settings.model in ("logistic", "mlp2", "mlp4") or models.is_own(settings.model)
    ):
        raise UsageError(
            "Rows of features need --model logistic, mlp2, mlp4 or your own, and no --augment: "
            f"{settings.data}"
        )
