"""The equation of α-SVRG, which the window and SAGA share:

    gradient - alpha * (stored gradient - mean of the stored gradients)

The stored gradient is this batch's own, from the snapshot or from a table. The bracket is called
its noise, and has mean zero over the batches.
"""

from typing import Any

import jax
import jax.numpy as jnp
import optax

from svrg_optax._base import mesh_axes, precision


def noise(stored: optax.Updates, mean: optax.Updates) -> optax.Updates:
    """The bracket, in the dtype and the sharding of `mean`."""
    leaf = lambda h, mean: mesh_axes.sharded_like(jnp.asarray(h, mean.dtype), mean) - mean
    return jax.tree.map(leaf, stored, mean)


def corrected(grads: optax.Updates, alphas: Any, noise: optax.Updates, applied: Any) -> Any:
    """`grads - alphas * noise` if `applied`, in the dtype of `grads`. All three are trees."""

    def leaf(grad: Any, alpha: Any, noise: jax.Array) -> Any:
        if precision.is_float0(grad):
            return grad
        grad, alpha = (
            mesh_axes.sharded_like(jnp.asarray(grad), noise),
            jnp.asarray(alpha, noise.dtype),
        )
        result = grad.astype(noise.dtype) - alpha * noise
        # Selecting, where multiplying by 0 would do, keeps `grad` bit for bit beside a NaN.
        return jnp.where(applied & (alpha != 0), result.astype(grad.dtype), grad)

    return jax.tree.map(leaf, grads, alphas, noise)
