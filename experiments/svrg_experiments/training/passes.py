"""The trainer's passes over an epoch's batches, on all its devices."""

import dataclasses
from typing import Any

import svrg_optax as svrg
from svrg_experiments.machines import devices
from svrg_experiments.training.batches import EpochBatches
from svrg_experiments.training.programs import Programs
from svrg_experiments.training.step import State


@dataclasses.dataclass(frozen=True)
class Passes:
    programs: Programs
    batches: EpochBatches

    def cached(self, params: Any, stats: Any, indices: range) -> tuple[Any, list[Any]]:
        """The mean gradient of these batches, and the gradient of each."""
        numbered, key = self.batches.numbered(indices), self.batches.key
        return self.programs.cached_full_grad(
            params, numbered, stats, key, num_batches=len(indices)
        )

    def full_grad(self, state: State, index: int) -> Any:
        """For a snapshot before step `index`, with no cache."""
        local, key = self.batches.for_snapshot(index)
        batches = local if self.programs.sums_locally else map(devices.shard, local)
        return self.programs.full_grad(state.params, batches, state.stats, key=key)

    def optimal_coefficient(self, state: State, index: int, cache: list[Any] | None) -> Any:
        sample = self.batches.sample(self.programs.settings.optimal_batches, index)
        return self.programs.statistics(
            state.params,
            self.snapshot_params(state),
            map(devices.shard, sample),
            state.stats,
            key=self.batches.key,
            snapshot_grads=cache,
        ).coefficient

    def row(self, index: int) -> int:
        """The row of a table that belongs to batch `index`."""
        return self.batches.slot(index)

    def take_snapshot(self, state: State, full_grad: Any) -> Any:
        return self.programs.take_snapshot(state.opt_state, state.params, full_grad)

    def snapshot_params(self, state: State) -> Any:
        return self.programs.whole(svrg.snapshot_params(state.opt_state))
