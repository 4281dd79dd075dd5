"""The formats in which a cache or a table keeps gradients."""

import functools
import logging
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import DTypeLike

from svrg_optax._base import checks, mesh_axes, precision
from svrg_optax._storage import nibbles

MAX_BYTES = 4 * 2**30

_LEVELS = {jnp.dtype(jnp.int8): 127, jnp.dtype(jnp.int4): 7}
_logger = logging.getLogger("svrg_optax")


class Quantised(NamedTuple):
    """A gradient as multiples of a scale for each column. Its fields are a stored format."""

    codes: jax.Array  # int8, float8, or uint8 for two neighbours along one axis, each plus 8.
    scales: jax.Array  # float32, along the last axis. A vector or a scalar has just one.


def is_quantised(node: Any) -> bool:
    return isinstance(node, Quantised)


def _has_scales(dtype: DTypeLike) -> bool:
    """Without them, a float of one byte would flush a typical gradient to 0."""
    return jnp.dtype(dtype) in _LEVELS or precision.is_tiny_float(dtype)


def _largest_code(dtype: DTypeLike) -> float:
    return _LEVELS.get(jnp.dtype(dtype)) or float(jnp.finfo(dtype).max)


def encode(grad: jax.Array, dtype: DTypeLike, replaces: Any = None) -> tuple[Any, jax.Array]:
    """Returns a gradient in the format `dtype`, and the values that `decode` will give for it.

    `replaces` is the row whose place it takes. Inside `shard_map` that is one device's part, which
    shows how the whole was packed, and whether the devices share its scales.
    """
    grad = jnp.asarray(grad, precision.wide_dtype(grad))
    if not (_has_scales(dtype) if replaces is None else is_quantised(replaces)):
        values = precision.rounded(grad, dtype) if jnp.issubdtype(dtype, jnp.floating) else grad
        return values.astype(dtype), values
    specs = mesh_axes.specs_following(_described(grad.shape, jnp.dtype(dtype)), grad)
    quantise = functools.partial(_quantise, dtype=dtype, replaces=replaces)
    return mesh_axes.as_auto(quantise, grad, result_like=(specs, grad))


def _quantise(grad: jax.Array, dtype: DTypeLike, replaces: Any = None) -> tuple[Any, jax.Array]:
    levels, single = _largest_code(dtype), grad.astype(jnp.float32)
    rows = tuple(range(grad.ndim - (grad.ndim > 1)))
    scales = jnp.abs(single).max(rows, keepdims=True, initial=None if grad.size else 0) / levels
    if replaces is not None:
        scales = mesh_axes.max_over_shards(scales, replaces.scales)
    codes = jnp.clip(single / jnp.where(scales == 0, 1, scales), -levels, levels)
    codes = jnp.round(codes) if jnp.dtype(dtype) in _LEVELS else precision.rounded(codes, dtype)
    values = codes.astype(grad.dtype) * scales.astype(grad.dtype)
    if jnp.dtype(dtype) != jnp.int4:
        return Quantised(codes.astype(dtype), scales), values
    return Quantised(nibbles.pack(codes, replaces and replaces.codes), scales), values


def decode(stored: Any, like: Any) -> jax.Array:
    """Returns the values, in the dtype in which sums with the gradient `like` are computed."""
    dtype = precision.wide_dtype(like)
    if not is_quantised(stored):
        return jnp.asarray(stored, dtype)

    def multiply(*stored: jax.Array) -> jax.Array:
        codes, scales = unpacked(Quantised(*stored), like)
        return codes.astype(dtype) * scales.astype(dtype)

    return mesh_axes.as_auto(multiply, *map(jnp.asarray, stored), result_like=like)


def unpacked(stored: Any, like: Any) -> Any:
    """4-bit codes with a byte each. Any other format is left as it is."""
    if not is_quantised(stored) or stored.codes.dtype != jnp.uint8:
        return stored
    return stored._replace(codes=nibbles.unpack(stored.codes, np.shape(like)))


def rounding_error(stored: Any, values: jax.Array) -> jax.Array:
    """The most by which each of the decoded `values` differs from the gradient that was encoded."""
    dtype, scales = dtype_of(stored), stored.scales if is_quantised(stored) else 1
    if dtype in _LEVELS:
        return jnp.asarray(scales / 2)
    limits = jnp.finfo(dtype)
    return jnp.maximum(jnp.abs(values), float(limits.tiny) * scales) * float(limits.eps) / 2


