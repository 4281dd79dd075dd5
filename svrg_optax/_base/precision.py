"""The dtypes in which sums and corrections are computed."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike


def is_inexact(leaf: Any) -> bool:
    """Whether a leaf can have a gradient. Integers, booleans and random keys cannot."""
    return jnp.issubdtype(leaf.dtype if hasattr(leaf, "dtype") else type(leaf), jnp.inexact)


def is_tiny_float(dtype: DTypeLike) -> bool:
    """Whether this is a float of 8 bits or fewer, which JAX promotes to nothing by itself."""
    return jnp.issubdtype(dtype, jnp.floating) and jnp.dtype(dtype).itemsize == 1


def is_float0(leaf: Any) -> bool:
    """Whether this is what `jax.grad(allow_int=True)` gives for a leaf with no gradient."""
    return hasattr(leaf, "dtype") and leaf.dtype == jax.dtypes.float0


def concrete(leaf: Any) -> Any:
    """Zeros for a `ShapeDtypeStruct`, which Optax's optimizers take in `init`."""
    return jnp.zeros_like(leaf) if isinstance(leaf, jax.ShapeDtypeStruct) else leaf


def without_float0(tree: Any) -> Any:
    """Puts zeros that allow arithmetic in the place of those that do not."""
    return jax.tree.map(lambda x: jnp.zeros(x.shape, jnp.float32) if is_float0(x) else x, tree)


def wide_dtype(*leaves: Any) -> jnp.dtype:
    """The narrowest dtype, float32 at least, that holds every floating-point leaf."""
    with jax.numpy_dtype_promotion("standard"):
        promotes = lambda leaf: is_inexact(leaf) and not is_tiny_float(jnp.result_type(leaf))
        return jnp.result_type(jnp.float32, *filter(promotes, leaves))


def real_dtype(tree: Any) -> jnp.dtype:
    """The dtype of real statistics about `tree`."""
    return jnp.finfo(wide_dtype(*jax.tree.leaves(tree))).dtype


def widen(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, wide_dtype(leaf)), without_float0(tree))


def wide_zeros(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: jnp.zeros_like(leaf, wide_dtype(leaf)), tree)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def rounded(x: jax.Array, dtype: DTypeLike) -> jax.Array:
    """The nearest value that `dtype` holds, or infinity beyond its range, in the dtype of `x`.

    An accelerator's compiler would drop a cast to `dtype` and back, but it keeps this.
    """
    narrow, wide = jnp.finfo(dtype), jnp.finfo(x.dtype)
    if narrow.nmant >= wide.nmant:
        return x
    nearest = jax.lax.reduce_precision(x, wide.nexp, narrow.nmant)
    if narrow.nexp == wide.nexp:
        return nearest
    spacing = float(narrow.smallest_subnormal)  # Of all values below the smallest normal one.
    nearest = jnp.where(jnp.abs(x) < float(narrow.tiny), jnp.round(x / spacing) * spacing, nearest)
    return jnp.where(jnp.abs(nearest) > float(narrow.max), nearest * jnp.inf, nearest)


@rounded.defjvp
def _(dtype: DTypeLike, primals: Any, tangents: Any) -> Any:
    """As for a cast, the derivative is 1."""
    return rounded(primals[0], dtype), tangents[0]


def real_product(x: jax.Array, y: jax.Array) -> jax.Array:
    """Elementwise `x * y`, reading a complex number as a pair of real ones."""
    return jnp.real(jnp.conj(x) * y)


def safe_ratio(top: jax.Array, bottom: jax.Array) -> jax.Array:
    """`top / bottom`, and 0 where `bottom` is 0. NaN stays NaN."""
    return jnp.where(bottom == 0, 0, top / jnp.where(bottom == 0, 1, bottom))


def centred(samples: jax.Array, counted: jax.Array | None = None) -> jax.Array:
    """Subtracts the mean over axis 0. A constant column gives exactly 0, however large it is.

    `counted` marks the rows of a matrix that take part, by default all. The others become 0.
    """
    if counted is None:
        shifted = samples - samples[:1]
        return shifted - shifted.mean(axis=0, keepdims=True)
    shifted, rows = samples - samples[jnp.argmax(counted)][None], counted[:, None]
    return jnp.where(rows, shifted - shifted.mean(axis=0, keepdims=True, where=rows), 0)
