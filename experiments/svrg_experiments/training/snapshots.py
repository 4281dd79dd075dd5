"""What a method does between the steps: it takes snapshots, fills the cache and makes keywords."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp

import svrg_optax as svrg
from svrg_experiments.training import devices
from svrg_experiments.training.batches import EpochBatches
from svrg_experiments.training.methods import METHODS
from svrg_experiments.training.plan import Plan
from svrg_experiments.training.programs import Programs, State


class Snapshots:
    """Serves one epoch.

    Attributes:
        cached: The batches whose gradients at the snapshot are in the cache, or are to be.
        stats: The model's statistics when that pass began. With the state and `cached`, they are
            all that is needed to fill the cache again.
    """

    def __init__(
        self, programs: Programs, plan: Plan, batches: EpochBatches, cached: range, stats: Any
    ) -> None:
        self.cached, self.stats = cached, copy(stats)
        self._programs, self._plan, self._batches = programs, plan, batches
        self._cache: dict[int, Any] = {}

    def before_step(self, state: State, index: int) -> tuple[State, dict[str, Any]]:
        """Returns the state for step `index`, and the keywords of the optimizer's `update`.

        It reads no batch once it has changed the state, so a stop in here leaves `state` whole.
        """
        plan, settings, epoch = self._plan, self._plan.settings, self._batches.number
        method, due, keywords = METHODS[settings.method], plan.due[epoch, index], {}
        if plan.snapshot[epoch, index]:
            state = self._take(state, index)
        elif index in self.cached and not self._cache:
            self._fill(self._snapshot_params(state))
        if due and settings.track_coefficient:
            state = state._replace(reference=copy(state.params))
        if settings.cached and plan.corrected[epoch, index]:
            keywords["snapshot_grads"] = self._cache[index]
        if method.table:
            keywords["batch_index"] = self._batches.slot(index)
        if method.optimal and not due:
            keywords["coefficient"] = self._optimal_coefficient(state, index)
        return state, keywords

    def of_every_batch(self, sample: int | None) -> list[Any] | None:
        """The cached gradients, if they are exactly those of a statistic's `sample` of batches."""
        whole = len(self._cache) == self._plan.steps and self._plan.cache_serves(sample)
        return list(self._cache.values()) if whole else None

    def _take(self, state: State, index: int) -> State:
        programs, settings = self._programs, self._plan.settings
        if settings.cached:
            self.cached, self.stats = self._plan.window_of(index), copy(state.stats)
            full_grad = self._fill(state.params)
        else:
            local = self._batches.sample(settings.snapshot_batches, index)
            batches = local if programs.sums_locally else map(devices.shard, local)
            key = self._batches.key
            full_grad = programs.full_grad(state.params, batches, state.stats, key=key)
        opt_state = programs.take_snapshot(state.opt_state, state.params, full_grad)
        if not svrg.snapshot_status(opt_state).active:
            warnings.warn("Snapshot rejected: it is not finite.", RuntimeWarning, stacklevel=1)
        return state._replace(opt_state=opt_state)

    def _fill(self, params: Any) -> Any:
        """Returns the mean gradient."""
        self._cache = {}  # Freed before the next one is filled.
        batches, count = self._batches.numbered(self.cached), len(self.cached)
        mean, grads = self._programs.cached_full_grad(
            params, batches, self.stats, self._batches.key, num_batches=count
        )
        self._cache = dict(zip(self.cached, grads, strict=True))
        return mean

    def _snapshot_params(self, state: State) -> Any:
        return self._programs.whole(svrg.snapshot_params(state.opt_state))

    def _optimal_coefficient(self, state: State, index: int) -> Any:
        count = self._plan.settings.optimal_batches
        return self._programs.statistics(
            state.params,
            self._snapshot_params(state),
            map(devices.shard, self._batches.sample(count, index)),
            state.stats,
            key=self._batches.key,
            snapshot_grads=self.of_every_batch(count),
        ).coefficient


def copy(tree: Any) -> Any:
    """A step takes the state as a donation, so whatever must outlive it is copied."""
    return jax.tree.map(jnp.copy, tree)
