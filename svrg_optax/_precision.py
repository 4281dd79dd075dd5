"""The dtypes in which sums and corrections are computed."""

from typing import Any

import jax
import jax.numpy as jnp


def wide_dtype(*leaves: Any) -> jnp.dtype:
    """The narrowest dtype, float32 at least, that holds every leaf."""
    with jax.numpy_dtype_promotion("standard"):
        return jnp.result_type(jnp.float32, *leaves)


def real_dtype(tree: Any) -> jnp.dtype:
    """The dtype of real statistics about `tree`."""
    return jnp.finfo(wide_dtype(*jax.tree.leaves(tree))).dtype


def widen(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, wide_dtype(leaf)), tree)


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
