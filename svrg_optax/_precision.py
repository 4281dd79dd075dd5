"""The dtypes in which sums and corrections are computed."""

from typing import Any

import jax
import jax.numpy as jnp


def is_inexact(leaf: Any) -> bool:
    """Whether a leaf can have a gradient. Integers, booleans and random keys cannot."""
    return jnp.issubdtype(leaf.dtype if hasattr(leaf, "dtype") else type(leaf), jnp.inexact)


def is_float0(leaf: Any) -> bool:
    """Whether this is what `jax.grad(allow_int=True)` gives for a leaf with no gradient."""
    return hasattr(leaf, "dtype") and leaf.dtype == jax.dtypes.float0


def without_float0(tree: Any) -> Any:
    """Puts zeros that allow arithmetic in the place of those that do not."""
    return jax.tree.map(lambda x: jnp.zeros(x.shape, jnp.float32) if is_float0(x) else x, tree)


def wide_dtype(*leaves: Any) -> jnp.dtype:
    """The narrowest dtype, float32 at least, that holds every floating-point leaf."""
    with jax.numpy_dtype_promotion("standard"):
        return jnp.result_type(jnp.float32, *filter(is_inexact, leaves))


def real_dtype(tree: Any) -> jnp.dtype:
    """The dtype of real statistics about `tree`."""
    return jnp.finfo(wide_dtype(*jax.tree.leaves(tree))).dtype


def widen(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, wide_dtype(leaf)), without_float0(tree))


def wide_zeros(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: jnp.zeros_like(leaf, wide_dtype(leaf)), tree)


def real_product(x: jax.Array, y: jax.Array) -> jax.Array:
    """Elementwise `x * y`, reading a complex number as a pair of real ones."""
    return jnp.real(jnp.conj(x) * y)


def safe_ratio(top: jax.Array, bottom: jax.Array) -> jax.Array:
    """`top / bottom`, and 0 where `bottom` is 0. NaN stays NaN."""
    return jnp.where(bottom == 0, 0, top / jnp.where(bottom == 0, 1, bottom))


def centred(samples: jax.Array) -> jax.Array:
    """Subtracts the mean over axis 0. A constant column gives exactly 0, however large it is."""
    shifted = samples - samples[:1]
    return shifted - shifted.mean(axis=0, keepdims=True)
