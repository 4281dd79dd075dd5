"""Tells whether a call repeats the gradient that was recorded last, at the same parameters."""

from typing import Any

import jax
import jax.numpy as jnp

from svrg_optax._base import mesh_axes, precision
from svrg_optax._beyond.window import position, skipping
from svrg_optax._storage import formats, row_access

# A gradient repeats a record if it misses it by no more than this share of the correction's length.
# That adds a sixteenth of the variance that the correction removes. Another batch misses by 1.4.
_HARMLESS = 0.25
# A GPU sums in no fixed order. Where it sums in bfloat16, as for an embedding, two runs can differ
# by this share of the gradient's length. A miss that small never stops a run, and may be twice
# the harmless one.
_UNORDERED_SUMS = 2**-4
# For batches that are all alike, this share of the gradient's length is allowed on top. It is the
# last bit of a bfloat16.
_LAST_BIT = 2**-8
# Among few parameters, another batch can come close by chance. A window that waits compares many,
# so it narrows its share of the correction until the chance is about this.
_CHANCE = 1e-4
# An early turn comes before the correction's length is known. Its two gradients must agree to
# within this share of their own length, which allows only for the order of sums in float32.
_IDENTICAL = 1e-5


def gather(
    grads: Any, params: Any, table: Any, mean: Any, now: position.Position, window: int
) -> position.Evidence:
    """Compares `grads` with the row recorded last, and `params` with the window's first ones."""
    grads, means = jax.tree.leaves(grads), jax.tree.leaves(mean)
    params = jax.tree.leaves(params)
    if [getattr(x, "shape", ()) for x in params] != [x.shape for x in means]:
        params = [None] * len(means)  # `update` need not be given the parameters.
    values = sum(x.size for x, rows in zip(means, table, strict=True) if rows is not None)
    narrowest = _CHANCE ** (1 / max(values, 1))
    is_coarse = any(map(formats.is_quantised, table))

    def compare(leaves: Any, now: position.Position) -> position.Evidence:
        measure = skipping.traced_once_per_shape(_sums, now)
        row = jnp.where(now.may_turn_early(window), window - now.counter % window, 0)
        row = row.astype(jnp.uint32)
        sums = jnp.array([measure(*leaf, row, now.counter) for leaf in leaves], jnp.float32)
        # Inside `shard_map`, these zeros make the sums vary over the same axes as the state.
        sums = sums.reshape(-1, 4) + jnp.zeros_like(now.counter, jnp.float32)
        miss, correction, gradient = jnp.sqrt(sums[:, :3].sum(axis=0))

        may_be_rounding = miss <= _UNORDERED_SUMS * gradient
        share = jnp.where(may_be_rounding, 2 * _HARMLESS, jnp.float32(_HARMLESS))
        share = jnp.where(now.waited > 0, jnp.minimum(share, narrowest), share)
        # A window of one batch has no correction to measure by, or to spoil.
        floor = _UNORDERED_SUMS if window == 1 else _LAST_BIT
        fingerprints = position.fingerprints(sums[:, 3])
        # A leaf with no gradient, such as a running statistic, is free to move.
        moved = position.differ(fingerprints, now.fingerprints) & sums[:, :3].any(axis=1)
        return position.Evidence(
            repeated=miss <= share * correction + floor * gradient,
            may_be_rounding=may_be_rounding,
            identical=miss < _IDENTICAL * gradient,
            alike=correction <= (_HARMLESS if is_coarse else _UNORDERED_SUMS) * gradient,
            finite=jnp.isfinite(miss + correction + gradient),
            moved=moved.any(),
            fingerprints=fingerprints,
        )

    leaves = list(zip(grads, params, table, means, strict=True))
    return mesh_axes.as_auto(compare, leaves, now, result_like=nothing(now))


def nothing(now: position.Position) -> position.Evidence:
    """Stands in for the evidence, on a call that needs none."""
    false = jnp.zeros_like(now.recording)
    return position.Evidence(false, false, false, false, false, false, now.fingerprints)


def _sums(
    grad: Any, param: Any, rows: Any, mean: jax.Array, row: Any, like: jax.Array
) -> jax.Array:
    """A leaf's squared lengths: of the miss beyond rounding, correction, record and parameter."""
    if rows is None:
        return jnp.zeros(4, jnp.float32)
    (stored,) = row_access.read([rows], [mean], row)
    grad, param, stored, mean = jax.lax.stop_gradient((grad, param, stored, mean))
    recorded = formats.decode(stored, mean)
    miss = jnp.asarray(grad, recorded.dtype) - recorded
    if formats.dtype_of(stored) != recorded.dtype:
        miss = jnp.maximum(jnp.abs(miss) - formats.rounding_error(stored, recorded), 0)
    param = jnp.zeros_like(mean) if param is None else precision.widen(param)
    parts = miss, recorded - mean, recorded, param
    terms = [precision.real_product(x, x).astype(jnp.float32) for x in parts]
    # One sum for all four compiles fastest. An accelerator merges four, and needs no stack for it.
    together = lambda: jnp.stack(terms).sum(axis=range(1, miss.ndim + 1))
    apart = lambda: jnp.stack([x.sum() for x in terms])
    return mesh_axes.sum_over_shards(skipping.by_platform(like, together, apart), like)