def described(param: Any, dtype: DTypeLike | None) -> Any:
    """The shapes and dtypes in which a parameter's gradient is stored."""
    return _described(np.shape(param), dtype_for(param, dtype))


def described_rows(param: Any, dtype: DTypeLike | None, count: int) -> Any:
    stacked = lambda x: jax.ShapeDtypeStruct((count, *x.shape), x.dtype)
    return jax.tree.map(stacked, described(param, dtype))


@functools.cache
def _described(shape: tuple[int, ...], dtype: np.dtype) -> Any:
    if not _has_scales(dtype):
        return jax.ShapeDtypeStruct(shape, dtype)
    stored = jax.eval_shape(lambda: _quantise(jnp.zeros(shape), dtype)[0])
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), stored)


def holds(rows: Any, count: int, shape: tuple[int, ...]) -> bool:
    """Whether `rows` has the shapes of `count` stored gradients of `shape`."""
    if not is_quantised(rows):
        return np.shape(rows) == (count, *shape)
    codes, scales = (x.shape for x in _described(shape, dtype_of(rows)))
    options = [codes]
    if dtype_of(rows) == jnp.int4:  # In `shard_map`, the whole leaf decides where the pairs lie.
        options += [(*shape[:i], (n + 1) // 2, *shape[i + 1 :]) for i, n in enumerate(shape)]
    fitting = [((count, *option), (count, *scales)) for option in options]
    return tuple(map(np.shape, rows)) in fitting


def size_in_bytes(tree: Any) -> int:
    return sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(tree))


def dtype_for(param: Any, dtype: DTypeLike | None) -> np.dtype:
    """The format of a parameter's gradient, when the user asks for `dtype`."""
    if not precision.is_inexact(param):
        return np.dtype(bool)  # It holds only zeros.
    own = jnp.result_type(param)
    if _has_scales(own):
        own = jnp.dtype(jnp.bfloat16)  # It holds every float8 exactly.
    return jnp.dtype(own if dtype is None or not jnp.issubdtype(own, jnp.floating) else dtype)


def dtype_of(stored: Any) -> np.dtype:
    if not is_quantised(stored):
        return stored.dtype
    return jnp.dtype(jnp.int4 if stored.codes.dtype == jnp.uint8 else stored.codes.dtype)


def cache_bytes(params: optax.Params, num_batches: int, *, dtype: DTypeLike | None = None) -> int:
    """Returns the size of a :func:`cached_full_grad` cache, or of SAGA's gradient table.

    `params` may be abstract. Integer leaves count as one byte for each value, although a gradient
    table leaves them out.
    """
    checks.positive_integer("num_batches", num_batches)
    check_dtype(dtype)
    return int(num_batches) * size_in_bytes([described(p, dtype) for p in jax.tree.leaves(params)])


def check_size(count: int, size: int, max_bytes: int, where: str, remedy: str) -> None:
    summary = f"{count} batch gradients take {size:,} bytes ({size / 2**30:.3g} GiB) on {where}"
    if size > max_bytes:
        raise ValueError(
            f"{summary}, over `max_bytes={max_bytes:,}`. Raise `max_bytes`, store with a smaller "
            f"`dtype` such as `jnp.int4`, {remedy}."
        )
    _logger.info("%s.", summary)


def check_dtype(dtype: DTypeLike | None) -> None:
    is_float = lambda dtype: jnp.issubdtype(dtype, jnp.floating) and jnp.finfo(dtype).min < 0
    if not (dtype is None or is_float(dtype) or jnp.dtype(dtype) in _LEVELS):
        raise TypeError(
            "`dtype` must be a signed floating type such as `jnp.bfloat16`, or `jnp.int8` or "
            f"`jnp.int4`, got {dtype}."
        )


def decode_tree(cached: Any, grads: optax.Updates) -> optax.Updates:
    """An entry of a cache may be quantised. If it does not fit `grads`, the caller says how."""
    leaves, structure = jax.tree.flatten(cached, is_quantised)
    likes = jax.tree.leaves(grads)
    if len(leaves) != len(likes):
        return cached
    one = lambda x, like: decode(x, like) if is_quantised(x) else x
    return jax.tree.unflatten(structure, list(map(one, leaves, likes)))
