"""α-SVRG: SVRG with a coefficient on its variance-reduction term."""

from typing import Any, NamedTuple

import jax
import optax

from svrg_optax import _equation
from svrg_optax._base import checks, offloading, state_fields
from svrg_optax._svrg import snapshot_terms


class AlphaSVRGState(NamedTuple):
    """State of :func:`alpha_svrg`. Its fields are a stored format."""

    count: jax.Array  # type: ignore[assignment]  # Calls of `update` so far.
    snapshot: optax.Params
    full_grad: optax.Updates  # At `snapshot`, in float32 or wider.
    coefficients: jax.Array  # As last applied: one mean for each leaf.
    age: jax.Array  # Calls of `update` since the latest snapshot.
    active: jax.Array  # Whether the latest snapshot was accepted.
    rejected: jax.Array  # Snapshots rejected so far.


def alpha_svrg(alpha: optax.ScalarOrSchedule) -> optax.GradientTransformationExtraArgs:
    r"""Reduces the variance of mini-batch gradients with a snapshot of the parameters.

    .. math::

        g = \nabla f_i(\theta) - \alpha (\nabla f_i(\tilde\theta) - \nabla f(\tilde\theta))

    :math:`f_i` is the batch's loss, :math:`f` the whole data's, and :math:`\tilde\theta` the
    parameters last given to :func:`take_snapshot`. Put it first in an :func:`optax.chain`, and not
    inside `MultiSteps`, `masked`, `partition` or `mechanize`. :func:`take_snapshot` checks that.
    Before the first snapshot, and while alpha is 0, gradients pass through bit for bit. The
    correction is computed in float32 or wider, and returned in the gradients' dtype.

    ``update`` takes exactly one of the first two keywords below, and ignores unknown ones.

    * ``snapshot_grad_fn``: maps parameters to this batch's gradient. Not run while alpha is 0,
      except under a `vmap` over alpha or the state, where JAX runs both branches.
    * ``snapshot_grads``: this batch's gradient at the snapshot.
    * ``coefficient``: a scalar or a tree like the parameters, used in place of alpha.

    Args:
        alpha: A number or a schedule, such as :func:`svrg_optax.schedules.linear`.
            1 gives plain SVRG.

    Returns:
        A :class:`optax.GradientTransformationExtraArgs`.

    Examples:
        >>> import jax, jax.numpy as jnp, svrg_optax as svrg
        >>> loss = lambda p, batch: jnp.mean((p - batch) ** 2)
        >>> batches = [jnp.array([1.0]), jnp.array([3.0])]
        >>> params, tx = jnp.array(0.0), svrg.alpha_svrg(1.0)
        >>> full_grad = svrg.full_grad(loss)(params, batches)
        >>> state = svrg.take_snapshot(tx.init(params), params, full_grad)
        >>> grad_fn = lambda p: jax.grad(loss)(p, batches[0])
        >>> updates, state = tx.update(grad_fn(params), state, snapshot_grad_fn=grad_fn)
        >>> print(grad_fn(params), updates, full_grad)
        -2.0 -4.0 -4.0

    References:
        Yin et al., `A Coefficient Makes SVRG Effective <https://arxiv.org/abs/2311.05589>`_, 2025
    """
    if not callable(alpha):
        checks.finite_number("alpha", alpha)

    def init_fn(params: optax.Params) -> AlphaSVRGState:
        return AlphaSVRGState(**snapshot_terms.initial_fields(params))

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
    ) -> tuple[optax.Updates, AlphaSVRGState]:
        del params, extra_args
        state_fields.check_state(state, AlphaSVRGState)
        state_fields.check_per_leaf(state, state.full_grad)
        if coefficient is None:
            coefficient = alpha(state.count) if callable(alpha) else alpha
            checks.finite_number("alpha", coefficient)
        terms = snapshot_terms.evaluate(
            "alpha_svrg", updates, state, coefficient, snapshot_grad_fn, snapshot_grads
        )
        # updates - alpha * (snapshot_grads - full_grad)
        noise = _equation.noise(terms.snapshot_grads, terms.full_grad)
        updates = _equation.corrected(updates, terms.alphas, noise, terms.applied)
        return updates, snapshot_terms.advance(state, terms)

    return optax.GradientTransformationExtraArgs(init_fn, update_fn)
