"""Estimates the variance-minimising coefficient of each leaf, from running averages."""

from typing import Any

import jax
import jax.numpy as jnp
import optax

from svrg_optax import _checks, _correction, _precision


def check_share(name: str, value: float, default: float) -> None:
    _checks.finite_number(name, value)
    if not _checks.is_traced(value) and not 0 <= value < 1:
        raise ValueError(f"`{name}` must be in [0, 1), got {value}. The default is {default}.")


def initial_fields(params: optax.Params) -> dict[str, Any]:
    return {name: _correction.per_leaf_zeros(params) for name in ("covariance", "variance")}


def ratios(state: Any) -> jax.Array:
    return jnp.clip(_precision.safe_ratio(state.covariance, state.variance), 0, 1)


def advance(result: _correction.Corrected, decay: float) -> Any:
    """Returns the new state, with this step's products in its averages."""
    state, dtype = result.state, result.state.variance.dtype
    # v has mean 0, so centring g changes no expectation. It removes the noise <mean(g), v>,
    # which outlasts convergence where weight decay keeps the mean gradient away from 0.
    covariance = _inner_products(result.centred, result.control, dtype)
    variance = _inner_products(result.control, result.control, dtype)
    # One overflowing batch, which `apply_if_finite` may skip, must not spoil the averages.
    usable = result.applied & jnp.isfinite(covariance) & jnp.isfinite(variance)
    keep = jnp.asarray(decay, dtype)
    average = lambda old, new: jnp.where(usable, keep * old + (1 - keep) * new, old)
    return state._replace(
        covariance=average(state.covariance, covariance), variance=average(state.variance, variance)
    )


def _inner_products(xs: optax.Updates, ys: optax.Updates, dtype: jnp.dtype) -> jax.Array:
    inner = lambda x, y: _precision.real_product(x, y).sum().astype(dtype)
    return jnp.array(jax.tree.leaves(jax.tree.map(inner, xs, ys)), dtype)
