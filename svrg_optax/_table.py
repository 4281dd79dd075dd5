"""What the SAGA transformations share: a table with a row for each batch, and its equation."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import DTypeLike

from svrg_optax import _checks, _correction, _precision, _storage

_SAMPLE = 2**16  # About this many values of a large leaf serve to estimate its coefficient.
_SWEEPS = 8  # Passes over the table between exact sums of its mean.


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
    size = _storage.cache_bytes(list(filter(_precision.is_inexact, leaves)), count, dtype=dtype)
    limit = int(max_bytes or _storage.MAX_BYTES)
    _storage.check_size(count, size, limit, "device", "or use larger batches")
    # A flat tuple, which `tree_map_params` and NNX will not give the parameters' own shardings.
    table = tuple(
        _empty_rows(p, count, _storage.dtype_for(p, dtype)) if _precision.is_inexact(p) else None
        for p in leaves
    )
    return {
        "count": jnp.zeros((), jnp.int32),
        "table": table,
        "mean": _precision.wide_zeros(params),
        "filled": jnp.zeros(count, bool),
        "coefficients": _correction.per_leaf_zeros(params),
        "rejected": jnp.zeros((), jnp.int32),
    }


def correct(
    grads: optax.Updates, state: Any, coefficient: Any, batch_index: Any, memory: Any, ready: Any
) -> _correction.Corrected:
    """Computes `grads - coefficient * (row - mean)` if `ready`, and renews the row.

    The new row is `memory` times the old, and the rest `grads`. A first visit stores `grads`.
    """
    index, valid = _checked_index(batch_index, len(state.filled))
    given, grads = grads, _precision.without_float0(grads)
    remedy = "Call `init` on the parameters being trained."
    means, structure = jax.tree.flatten(_checks.aligned("opt_state", state.mean, grads, remedy))
    alphas = _correction.coefficient_tree(coefficient, grads)
    wide = [jnp.asarray(g, m.dtype) for g, m in zip(jax.tree.leaves(grads), means, strict=True)]

    # Given both a read and a write of one row, XLA copies the whole table. It cannot merge a read
    # inside a `cond` with the rest, so it runs that first and then writes in place.
    stored = jax.lax.cond(valid, lambda: _row(state.table, index), lambda: _row(state.table, 0))
    rows = _values(stored, means)
    applied, ok = valid & ready, _storable(state.table, wide, valid)
    control = jax.tree.unflatten(structure, optax.tree.sub(rows, means))
    subtract = functools.partial(_correction.subtract, applied=applied)
    updates = jax.tree.map(subtract, given, alphas, control)

    keep = jnp.where(state.filled[index], memory, 0)
    renewed = tuple(map(functools.partial(_renewed, keep), stored, rows, wide))
    put = lambda x, new, old: jax.lax.dynamic_update_index_in_dim(
        x, jnp.where(ok, new, old), index, 0
    )
    table = jax.tree.map(put, state.table, renewed, stored)

    size, count = len(state.filled), optax.safe_increment(state.count)
    move = lambda mean, new, old: jnp.where(ok, mean + (new - old) / size, mean)
    moved = list(map(move, means, _values(renewed, means), rows))
    # A running mean keeps the rounding errors of early, large gradients. So it is also summed anew.
    moved = _resummed(table, moved, jnp.where(count % (_SWEEPS * size) == 0, size, 0))

    state = state._replace(
        count=count,
        table=table,
        mean=jax.tree.unflatten(structure, moved),
        filled=state.filled | (ok & (jnp.arange(size, dtype=jnp.int32) == index)),
        coefficients=jnp.where(
            applied, _correction.leaf_means(alphas, state.coefficients.dtype), 0
        ),
        rejected=jnp.where(ok, state.rejected, state.rejected + 1),
    )
    g, h, mean = (list(map(_sample, leaves)) for leaves in (wide, rows, means))
    centred, control = optax.tree.sub(g, mean), optax.tree.sub(h, mean)
    return _correction.Corrected(updates, state, centred, control, applied & ok)


def _row(table: Any, index: Any) -> Any:
    return jax.tree.map(lambda rows: rows[index], table)


def _values(row: Any, likes: list[jax.Array]) -> list[jax.Array]:
    """An integer leaf has nothing stored, and gets zeros."""
    decode = lambda x, like: jnp.zeros_like(like) if x is None else _storage.decode(x, like)
    return list(map(decode, row, likes))


def _renewed(keep: jax.Array, stored: Any, old: jax.Array, grad: jax.Array) -> Any:
    if stored is None:
        return None
    keep = keep.astype(grad.dtype)
    return _storage.encode(keep * old + (1 - keep) * grad, _storage.dtype_of(stored))


def _resummed(table: Any, means: list[Any], count: jax.Array) -> list[Any]:
    """The mean of the first `count` rows, or `means` for none. A loop does either in place."""

    def add(index: jax.Array, totals: list[Any]) -> list[Any]:
        term = lambda total, x: jnp.where(index == 0, 0, total) + x / count.astype(x.dtype)
        return list(map(term, totals, _values(_row(table, index), totals)))

    return jax.lax.fori_loop(0, count, add, means)


def _storable(table: Any, grads: list[jax.Array], valid: jax.Array) -> jax.Array:
    """Whether the index is valid, and the gradients finite in the table's range too."""

    def total(rows: Any, grad: jax.Array) -> jax.Array:
        if rows is not None and jnp.issubdtype(dtype := _storage.dtype_of(rows), jnp.floating):
            grad = grad.astype(dtype).astype(grad.dtype)
        return grad.sum()  # Much faster than a test of each value.

    # Outside a `cond`, XLA repeats this test of all leaves for every value that it writes.
    finite = lambda totals: jnp.all(jnp.array(list(map(jnp.isfinite, totals)), bool))
    return jax.lax.cond(valid, finite, lambda _: jnp.array(False), list(map(total, table, grads)))


