"""SVRG with a coefficient estimated during training. An extension, not part of the paper."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from svrg_optax import _checks, _correction, _precision


class AdaptiveSVRGState(NamedTuple):
    """The fields of :class:`AlphaSVRGState`, and two averages for each leaf. A stored format."""

    count: jax.Array  # type: ignore[assignment]
    snapshot: optax.Params
    full_grad: optax.Updates
    coefficients: jax.Array
    age: jax.Array
    active: jax.Array
    rejected: jax.Array
    covariance: jax.Array  # Running average of <g - full_grad, v>.
    variance: jax.Array  # Running average of <v, v>.


def adaptive_svrg(*, decay: float = 0.9) -> optax.GradientTransformationExtraArgs:
    r"""Like :func:`alpha_svrg`, but estimates the coefficient for each leaf as it goes.

    With :math:`g` the batch's gradient, :math:`m` the snapshot's full gradient and :math:`v` the
    batch's gradient at the snapshot less :math:`m`, the variance of :math:`g - \alpha v` is least
    at

    .. math::

        \alpha = E \langle g - m, v \rangle / E \langle v, v \rangle

    Both expectations are running averages over earlier steps, so the coefficient is not fitted to
    the batch that it corrects. It is clipped to [0, 1]. The first step after a snapshot applies 1,
    which is exact there. No extra gradient is computed.

    ``update`` takes the keywords of :func:`alpha_svrg`. ``snapshot_grad_fn`` also runs while the
    estimate is 0, which could not otherwise recover.

    Args:
        decay: The weight of the past in the running averages, in [0, 1).

    Returns:
        A :class:`optax.GradientTransformationExtraArgs`.

    Examples:
        >>> import svrg_optax as svrg
        >>> tx = svrg.adaptive_svrg()
        >>> state = svrg.take_snapshot(tx.init(0.0), params=0.0, full_grad=0.0)
        >>> for noise in [1.0, -2.0, 4.0]:
        ...     updates, state = tx.update(noise / 2, state, snapshot_grads=noise)
        >>> print(svrg.applied_coefficient(state), updates)
        0.5 0.0
    """
    _checks.finite_number("decay", decay)
    if not _checks.is_traced(decay) and not 0 <= decay < 1:
        raise ValueError(f"`decay` must be in [0, 1), got {decay}. The default is 0.9.")

    def init_fn(params: optax.Params) -> AdaptiveSVRGState:
        return AdaptiveSVRGState(
            **_correction.initial_fields(params),
            covariance=_correction.per_leaf_zeros(params),
            variance=_correction.per_leaf_zeros(params),
        )

    def update_fn(
        updates: optax.Updates,
        state: Any,
        params: optax.Params | None = None,
        *,
        snapshot_grad_fn: _correction.GradFn | None = None,
        snapshot_grads: optax.Updates | None = None,
        coefficient: Any = None,
        **extra_args: Any,
    ) -> tuple[optax.Updates, AdaptiveSVRGState]:
        del params, extra_args
        _correction.check_state(state)
        estimated = coefficient is None
        if estimated:
            ratios = jnp.clip(_precision.safe_ratio(state.covariance, state.variance), 0, 1)
            alphas = list(jnp.where(state.age == 0, 1, ratios))
            coefficient = jax.tree.unflatten(jax.tree.structure(state.full_grad), alphas)
        result = _correction.correct(
            updates, state, coefficient, snapshot_grad_fn, snapshot_grads, even_at_zero=estimated
        )

        dtype = state.variance.dtype
        # v has mean 0, so centring g changes no expectation. It removes the noise <mean(g), v>,
        # which outlasts convergence where weight decay keeps the mean gradient away from 0.
        covariance = _inner_products(result.centred, result.control, dtype)
        variance = _inner_products(result.control, result.control, dtype)
        # One overflowing batch, which `apply_if_finite` may skip, must not spoil the averages.
        usable = result.applied & jnp.isfinite(covariance) & jnp.isfinite(variance)
        keep = jnp.asarray(decay, dtype)
        average = lambda old, new: jnp.where(usable, keep * old + (1 - keep) * new, old)
        return result.updates, result.state._replace(
            covariance=average(state.covariance, covariance),
            variance=average(state.variance, variance),
        )

    return optax.GradientTransformationExtraArgs(init_fn, update_fn)


def _inner_products(xs: optax.Updates, ys: optax.Updates, dtype: jnp.dtype) -> jax.Array:
    inner = lambda x, y: _precision.real_product(x, y).sum().astype(dtype)
    return jnp.array(jax.tree.leaves(jax.tree.map(inner, xs, ys)), dtype)
