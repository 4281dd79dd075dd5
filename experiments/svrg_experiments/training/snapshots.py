"""What a method does between the steps: it takes snapshots, fills the cache and makes keywords."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp

import svrg_optax as svrg
from svrg_experiments.training.methods import METHODS
from svrg_experiments.training.passes import Passes
from svrg_experiments.training.plan import Plan
from svrg_experiments.training.step import State


class Snapshots:
    """Serves one epoch, from its start, or from wherever `cached` and `stats` were read.

    Attributes:
        cached: The batches whose gradients at the snapshot are in the cache, or are to be.
        stats: The model's statistics when that pass began. With the state and `cached`, they are
            all that is needed to fill the cache again.
    """

    def __init__(
        self, plan: Plan, epoch: int, passes: Passes, stats: Any, cached: range | None = None
    ) -> None:
        if cached is None:
            cached = range(plan.carried_over(epoch) if plan.settings.cached else 0)
        self.cached, self.stats = cached, copy(stats)
        self._plan, self._epoch, self._passes = plan, epoch, passes
        self._cache: dict[int, Any] = {}

    def before_step(self, state: State, index: int) -> tuple[State, dict[str, Any]]:
        """Returns the state for step `index`, and the keywords of the optimizer's `update`.

        It reads no batch once it has changed the state, so a stop in here leaves `state` whole.
        """
        plan, settings, passes = self._plan, self._plan.settings, self._passes
        method, due, keywords = METHODS[settings.method], plan.due[self._epoch, index], {}
        if plan.snapshot[self._epoch, index]:
            state = self._take(state, index)
        elif index in self.cached and not self._cache:
            self._fill(passes.snapshot_params(state))
        if due and settings.track_coefficient:
            state = state._replace(reference=copy(state.params))
        if settings.cached and plan.corrected[self._epoch, index]:
            keywords["snapshot_grads"] = self._cache[index]
        if method.table:
            keywords["batch_index"] = passes.row(index)
        if method.optimal and not due:
            known = self.of_every_batch(settings.optimal_batches)
            keywords["coefficient"] = passes.optimal_coefficient(state, index, known)
        return state, keywords

    def of_every_batch(self, sample: int | None) -> list[Any] | None:
        """The cached gradients, if they are exactly those of a statistic's `sample` of batches."""
        whole = len(self._cache) == self._plan.steps and self._plan.cache_serves(sample)
        return list(self._cache.values()) if whole else None

    def _take(self, state: State, index: int) -> State:
        if self._plan.settings.cached:
            self.cached, self.stats = self._plan.window_of(index), copy(state.stats)
            full_grad = self._fill(state.params)
        else:
            full_grad = self._passes.full_grad(state, index)
        opt_state = self._passes.take_snapshot(state, full_grad)
        if not svrg.snapshot_status(opt_state).active:
            warnings.warn("Snapshot rejected: it is not finite.", RuntimeWarning, stacklevel=1)
        return state._replace(opt_state=opt_state)

    def _fill(self, params: Any) -> Any:
        """Returns the mean gradient."""
        self._cache = {}  # Freed before the next one is filled.
        mean, grads = self._passes.cached(params, self.stats, self.cached)
        self._cache = dict(zip(self.cached, grads, strict=True))
        return mean


def copy(tree: Any) -> Any:
    """A step takes the state as a donation, so whatever must outlive it is copied."""
    return jax.tree.map(jnp.copy, tree)