def _sample(leaf: jax.Array) -> jax.Array:
    """Evenly spaced slices along the longest axis. Explicit shardings do not allow them."""
    if leaf.size < 2 * _SAMPLE or any(jax.typeof(leaf).sharding.spec):
        return leaf
    axis = int(np.argmax(leaf.shape))
    return jax.lax.slice_in_dim(leaf, 0, None, leaf.size // _SAMPLE | 1, axis)


def _checked_index(batch_index: Any, size: int) -> tuple[jax.Array, jax.Array]:
    """Returns an index that is safe to use, and whether it is the user's."""
    if batch_index is None:
        raise ValueError(
            "SAGA's `update` needs `batch_index`, the number of this batch among the fixed ones. "
            "If your trainer does not forward keywords, as `TrainState.apply_gradients` does not, "
            "call SAGA's `update` alone and hand its output on as the gradients."
        )
    if np.ndim(batch_index) or not jnp.issubdtype(jnp.result_type(batch_index), jnp.integer):
        raise TypeError(
            f"`batch_index` must be one integer, got {jnp.result_type(batch_index)} of shape "
            f"{np.shape(batch_index)}. It numbers the batch, and not its examples."
        )
    if not _checks.is_traced(batch_index) and not 0 <= int(batch_index) < size:
        raise IndexError(f"`batch_index` is {batch_index}, but the table has rows 0 to {size - 1}.")
    index = jnp.asarray(batch_index).astype(int)
    valid = (index >= 0) & (index < size)
    return jnp.where(valid, index, 0).astype(jnp.int32), valid


def _empty_rows(param: Any, count: int, dtype: DTypeLike) -> Any:
    # Zeros that are computed from the parameter take its sharding, on Auto axes inside `jit` too.
    zeros = jnp.where(jnp.isfinite(param), param - param, 0)
    row = _storage.encode(zeros, dtype)
    return jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *x.shape)), row)
