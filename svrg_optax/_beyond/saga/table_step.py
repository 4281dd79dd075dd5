"""What the SAGA transformations share: a table with a row for each batch, and its step."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import DTypeLike

from svrg_optax import _equation
from svrg_optax._base import checks, mesh_axes, precision, state_fields
from svrg_optax._beyond.saga import row_choice, row_mean
from svrg_optax._storage import cpu, formats, fusion, gpu, row_access, splitting

# (state, grads - mean, row - mean, whether this step counts) -> state
Observer = Callable[[Any, Any, Any, jax.Array], Any]


class _Entry(NamedTuple):
    """One leaf's part of a row."""

    stored: Any
    unpacked: Any  # With a byte for each 4-bit code.


def check_arguments(num_batches: int, dtype: DTypeLike | None, max_bytes: int | None) -> None:
    checks.positive_integer("num_batches", num_batches)
    formats.check_dtype(dtype)
    if max_bytes is not None:
        checks.positive_integer("max_bytes", max_bytes)


def initial_fields(
    params: optax.Params, num_batches: int, dtype: DTypeLike | None, max_bytes: int | None
) -> dict[str, Any]:
    if checks.is_traced((num_batches, max_bytes)):
        raise TypeError(
            "`num_batches` and `max_bytes` decide the gradient table's size, so they cannot be "
            "traced. With `optax.inject_hyperparams`, name them in `static_args`."
        )
    count, leaves = int(num_batches), jax.tree.leaves(params)
    _check_size(list(filter(precision.is_inexact, leaves)), count, dtype, max_bytes)
    return {
        "count": jnp.zeros((), jnp.int32),
        "table": row_access.empty(params, count, dtype),
        "mean": precision.wide_zeros(params),
        "filled": jnp.zeros(count, bool),
        "coefficients": state_fields.per_leaf_zeros(params),
        "rejected": jnp.zeros((), jnp.int32),
    }


def check_state(method: str, state: Any, kind: Any, num_batches: int) -> None:
    """A checkpoint may be restored with no check of its shapes."""
    state_fields.check_state(state, kind)
    if np.shape(state.filled) != (int(num_batches),):
        raise ValueError(
            f"`opt_state` has a gradient table of {np.size(state.filled)} rows, but `{method}` "
            f"was made with `num_batches={num_batches}`. Rows belong to batches, so after a "
            "change of the batch size or the data, start a new table with `init`."
        )
    state_fields.check_per_leaf(state, state.mean)


def correct(
    grads: optax.Updates,
    state: Any,
    coefficient: Any,
    row: row_choice.Row,
    *,
    memory: Any = 0.0,
    ready: Any = True,
    observe: Observer = lambda state, *_: state,
) -> tuple[optax.Updates, Any]:
    """Returns `grads - coefficient * (row - mean)` if `ready`, and the state with the row renewed.

    The new row is `memory` times the old, and the rest `grads`. A first visit stores `grads`.
    """
    index, valid = row
    given, grads = grads, precision.without_float0(grads)
    mean = checks.aligned_state(state.mean, grads)
    row_access.check(state.table, mean, len(state.filled))
    alphas = state_fields.coefficient_tree(coefficient, grads)
    wide = jax.tree.map(lambda g, m: jnp.asarray(g, m.dtype), grads, mean)

    state = state._replace(mean=mean, count=optax.safe_increment(state.count))
    visit = functools.partial(_visit, observe)
    state, noise, applied = mesh_axes.as_auto(
        visit, state, wide, index, valid, memory, ready, result_like=(state, mean, 0)
    )
    coefficients = state_fields.leaf_means(alphas, state.coefficients.dtype)
    state = state._replace(coefficients=jnp.where(applied, coefficients, 0))
    return _equation.corrected(given, alphas, noise, applied), state


def _visit(
    observe: Observer, state: Any, grads: Any, index: Any, valid: Any, memory: Any, ready: Any
) -> tuple[Any, Any, jax.Array]:
    """Returns the new state, `row - mean` as they were, and whether to correct with that."""
    grads, structure = jax.tree.flatten(grads)
    size = len(state.filled)

    def read() -> tuple[list[_Entry], jax.Array, jax.Array]:
        """The two scalars are here so that no leaf's kernel computes them again."""
        entries = fusion.map_leaves(functools.partial(_read, index), state.table, grads)
        return entries, jnp.where(state.filled[index], memory, 0), valid & ready

    entries, weight_of_old, applied = cpu.computed_apart(read)
    means = row_mean.before_write(jax.tree.leaves(state.mean), state.table, state.count)
    row = fusion.map_leaves(lambda x, mean: row_access.values([x.unpacked], mean), entries, means)
    noise = _equation.noise(row, means)

    storable = _is_storable(state, grads, valid)
    state = observe(state, _equation.noise(grads, means), noise, storable & ready)
    storable = gpu.only_after(state._replace(table=None, mean=None), storable)

    def renew(rows: Any, entry: _Entry, old: jax.Array, grad: jax.Array, mean: jax.Array) -> Any:
        keep = weight_of_old.astype(grad.dtype)
        (renewed,), new = row_access.encoded(keep * old + (1 - keep) * grad, [entry.stored])
        kept = optax.tree.where(storable, renewed, entry.stored)
        (rows,) = row_access.write([rows], [grad], index, [kept])
        return rows, jnp.where(storable, mean + (new - old) / size, mean)

    renewed = fusion.map_leaves(renew, state.table, entries, row, grads, means)
    table = row_access.like_table(state.table, [rows for rows, _ in renewed])
    means = row_mean.after_write([mean for _, mean in renewed], table, state.count)
    state = state._replace(
        table=table,
        mean=jax.tree.unflatten(structure, means),
        filled=state.filled | (storable & (jnp.arange(size, dtype=jnp.int32) == index)),
        rejected=jnp.where(storable, state.rejected, state.rejected + 1),
    )
    return state, jax.tree.unflatten(structure, noise), applied


def _read(index: jax.Array, rows: Any, grad: jax.Array) -> _Entry:
    (stored,) = row_access.read([rows], [grad], index)
    return _Entry(stored, formats.unpacked(stored, grad))


def _is_storable(state: Any, grads: list[jax.Array], valid: jax.Array) -> jax.Array:
    """Whether the row is valid and every gradient finite, also in the range of its format."""

    def is_finite(rows: Any, grad: jax.Array) -> jax.Array:
        if rows is not None:
            dtype = rows.scales.dtype if formats.is_quantised(rows) else rows.dtype
            grad = precision.rounded(grad, dtype)
        return jnp.isfinite(grad.sum())  # Faster than a test of each value.

    flags = jnp.array(fusion.map_leaves(is_finite, state.table, grads), bool)
    # Keeps a CPU from making one huge kernel of all the tests, and repeating it for every leaf.
    agreed = lambda: valid & mesh_axes.all_over_shards(flags.all(), like=state.filled)
    return cpu.computed_apart(agreed)


def _check_size(params: list[Any], count: int, dtype: DTypeLike | None, limit: int | None) -> None:
    tables = (formats.described_rows(p, dtype, count) for p in params)
    size = sum(map(splitting.bytes_on_a_device, tables, params))
    remedy = "use larger batches, or spread the gradient table with `state_shardings`"
    formats.check_size(count, size, int(limit or formats.MAX_BYTES), "a device", remedy)
