"""What the SAGA transformations share: a table with a row for each batch, and its equation."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import DTypeLike

from svrg_optax import (
    _axes,
    _batch_index,
    _checks,
    _correction,
    _cpu,
    _gpu,
    _precision,
    _row_mean,
    _rows,
    _sharding,
    _storage,
)

# (state, grads - mean, row - mean, whether this step counts) -> state
Observer = Callable[[Any, Any, Any, jax.Array], Any]


def check_arguments(num_batches: int, dtype: DTypeLike | None, max_bytes: int | None) -> None:
    _checks.positive_integer("num_batches", num_batches)
    _storage.check_dtype(dtype)
    if max_bytes is not None:
        _checks.positive_integer("max_bytes", max_bytes)


def initial_fields(
    params: optax.Params, num_batches: int, dtype: DTypeLike | None, max_bytes: int | None
) -> dict[str, Any]:
    if _checks.is_traced((num_batches, max_bytes)):
        raise TypeError(
            "`num_batches` and `max_bytes` decide the table's size, so they cannot be traced. "
            "With `optax.inject_hyperparams`, name them in `static_args`."
        )
    count, leaves = int(num_batches), jax.tree.leaves(params)
    _check_size(list(filter(_precision.is_inexact, leaves)), count, dtype, max_bytes)
    return {
        "count": jnp.zeros((), jnp.int32),
        "table": _rows.empty(params, count, dtype),
        "mean": _precision.wide_zeros(params),
        "filled": jnp.zeros(count, bool),
        "coefficients": _correction.per_leaf_zeros(params),
        "rejected": jnp.zeros((), jnp.int32),
    }


def check_state(method: str, state: Any, kind: Any, num_batches: int) -> None:
    """A checkpoint may be restored with no check of its shapes."""
    _correction.check_state(state, kind)
    if np.shape(state.filled) != (int(num_batches),):
        raise ValueError(
            f"`opt_state` has a table of {np.size(state.filled)} rows, but `{method}` was made "
            f"with `num_batches={num_batches}`. Rows belong to batches, so after a change of the "
            "batch size or the data, start a new table with `init`."
        )
    _correction.check_per_leaf(state, state.mean)


def correct(
    grads: optax.Updates,
    state: Any,
    coefficient: Any,
    row: _batch_index.Row,
    *,
    memory: Any = 0.0,
    ready: Any = True,
    observe: Observer = lambda state, *_: state,
) -> tuple[optax.Updates, Any]:
    """Returns `grads - coefficient * (row - mean)` if `ready`, and the state with the row renewed.

    The new row is `memory` times the old, and the rest `grads`. A first visit stores `grads`.
    """
    index, valid = row
    given, grads = grads, _precision.without_float0(grads)
    mean = _checks.aligned_state(state.mean, grads)
    _rows.check(state.table, mean, len(state.filled))
    alphas = _correction.coefficient_tree(coefficient, grads)
    wide = jax.tree.map(lambda g, m: jnp.asarray(g, m.dtype), grads, mean)

    state = state._replace(mean=mean, count=optax.safe_increment(state.count))
    visit = functools.partial(_visit, observe)
    state, control = _axes.as_auto(
        visit, state, wide, index, valid, memory, ready, like=(state, mean)
    )
    subtract = functools.partial(_correction.subtract, applied=valid & ready)
    coefficients = _correction.leaf_means(alphas, state.coefficients.dtype)
    state = state._replace(coefficients=jnp.where(valid & ready, coefficients, 0))
    return jax.tree.map(subtract, given, alphas, control), state


def _visit(
    observe: Observer, state: Any, grads: Any, index: Any, valid: Any, memory: Any, ready: Any
) -> tuple[Any, Any]:
    """Returns the new state, and `row - mean` as they were."""
    grads, structure = jax.tree.flatten(grads)
    size = len(state.filled)

    def read(index: jax.Array) -> tuple[Any, Any]:
        stored = _rows.read(state.table, grads, index)
        return stored, tuple(map(_storage.unpacked, stored, grads))

    stored, unpacked = _cpu.computed_apart(read, index, 0, valid)
    means = _row_mean.before_write(jax.tree.leaves(state.mean), state.table, state.count)
    row = _rows.values(unpacked, means)
    control = optax.tree.sub(row, means)

    storable = valid & _fits(state, grads, valid)
    state = observe(state, optax.tree.sub(grads, means), control, storable & ready)
    storable = _gpu.only_after(state._replace(table=None, mean=None), storable)

    weight_of_old = jnp.where(state.filled[index], memory, 0)
    blends = list(map(functools.partial(_blend, weight_of_old), row, grads))
    renewed, values = _rows.encoded(blends, replaces=stored)
    table = _rows.write(state.table, grads, index, optax.tree.where(storable, renewed, stored))
    move = lambda mean, old, new: jnp.where(storable, mean + (new - old) / size, mean)
    means = list(map(move, means, row, values))
    state = state._replace(
        table=table,
        mean=jax.tree.unflatten(structure, _row_mean.after_write(means, table, state.count)),
        filled=state.filled | (storable & (jnp.arange(size, dtype=jnp.int32) == index)),
        rejected=jnp.where(storable, state.rejected, state.rejected + 1),
    )
    return state, jax.tree.unflatten(structure, control)


def _blend(weight_of_old: jax.Array, old: jax.Array, grad: jax.Array) -> jax.Array:
    keep = weight_of_old.astype(grad.dtype)
    return keep * old + (1 - keep) * grad


def _fits(state: Any, grads: list[jax.Array], valid: jax.Array) -> jax.Array:
    """Whether every gradient is finite, also in the range of the table's format."""

    def total(rows: Any, grad: jax.Array) -> jax.Array:
        if rows is not None:
            dtype = rows.scales.dtype if _storage.is_quantised(rows) else rows.dtype
            grad = _precision.rounded(grad, dtype)
        return grad.sum()  # Faster than a test of each value.

    finite = lambda totals: jnp.all(jnp.array(list(map(jnp.isfinite, totals)), bool))
    totals = list(map(total, state.table, grads))
    fits = _cpu.computed_apart(finite, totals, list(map(jnp.zeros_like, totals)), valid)
    return _axes.all_over_shards(fits, like=state.filled)


def _check_size(params: list[Any], count: int, dtype: DTypeLike | None, limit: int | None) -> None:
    tables = (_storage.described_rows(p, dtype, count) for p in params)
    size = sum(map(_sharding.bytes_on_a_device, tables, params))
    remedy = "use larger batches, or spread the table with `state_shardings`"
    _storage.check_size(count, size, int(limit or _storage.MAX_BYTES), "a device", remedy)
