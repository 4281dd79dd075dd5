"""Estimates the variance-minimising coefficient of each leaf, from running averages."""

from typing import Any

import jax
import jax.numpy as jnp
import optax

from svrg_optax._base import mesh_axes, precision, state_fields
from svrg_optax._storage import cpu


def initial_fields(params: optax.Params) -> dict[str, Any]:
    return {name: state_fields.per_leaf_zeros(params) for name in ("covariance", "variance")}


def ratios(state: Any) -> jax.Array:
    return jnp.clip(precision.safe_ratio(state.covariance, state.variance), 0, 1)


def as_tree(ratios: jax.Array, like: optax.Params) -> Any:
    return jax.tree.unflatten(jax.tree.structure(like), cpu.unstacked(ratios))


def advance(
    state: Any,
    centred: optax.Updates,
    noise: optax.Updates,
    applied: jax.Array,
    decay: float,
) -> Any:
    """Returns the new state, with this step's products in its averages if it was `applied`.

    `centred` is the gradient and `noise` the stored one, each less the mean of the stored ones.
    """
    dtype = state.variance.dtype

    def per_leaf(xs: optax.Updates, ys: optax.Updates) -> jax.Array:
        products = jax.tree.leaves(jax.tree.map(_inner_product, xs, ys))
        whole = lambda x: mesh_axes.sum_over_shards(x.astype(dtype), like=state.variance)
        return jnp.array(list(map(whole, products)), dtype)

    # v has mean 0, so centring g changes no expectation. It removes the noise <mean(g), v>,
    # which outlasts convergence where weight decay keeps the mean gradient away from 0.
    covariance = mesh_axes.as_auto(per_leaf, centred, noise, result_like=0)
    variance = mesh_axes.as_auto(per_leaf, noise, noise, result_like=0)
    # One overflowing batch, which `apply_if_finite` may skip, must not spoil the averages.
    usable = applied & jnp.isfinite(covariance) & jnp.isfinite(variance)
    keep = jnp.asarray(decay, dtype)
    average = lambda old, new: jnp.where(usable, keep * old + (1 - keep) * new, old)
    return state._replace(
        covariance=average(state.covariance, covariance), variance=average(state.variance, variance)
    )


@jax.jit
def _inner_product(x: jax.Array, y: jax.Array) -> jax.Array:
    return precision.real_product(x, y).sum()
