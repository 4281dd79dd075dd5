"""SVRG with a coefficient estimated during training. An extension, not part of the paper."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from svrg_optax import _equation
from svrg_optax._base import checks, offloading, precision, state_fields
from svrg_optax._beyond import estimate
from svrg_optax._svrg import snapshot_terms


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
    checks.share("decay", decay, 0.9)

    def init_fn(params: optax.Params) -> AdaptiveSVRGState:
        fields = snapshot_terms.initial_fields(params)
        return AdaptiveSVRGState(**fields, **estimate.initial_fields(params))

    @offloading.wherever_the_state_is
    def update_fn(
        updates: optax.Updates,
        state: Any,
        params: optax.Params | None = None,
        *,
        snapshot_grad_fn: snapshot_terms.GradFn | None = None,
        snapshot_grads: optax.Updates | None = None,
        coefficient: Any = None,
        **extra_args: Any,
    ) -> tuple[optax.Updates, AdaptiveSVRGState]:
        del params, extra_args
        state_fields.check_state(state, AdaptiveSVRGState)
        state_fields.check_per_leaf(state, state.full_grad)
        estimated = coefficient is None
        if estimated:
            ratios = jnp.where(state.age == 0, 1, estimate.ratios(state))
            coefficient = estimate.as_tree(ratios, like=state.full_grad)
        terms = snapshot_terms.evaluate(
            "adaptive_svrg",
            updates,
            state,
            coefficient,
            snapshot_grad_fn,
            snapshot_grads,
            even_at_zero=estimated,
        )
        noise = _equation.noise(terms.snapshot_grads, terms.full_grad)
        centred = _equation.noise(precision.without_float0(updates), terms.full_grad)
        state = snapshot_terms.advance(state, terms)
        state = estimate.advance(state, centred, noise, terms.applied, decay)
        return _equation.corrected(updates, terms.alphas, noise, terms.applied), state

    return optax.GradientTransformationExtraArgs(init_fn, update_fn)
