"""MARS: a correction from the change in the gradient since the previous step."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from svrg_optax import _axes, _checks, _correction, _estimate, _precision


class MARSState(NamedTuple):
    """State of :func:`mars`. Its field is a stored format."""

    previous_grad: optax.Updates


class ExactMARSState(NamedTuple):
    """State of :func:`exact_mars`. Its field is a stored format."""

    previous_params: optax.Params


def mars(
    gamma: float = 0.025, b1: float = 0.95, *, clip: float | None = 1.0, min_ndim: int = 2
) -> optax.GradientTransformationExtraArgs:
    r"""The approximate MARS correction, which costs no extra gradient.

    .. math::

        c = g + \gamma \frac{\beta_1}{1 - \beta_1} (g - g')

    :math:`g'` is the previous step's gradient, at first 0. Each leaf of :math:`c` is then clipped.
    MARS-AdamW with its authors' defaults is
    `optax.chain(mars(), optax.adamw(rate, b1=0.95, b2=0.99))`. Without the clip this is much like
    Nesterov momentum, so compare it with :func:`optax.nadamw`.

    Args:
        gamma: The correction's strength.
        b1: The momentum of the optimizer that follows, in [0, 1).
        clip: The largest norm of a corrected leaf, or None for no limit.
        min_ndim: Leaves with fewer axes, by default biases and scales, pass through.

    Returns:
        A :class:`optax.GradientTransformationExtraArgs`.

    Examples:
        >>> import svrg_optax as svrg
        >>> tx = svrg.mars(gamma=0.5, b1=0.5, clip=None, min_ndim=0)
        >>> _, state = tx.update(1.0, tx.init(0.0))
        >>> print(tx.update(3.0, state)[0])
        4.0

    References:
        Yuan, Liu, Wu, Zhou and Gu, `MARS <https://arxiv.org/abs/2411.10438>`_, 2024
    """
    correct = _corrector(gamma, b1, clip, min_ndim)

    def update_fn(
        updates: optax.Updates, state: Any, params: optax.Params | None = None, **extra_args: Any
    ) -> tuple[optax.Updates, MARSState]:
        del params, extra_args
        _correction.check_state(state, MARSState)
        grads = _precision.widen(updates)
        remedy = "Call `init` on the parameters being trained."
        previous = _checks.aligned("opt_state", state.previous_grad, grads, remedy)
        grads = _axes.sharded_like(grads, previous)
        # One overflowing batch, which `apply_if_finite` may skip, must not spoil the next step.
        kept = lambda g, old: jnp.where(jnp.isfinite(g).all(), g.astype(old.dtype), old)
        return correct(updates, previous), MARSState(jax.tree.map(kept, grads, previous))

    init_fn = lambda params: MARSState(_precision.wide_zeros(params))
    return optax.GradientTransformationExtraArgs(init_fn, update_fn)


def exact_mars(
    gamma: float = 0.025, b1: float = 0.95, *, clip: float | None = 1.0, min_ndim: int = 2
) -> optax.GradientTransformationExtraArgs:
    """Like :func:`mars`, but with this batch's gradient at the previous parameters as :math:`g'`.

    That is two gradients for each step. ``update`` needs the parameters, and the keyword
    ``snapshot_grad_fn`` of :func:`alpha_svrg`. There is no snapshot to take.
    """
    correct = _corrector(gamma, b1, clip, min_ndim)

    def update_fn(
        updates: optax.Updates,
        state: Any,
        params: optax.Params | None = None,
        *,
        snapshot_grad_fn: _correction.GradFn | None = None,
        **extra_args: Any,
    ) -> tuple[optax.Updates, ExactMARSState]:
        del extra_args
        _correction.check_state(state, ExactMARSState)
        if params is None or not callable(snapshot_grad_fn):
            raise ValueError(
                "`exact_mars` needs the parameters in `update`, and `snapshot_grad_fn`, a function "
                "from parameters to this batch's gradient. `mars` needs neither."
            )
        previous = snapshot_grad_fn(_axes.sharded_like(state.previous_params, params))
        remedy = "It must match the gradients leaf for leaf."
        previous = _checks.aligned("snapshot_grad_fn(previous)", previous, updates, remedy)
        params = _checks.aligned("params", params, state.previous_params, remedy)
        params = _axes.sharded_like(params, state.previous_params)
        return correct(updates, previous), ExactMARSState(_correction.copy(params))

    init_fn = lambda params: ExactMARSState(_correction.copy(params))
    return optax.GradientTransformationExtraArgs(init_fn, update_fn)


def _corrector(gamma: float, b1: float, clip: float | None, min_ndim: int) -> Callable[..., Any]:
    _checks.finite_number("gamma", gamma)
    _estimate.check_share("b1", b1, 0.95)
    if clip is not None:
        _checks.finite_number("clip", clip)
        if not _checks.is_traced(clip) and clip <= 0:
            raise ValueError(f"`clip` must be above 0, got {clip}. Pass None for no limit.")

    def leaf(grad: Any, previous: Any) -> Any:
        if _precision.is_float0(grad):
            return grad
        grad, dtype = _axes.sharded_like(jnp.asarray(grad), previous), _precision.wide_dtype(grad)
        g, strength = grad.astype(dtype), jnp.asarray(gamma * b1 / (1 - b1), dtype)
        c = g + strength * (g - jnp.asarray(previous, dtype))
        if clip is not None:
            norm = jnp.sqrt(_precision.real_product(c, c).sum())
            c = c / jnp.maximum(1, norm / jnp.asarray(clip, norm.dtype)).astype(dtype)
        return jnp.where(grad.ndim >= min_ndim, c.astype(grad.dtype), grad)

    return lambda grads, previous: jax.tree.map(leaf, grads, previous)
