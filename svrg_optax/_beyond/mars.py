"""MARS: a correction from the change in the gradient since the previous step."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from svrg_optax._base import checks, mesh_axes, offloading, precision, state_fields


class MARSState(NamedTuple):
    """State of :func:`mars`. Its field is a stored format."""

    previous_grad: optax.Updates


class ExactMARSState(NamedTuple):
    """State of :func:`exact_mars`. Its field is a stored format."""

    previous_params: optax.Params


def mars(
    gamma: float = 0.025,
    b1: float = 0.95,
    *,
    clip: float | None = 1.0,
    min_ndim: int = 2,
    max_ndim: int | None = None,
) -> optax.GradientTransformationExtraArgs:
    r"""The approximate MARS correction, which costs no extra gradient.

    .. math::

        c = g + \gamma \frac{\beta_1}{1 - \beta_1} (g - g')

    :math:`g'` is the previous step's gradient, at first 0. Each leaf of :math:`c` is then clipped.
    `optax.chain(mars(), optax.adamw(rate, b1=0.95, b2=0.99))` is MARS-AdamW as timm has it. The
    method's authors correct only matrices, and no convolution's kernel: that is `max_ndim=2`.
    Without the clip this is much like Nesterov momentum, so compare it with :func:`optax.nadamw`.

    It must see the optimizer's own steps. With gradient accumulation, put it inside
    `optax.MultiSteps`, and not before. It cannot see that itself, but :func:`check_chain` can.

    Args:
        gamma: The correction's strength.
        b1: The momentum of the optimizer that follows, in [0, 1).
        clip: The largest norm of a corrected leaf, or None for no limit.
        min_ndim: Leaves with fewer axes, by default biases and scales, pass through.
        max_ndim: Leaves with more axes pass through. None sets no limit.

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
    correct = _corrector(gamma, b1, clip, min_ndim, max_ndim)

    @offloading.wherever_the_state_is
    def update_fn(
        updates: optax.Updates, state: Any, params: optax.Params | None = None, **extra_args: Any
    ) -> tuple[optax.Updates, MARSState]:
        del params, extra_args
        state_fields.check_state(state, MARSState)
        grads = precision.widen(updates)
        previous = checks.aligned_state(state.previous_grad, grads)
        grads = mesh_axes.sharded_like(grads, previous)
        # One overflowing batch, which `apply_if_finite` may skip, must not spoil the next step.
        kept = lambda g, old: jnp.where(jnp.isfinite(g).all(), g.astype(old.dtype), old)
        return correct(updates, previous), MARSState(jax.tree.map(kept, grads, previous))

    def init_fn(params: optax.Params) -> MARSState:
        is_one_vector = isinstance(params, jax.Array) and params.ndim == 1
        if is_one_vector and not checks.is_traced(min_ndim) and min_ndim > 1:
            warnings.warn(
                f"`mars` will correct nothing: it has one vector, and `min_ndim` is {min_ndim}. "
                "Lower that, or if it is inside `optax.flatten`, chain it before the wrapper.",
                stacklevel=2,
            )
        return MARSState(precision.wide_zeros(params))

    return optax.GradientTransformationExtraArgs(init_fn, update_fn)


def exact_mars(
    gamma: float = 0.025,
    b1: float = 0.95,
    *,
    clip: float | None = 1.0,
    min_ndim: int = 2,
    max_ndim: int | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Like :func:`mars`, but with this batch's gradient at the previous parameters as :math:`g'`.

    That is two gradients for each step. ``update`` needs the parameters, and the keyword
    ``snapshot_grad_fn`` of :func:`alpha_svrg`. There is no snapshot to take.

    Put it first in a chain, and not inside `masked` or `partition`. It is wrong both before and
    inside `optax.MultiSteps`, so accumulate in the function that gives the gradient.
    :func:`check_chain` refuses these places.
    """
    correct = _corrector(gamma, b1, clip, min_ndim, max_ndim)

    @offloading.wherever_the_state_is
    def update_fn(
        updates: optax.Updates,
        state: Any,
        params: optax.Params | None = None,
        *,
        snapshot_grad_fn: Callable[[optax.Params], optax.Updates] | None = None,
        **extra_args: Any,
    ) -> tuple[optax.Updates, ExactMARSState]:
        del extra_args
        state_fields.check_state(state, ExactMARSState)
        if params is None or not callable(snapshot_grad_fn):
            raise ValueError(
                "`exact_mars` needs the parameters in `update`, and `snapshot_grad_fn`, a function "
                "from parameters to this batch's gradient. `mars` needs neither."
            )
        checks.aligned_state(state.previous_params, params)
        previous = mesh_axes.sharded_like(state.previous_params, params)
        previous = snapshot_grad_fn(_or_current(previous, params))
        remedy = "It must match the gradients leaf for leaf, so chain `exact_mars` before any mask."
        previous = checks.aligned("snapshot_grad_fn(previous)", previous, updates, remedy)
        params = checks.aligned("params", params, state.previous_params, remedy)
        params = mesh_axes.sharded_like(params, state.previous_params)
        return correct(updates, previous), ExactMARSState(state_fields.copy(params))

    def init_fn(params: optax.Params) -> ExactMARSState:
        is_abstract = lambda p: isinstance(p, jax.ShapeDtypeStruct) and precision.is_inexact(p)
        unknown = lambda p: jnp.full_like(p, jnp.nan) if is_abstract(p) else p
        return ExactMARSState(state_fields.copy(jax.tree.map(unknown, params)))

    return optax.GradientTransformationExtraArgs(init_fn, update_fn)


def _or_current(previous: optax.Params, params: optax.Params) -> optax.Params:
    """After an `init` on shapes alone the previous parameters are NaN, and the current stand in."""
    leaves = jax.tree.leaves(previous)
    floats = [leaf for leaf in leaves if precision.is_inexact(leaf) and jnp.size(leaf)]
    if not floats:
        return previous
    unknown = jnp.isnan(min(floats, key=jnp.size)).all()
    current = checks.aligned_state(params, previous)
    return optax.tree.where(unknown, current, previous)


def _corrector(
    gamma: float, b1: float, clip: float | None, min_ndim: int, max_ndim: int | None
) -> Callable[..., Any]:
    checks.finite_number("gamma", gamma)
    checks.share("b1", b1, 0.95)
    if clip is not None:
        checks.finite_number("clip", clip)
        if not checks.is_traced(clip) and clip <= 0:
            raise ValueError(f"`clip` must be above 0, got {clip}. Pass None for no limit.")

    def leaf(grad: Any, previous: Any) -> Any:
        if precision.is_float0(grad):
            return grad
        grad, dtype = (
            mesh_axes.sharded_like(jnp.asarray(grad), previous),
            precision.wide_dtype(grad),
        )
        g, strength = grad.astype(dtype), jnp.asarray(gamma * b1 / (1 - b1), dtype)
        c = g + strength * (g - jnp.asarray(previous, dtype))
        if clip is not None:
            norm = jnp.sqrt(precision.real_product(c, c).sum())
            c = c / jnp.maximum(1, norm / jnp.asarray(clip, norm.dtype)).astype(dtype)
        chosen = (grad.ndim >= min_ndim) & (max_ndim is None or grad.ndim <= max_ndim)
        return jnp.where(chosen, c.astype(grad.dtype), grad)

    return lambda grads, previous: jax.tree.map(leaf, grads, previous)
