"""The compiled functions that act on a run's state."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import svrg_optax as svrg
from svrg_experiments import models
from svrg_experiments.errors import UsageError
from svrg_experiments.machines import devices
from svrg_experiments.settings import Settings
from svrg_experiments.training import objective
from svrg_experiments.training.methods import METHODS, NO_LIMIT
from svrg_experiments.training.step import State, chain, train_step

_build = functools.lru_cache(maxsize=4)(models.build)  # A user's model equals only itself.


def network(settings: Settings, image_shape: tuple[int, int, int], classes: int) -> models.Network:
    try:
        return _build(
            settings.model,
            image_shape,
            classes,
            dtype=jnp.dtype(settings.dtype),
            drop_path=settings.drop_path,
            init=settings.init if settings.authors_vit_stem else "default",
        )
    except ValueError as error:
        raise UsageError(str(error)) from error


class Programs:
    """Get one from :func:`programs`."""

    def __init__(
        self,
        settings: Settings,
        network: models.Network,
        steps_per_epoch: int,
        mesh: Mesh,
        shard_state: bool,
    ) -> None:
        self.settings, self.network = settings, network
        self.mesh, self.shard_state = mesh, shard_state
        self.objective = objective.build(network, settings.label_smoothing, settings.accumulate)
        self.tx = chain(settings, steps_per_epoch, network)

        self._replicated = NamedSharding(mesh, PartitionSpec())
        shapes = jax.eval_shape(self._complete, *jax.eval_shape(network.init, jax.random.key(0)))
        shardings = jax.tree.map(lambda _: self._replicated, shapes)
        shardings = shardings._replace(opt_state=self._shardings(shapes.opt_state))
        self.abstract_state = devices.abstract(shapes, shardings)
        self.complete = jax.jit(self._complete, out_shardings=shardings)
        self.step = jax.jit(
            self._step,
            static_argnames="corrected",
            donate_argnames="state",
            out_shardings=(shardings, self._replicated),
        )
        # Donation lets the new snapshot overwrite the old, which saves two trees at the peak.
        self.take_snapshot = jax.jit(
            svrg.take_snapshot, donate_argnums=0, out_shardings=shardings.opt_state
        )
        self._gather = jax.jit(lambda tree: tree, out_shardings=self._replicated)

        # Devices can sum their own examples, and reduce once, if nothing ties a batch together.
        self.sums_locally = mesh.size > 1 and not (
            network.stochastic
            or self.abstract_state.stats
            or settings.accumulate > 1
            or models.is_own(settings.model)
        )
        local: dict[str, Any] = {"mesh": mesh, "separable": True} if self.sums_locally else {}
        self.full_grad = svrg.full_grad(self.objective, has_aux=True, **local)
        self.cached_full_grad = svrg.cached_full_grad(
            self._numbered_objective,
            has_aux=True,
            dtype=jnp.dtype(settings.cache_dtype),
            host=settings.cache_on_host,
            max_bytes=NO_LIMIT,
            mesh=mesh if shard_state else None,
        )
        self.statistics = svrg.coefficient_statistics(self.objective, has_aux=True)
        self.variance_report = svrg.variance_report(self.objective, has_aux=True)

    def whole(self, tree: Any) -> Any:
        """Gives every device all of `tree`, which may be part of a spread state."""
        return self._gather(tree) if self.shard_state else tree

    def abstract_entry(self) -> Any:
        """One batch's gradient as a cache or a table stores it, with its shardings."""
        params, dtype = self.abstract_state.params, jnp.dtype(self.settings.cache_dtype)
        # A cache's entry is spread just as a table of one row is.
        saga = jax.eval_shape(svrg.alpha_saga(1.0, 1, dtype=dtype, max_bytes=NO_LIMIT).init, params)
        spread = not self.settings.cache_on_host or METHODS[self.settings.method].table

        def row(rows: Any, sharding: NamedSharding) -> jax.ShapeDtypeStruct:
            spec = PartitionSpec(*sharding.spec[1:]) if spread else PartitionSpec()
            return jax.ShapeDtypeStruct(
                rows.shape[1:], rows.dtype, sharding=NamedSharding(self.mesh, spec)
            )

        leaves = jax.tree.map(row, saga.table, self._shardings(saga).table)
        return jax.tree.unflatten(jax.tree.structure(params), leaves)

    def _numbered_objective(self, params: Any, batch: Any, stats: Any, epoch_key: Any) -> Any:
        """A window's batches take their keys by their place in the epoch, as the steps do."""
        key = _batch_key(epoch_key, batch["index"].max())
        return self.objective(params, batch, stats, key)

    def _shardings(self, opt_state: Any) -> Any:
        if self.shard_state:
            return svrg.state_shardings(opt_state, self.mesh)
        return jax.tree.map(lambda _: self._replicated, opt_state)

    def _complete(self, params: Any, stats: Any) -> State:
        """The first state. The network's own `init` stays apart, compiled once for all methods."""
        reference = jax.tree.map(jnp.copy, params) if self.settings.track_coefficient else {}
        weights = {"params": params, "stats": stats}
        average = None if self.settings.ema is None else jax.tree.map(jnp.copy, weights)
        return State(params, stats, self.tx.init(params), reference, average)

    def _step(
        self,
        state: State,
        batch: Any,
        epoch_key: Any,
        index: int,
        keywords: dict[str, Any],
        corrected: bool,
    ) -> tuple[State, tuple[jax.Array, jax.Array]]:
        """Returns the new state, the batch's loss and the coefficient applied."""
        method, decay = METHODS[self.settings.method], self.settings.ema
        if method.snapshots and not corrected:  # A constant 0 leaves no trace of SVRG in the step.
            keywords = keywords | {"coefficient": 0.0}
        parts: dict[str, Any] = {"objective": self.objective, "tx": self.tx, "gather": self.whole}
        with self.network.precision():  # Muon multiplies matrices too.
            state, loss = train_step(state, batch, _batch_key(epoch_key, index), keywords, **parts)
        if decay is not None:
            weights = {"params": state.params, "stats": state.stats}
            average = optax.incremental_update(weights, state.average, 1 - decay)
            state = state._replace(average=average)
        corrects = method.snapshots or method.table
        coefficient = svrg.applied_coefficient(state.opt_state) if corrects else jnp.zeros(())
        return state, (loss, coefficient)


def _batch_key(epoch_key: Any, index: Any) -> Any:
    """`svrg.full_grad` gives batch `index` this same key."""
    return None if epoch_key is None else jax.random.fold_in(epoch_key, index)


_cached = functools.lru_cache(maxsize=2)(Programs)


def programs(
    settings: Settings,
    network: models.Network,
    steps_per_epoch: int,
    *,
    mesh: Mesh | None = None,
    shard_state: bool = False,
) -> Programs:
    """Runs that differ only in their seed share compiled code. `mesh` is by default all devices."""
    mesh = devices.mesh() if mesh is None else mesh
    settings = dataclasses.replace(settings, seed=0)
    return _cached(settings, network, steps_per_epoch, mesh, shard_state)
