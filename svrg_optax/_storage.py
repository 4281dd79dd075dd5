"""The formats in which a cache or a table keeps gradients."""

import logging
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import DTypeLike

from svrg_optax import _checks, _precision

MAX_BYTES = 4 * 2**30

_LEVELS = {jnp.dtype(jnp.int8): 127, jnp.dtype(jnp.int4): 7}
_logger = logging.getLogger("svrg_optax")


class Quantised(NamedTuple):
    """A gradient as whole multiples of a scale for each column. Its fields are a stored format."""

    codes: jax.Array  # int8, or uint8 that holds two neighbours along one axis, each plus 8.
    scales: jax.Array  # float32, along the last axis. A vector or a scalar has just one.


def is_quantised(node: Any) -> bool:
    return isinstance(node, Quantised)


def encode(grad: jax.Array, dtype: DTypeLike) -> jax.Array | Quantised:
    if (levels := _LEVELS.get(jnp.dtype(dtype))) is None:
        return grad.astype(dtype)
    grad = grad.astype(jnp.float32)
    rows = tuple(range(grad.ndim - (grad.ndim > 1)))
    scales = jnp.max(jnp.abs(grad), rows, keepdims=True, initial=0) / levels
    codes = jnp.clip(jnp.round(grad / jnp.where(scales == 0, 1, scales)), -levels, levels)
    return Quantised(codes.astype(jnp.int8) if levels == 127 else _pack(codes), scales)


def decode(stored: Any, like: Any) -> jax.Array:
    """Returns the values, in the dtype in which sums with the gradient `like` are computed."""
    dtype = _precision.wide_dtype(like)
    if not is_quantised(stored):
        return jnp.asarray(stored, dtype)
    codes = jnp.asarray(stored.codes)
    codes = codes if codes.dtype == jnp.int8 else _unpack(codes, np.shape(like))
    return codes.astype(dtype) * jnp.asarray(stored.scales, dtype)


def dtype_for(param: Any, dtype: DTypeLike | None) -> np.dtype:
    """The format of a parameter's gradient, when the user asks for `dtype`."""
    if not _precision.is_inexact(param):
        return np.dtype(bool)  # It holds only zeros.
    own = jnp.result_type(param)
    return jnp.dtype(own if dtype is None or not jnp.issubdtype(own, jnp.floating) else dtype)


def dtype_of(stored: Any) -> np.dtype:
    if not is_quantised(stored):
        return stored.dtype
    return jnp.dtype(jnp.int8 if stored.codes.dtype == jnp.int8 else jnp.int4)


def cache_bytes(params: optax.Params, num_batches: int, *, dtype: DTypeLike | None = None) -> int:
    """Returns the size of a :func:`cached_full_grad` cache, or of SAGA's table.

    `params` may be abstract. A table leaves out integer leaves, which take a byte a value here.
    """
    _checks.positive_integer("num_batches", num_batches)
    check_dtype(dtype)
    row = lambda: [
        encode(jnp.zeros(np.shape(p)), dtype_for(p, dtype)) for p in jax.tree.leaves(params)
    ]
    return int(num_batches) * sum(
        x.size * x.dtype.itemsize for x in jax.tree.leaves(jax.eval_shape(row))
    )


def check_size(count: int, size: int, max_bytes: int, where: str, remedy: str) -> None:
    summary = f"{count} batch gradients take {size:,} bytes ({size / 2**30:.3g} GiB)"
    if size > max_bytes:
        raise ValueError(
            f"{summary}, over `max_bytes={max_bytes:,}`. Raise `max_bytes`, store with a smaller "
            f"`dtype` such as `jnp.int4`, {remedy}."
        )
    _logger.info("%s of %s memory.", summary, where)


def check_dtype(dtype: DTypeLike | None) -> None:
    if not (dtype is None or jnp.issubdtype(dtype, jnp.floating) or jnp.dtype(dtype) in _LEVELS):
        raise TypeError(
            "`dtype` must be a real floating type such as `jnp.bfloat16`, or `jnp.int8` or "
            f"`jnp.int4`, got {dtype}."
        )


def _pair_axis(shape: tuple[int, ...]) -> int:
    """The axis that halves most often, so that pairs stay within shards. Else the longest."""
    halvings = lambda n: n & -n
    return max(range(len(shape)), key=lambda i: (halvings(shape[i]), shape[i] * (shape[i] % 2)))


def _pack(codes: jax.Array) -> jax.Array:
    """`jnp.int4` itself takes a whole byte on CPU."""
    codes = jnp.atleast_1d((codes + 8).astype(jnp.uint8))
    axis = _pair_axis(codes.shape)
    if codes.shape[axis] % 2:
        codes = jnp.pad(codes, [(0, int(i == axis)) for i in range(codes.ndim)])
    pairs = codes.reshape(*codes.shape[:axis], codes.shape[axis] // 2, 2, *codes.shape[axis + 1 :])
    low, high = jnp.unstack(pairs, axis=axis + 1)
    return low | (high << 4)


def _unpack(packed: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    full = shape or (1,)
    axis = _pair_axis(full)
    pairs = jnp.stack([packed & 15, packed >> 4], axis + 1)
    codes = pairs.reshape(*full[:axis], 2 * packed.shape[axis], *full[axis + 1 :])
    if full[axis] % 2:
        codes = jax.lax.slice_in_dim(codes, 0, full[axis], axis=axis)
    return codes.reshape(shape).astype(jnp.int8) - 8
