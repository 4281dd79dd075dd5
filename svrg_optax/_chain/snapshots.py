"""Takes a snapshot, and reads an optimizer's SVRG or SAGA state."""

import functools
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import NamedSharding

from svrg_optax._base import checks, mesh_axes, offloading, precision
from svrg_optax._beyond.window import transformation as windowed
from svrg_optax._chain import finding, fp8, placement
from svrg_optax._chain.states import SVRGState
from svrg_optax._storage import cpu, flax_axes, fusion


class SnapshotStatus(NamedTuple):
    """Whether gradients are being corrected, and how many snapshots have been rejected."""

    active: jax.Array
    rejected: jax.Array


class TableStatus(NamedTuple):
    """How many rows of SAGA's gradient table have been written, and how many steps wrote none."""

    filled: jax.Array
    rejected: jax.Array


class WindowStatus(NamedTuple):
    """Whether the next call records, its real step, and how many windows passed uncorrected."""

    recording: jax.Array
    step: jax.Array
    rejected: jax.Array


class _Snapshot(NamedTuple):
    """The fields of an SVRG state that a snapshot changes."""

    snapshot: optax.Params
    full_grad: optax.Updates
    active: jax.Array
    age: jax.Array
    rejected: jax.Array


def take_snapshot(
    opt_state: optax.OptState, params: optax.Params, full_grad: optax.Updates
) -> optax.OptState:
    """Stores copies of `params` and their full gradient in an optimizer's SVRG state.

    A snapshot with a NaN or an infinity is rejected. The state keeps its old values, gradients
    pass through uncorrected until the next good snapshot, :func:`snapshot_status` counts it, and
    outside `jit` there is a `RuntimeWarning`. The old snapshot is not used meanwhile, because
    cached gradients from the rejected pass would not belong to it.

    Args:
        opt_state: A state with one SVRG state in it, at any depth. If it is replicated for `pmap`,
            the other two must be as well.
        params: The parameters at which `full_grad` was computed.
        full_grad: The mean gradient over the data, as from :func:`full_grad`.

    Returns:
        `opt_state` with the new snapshot, and nothing else changed. An `nnx.Optimizer` is updated
        in place, as by its own methods.

    Raises:
        ValueError: If the trees do not match the state, or :func:`check_chain` refuses it. SVRG
            is wrong after another transformation, or inside `MultiSteps`, `masked`, `partition` or
            `mechanize`.
    """
    state = finding.find_svrg(opt_state)
    placement.check_holder(opt_state)
    remedy = "It must match the parameters given to the optimizer's `init`."
    if _unbox(state.count).ndim:
        remedy += " The state is stacked, as for `pmap`, so replicate or stack this too."
    params, full_grad = (fp8.trained(x, like=state.snapshot) for x in (params, full_grad))
    params, full_grad = offloading.fetched((params, full_grad))
    params = checks.aligned("params", params, state.snapshot, remedy)
    full_grad = checks.aligned("full_grad", full_grad, state.full_grad, remedy)
    full_grad = precision.without_float0(full_grad)
    jax.tree.map_with_path(_check_dtypes, state.snapshot, params, full_grad)

    def store(state: Any) -> tuple[None, Any]:
        old = _Snapshot(*(getattr(state, name) for name in _Snapshot._fields))
        # A step that was compiled for the state's shardings, as by `pmap`, may refuse any others.
        replace = jax.jit(_replaced, out_shardings=jax.tree.map(_sharding_if_split, old))
        return None, state._replace(**replace(old, params, full_grad)._asdict())

    _, new = offloading.on_the_device(store, state)

    active = _unbox(new.active)
    if not checks.is_traced(active) and not jax.device_get(active.all()):
        warnings.warn(
            "Snapshot rejected: `params` or `full_grad` is not finite. Gradients pass through "
            "uncorrected until the next finite snapshot.",
            RuntimeWarning,
            stacklevel=2,
        )
    if flax_axes.is_variable(state.count):  # The state of an `nnx.Optimizer`.
        from flax import nnx

        nnx.update(state, nnx.state(new))
        return opt_state
    return jax.tree.map(
        lambda node: new if node is state else node, opt_state, is_leaf=finding.is_state
    )


def snapshot_params(opt_state: optax.OptState) -> optax.Params:
    """Returns the snapshot's parameters, or the initial ones before any snapshot."""
    return finding.find_svrg(opt_state).snapshot


def snapshot_status(opt_state: optax.OptState) -> SnapshotStatus:
    """Returns `(active, rejected)`: if the last snapshot was accepted, and how many were not."""
    state = finding.find_svrg(opt_state)
    return SnapshotStatus(_unbox(state.active), _unbox(state.rejected))


def table_status(opt_state: optax.OptState) -> TableStatus:
    """Returns `(filled, rejected)` for SAGA's gradient table.

    `filled` counts the rows that have been written. `rejected` counts the steps that wrote no row,
    because they had no valid batch index or their gradient was not finite.

    If several parts of a partition have gradient tables, the counts are the worst among them. Like
    :func:`take_snapshot`, it raises if :func:`check_chain` refuses the state.
    """
    tables = finding.find_tables(opt_state)
    placement.check_holder(opt_state)
    filled = functools.reduce(jnp.minimum, (_unbox(x.filled).sum(axis=-1) for x in tables))
    return TableStatus(filled, functools.reduce(jnp.maximum, (_unbox(x.rejected) for x in tables)))


def window_status(opt_state: optax.OptState) -> WindowStatus:
    """Returns `(recording, step, rejected)` for the next call of :func:`windowed_svrg`'s `update`.

    `step` is the inner optimizer's step that the call takes or records for, so it falls while a
    window is recorded. `jax.random.fold_in(key, step)` gives both visits to a batch the same
    dropout masks. A window that waits to find its place counts as `recording`. `rejected` counts
    the windows that passed uncorrected. Outside `jit`, any such window gives a `RuntimeWarning`.
    It raises an error if :func:`check_chain` refuses the state.

    Args:
        opt_state: Any tree that holds the state, such as a `TrainState` or an `nnx.Optimizer`.
    """
    state = finding.find_window(opt_state)
    placement.check_holder(opt_state)
    # A copy, which outlives a step that is given the state as a donation.
    status = WindowStatus(*windowed.next_call(state), jnp.array(_unbox(state.rejected)))
    if not checks.is_traced(status) and (rejected := int(jax.device_get(status.rejected.max()))):
        warnings.warn(
            f"Windows that passed uncorrected: {rejected}. One is to be expected after a resume, a "
            "discarded call or a gradient that is not finite. If the count keeps growing, wrap the "
            "loader in `replay` with the same `window`, make random keys from "
            "`window_status(...).step`, and change the parameters only inside `windowed_svrg`.",
            RuntimeWarning,
            stacklevel=2,
        )
    return status


def applied_coefficient(opt_state: optax.OptState, *, per_leaf: bool = False) -> Any:
    """Returns the coefficient of the last update, which is 0 if it corrected nothing.

    Args:
        opt_state: A state with one SVRG or SAGA state in it.
        per_leaf: Returns a tree like the parameters, of each leaf's mean coefficient. By default
            the result is one scalar, the mean over all floating-point elements.
    """
    state = finding.find(opt_state)
    is_window = isinstance(state, windowed.WindowedSVRGState)
    values = windowed.applied_coefficients(state) if is_window else _unbox(state.coefficients)
    if isinstance(state, SVRGState):
        leaves, structure = jax.tree.flatten(state.snapshot)
        trained = list(map(precision.is_inexact, leaves))
    else:
        leaves, structure = jax.tree.flatten(state.mean)
        trained = [rows is not None for rows in state.table]
    if per_leaf:
        return jax.tree.unflatten(structure, cpu.unstacked(values))
    if not leaves:
        return values.sum(axis=-1)
    sizes = np.array([leaf.size for leaf in leaves], float) * trained
    shares = jnp.broadcast_to(jnp.asarray(sizes / max(sizes.sum(), 1), values.dtype), values.shape)
    # Averaging the offsets from one entry returns a uniform coefficient exactly.
    return values[..., 0] + jnp.sum(shares * (values - values[..., :1]), axis=-1)


def _unbox(field: Any) -> jax.Array:
    """NNX wraps each array of an optimizer's state in a variable."""
    return offloading.fetched(jax.tree.leaves(field)[0])


def _check_dtypes(path: Any, stored: Any, param: Any, grad: Any) -> None:
    where = jax.tree_util.keystr(path) or "the root"
    if jnp.result_type(param) != jnp.result_type(stored):
        raise TypeError(
            f"`params` has dtype {jnp.result_type(param)} at {where}, but the optimizer was "
            f"initialised with {stored.dtype}. Cast the parameters before `init`."
        )
    if jnp.iscomplexobj(grad) != jnp.iscomplexobj(stored):
        raise TypeError(
            f"`full_grad` has dtype {jnp.result_type(grad)} at {where}, where the parameter is "
            f"{stored.dtype}. Pass the gradient as `jax.grad` gives it."
        )


def _sharding_if_split(leaf: Any) -> NamedSharding | None:
    """A whole array is free to follow the parameters: a jitted `init` replicates its zeros."""
    sharding = None if checks.is_traced(leaf) else getattr(leaf, "sharding", None)
    is_split = isinstance(sharding, NamedSharding) and not sharding.is_fully_replicated
    return sharding if is_split else None


def _replaced(old: _Snapshot, params: optax.Params, full_grad: optax.Updates) -> _Snapshot:
    if _unbox(old.active).ndim:  # The state is stacked for `pmap` or `vmap`.
        return jax.vmap(_replaced)(old, params, full_grad)
    full_grad = jax.tree.map(lambda new, old: new.astype(old.dtype), full_grad, old.full_grad)
    leaves = filter(precision.is_inexact, jax.tree.leaves((params, full_grad)))
    finite = fusion.all_of(jnp.isfinite(leaf).all() for leaf in leaves)
    ok = mesh_axes.all_over_shards(finite, like=_unbox(old.active))
    params, full_grad = mesh_axes.sharded_like((params, full_grad), (old.snapshot, old.full_grad))
    return _Snapshot(
        snapshot=optax.tree.where(ok, params, old.snapshot),
        full_grad=optax.tree.where(ok, full_grad, old.full_grad),
        active=jax.tree.map(lambda _: ok, old.active),
        # Always 0. A constant would lose the old sharding inside the user's own `jit`.
        age=jax.tree.map(lambda age: jnp.minimum(age, 0), old.age),
        rejected=jax.tree.map(lambda n: jnp.where(ok, n, n + 1), old.rejected),
    )
