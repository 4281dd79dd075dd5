"""SAGA with averaged rows and an estimated coefficient. Both are this project's additions."""

import functools
from typing import Any, NamedTuple

import jax
import optax
from jax.typing import DTypeLike

from svrg_optax._base import checks, offloading
from svrg_optax._beyond import estimate
from svrg_optax._beyond.saga import row_choice, table_step


class AdaptiveSAGAState(NamedTuple):
    """The fields of :class:`AlphaSAGAState`, and two averages for each leaf. A stored format."""

    count: jax.Array  # type: ignore[assignment]
    table: tuple[Any, ...]
    mean: optax.Updates
    filled: jax.Array
    coefficients: jax.Array
    rejected: jax.Array
    covariance: jax.Array  # Running average of <g - mean, v>.
    variance: jax.Array  # Running average of <v, v>.


def adaptive_saga(
    num_batches: int,
    *,
    dtype: DTypeLike | None = None,
    decay: float = 0.9,
    memory: float = 0.6,
    max_bytes: int | None = None,
    order: row_choice.Order | None = None,
) -> optax.GradientTransformationExtraArgs:
    r"""Like :func:`alpha_saga`, but averages each row over its visits, and estimates alpha.

    .. math::

        g = \nabla f_i(\theta) - \alpha (h_i - \bar h), \qquad
        h_i \leftarrow 0.6 \, h_i + 0.4 \, \nabla f_i(\theta)

    A row's first visit stores the gradient itself. Gradients pass through until every row is
    filled. Each leaf's coefficient then comes from earlier steps, as in :func:`adaptive_svrg`.
    It falls to about 0 if the rows say nothing about the batches, as when examples are reshuffled
    across them. ``update`` takes the keywords of :func:`alpha_saga`, and its place in a chain is
    the same.

    With `order`, ``update`` needs no keyword, so it suits trainers that pass none. It must then be
    called once for each batch, and not be inside a wrapper that skips calls, as `apply_if_finite`
    does. If the loader still falls out of step, :func:`applied_coefficient` falls to about 0.

    Args:
        num_batches: As in :func:`alpha_saga`.
        dtype: As in :func:`alpha_saga`.
        decay: The weight of the past in the coefficient's running averages, in [0, 1).
        memory: The weight of a row's old value in its new one, in [0, 1).
        max_bytes: As in :func:`alpha_saga`.
        order: A function from the number of earlier steps to this batch's index, such as
            :func:`batch_order`. A step for which it gives no valid index, as past the last epoch,
            passes the gradient through, and :func:`table_status` counts it as rejected. So does a
            step whose `batch_index`, if you pass that too, disagrees.

    Returns:
        A :class:`optax.GradientTransformationExtraArgs`.

    Examples:
        >>> import svrg_optax as svrg
        >>> tx = svrg.adaptive_saga(num_batches=2)
        >>> state = tx.init(0.0)
        >>> for index, grad in 2 * [(0, 1.0), (1, 3.0)]:
        ...     updates, state = tx.update(grad, state, batch_index=index)
        >>> print(svrg.applied_coefficient(state), updates)
        1.0 2.0
    """
    table_step.check_arguments(num_batches, dtype, max_bytes)
    checks.share("decay", decay, 0.9)
    checks.share("memory", memory, 0.6)
    if order is not None:
        row_choice.check_order(order, num_batches)

    def init_fn(params: optax.Params) -> AdaptiveSAGAState:
        fields = table_step.initial_fields(params, num_batches, dtype, max_bytes)
        return AdaptiveSAGAState(**fields, **estimate.initial_fields(params))

    @offloading.wherever_the_state_is
    def update_fn(
        updates: optax.Updates,
        state: Any,
        params: optax.Params | None = None,
        *,
        batch_index: Any = None,
        coefficient: Any = None,
        **extra_args: Any,
    ) -> tuple[optax.Updates, AdaptiveSAGAState]:
        del params, extra_args
        table_step.check_state("adaptive_saga", state, AdaptiveSAGAState, num_batches)
        if order is None:
            row = row_choice.given("adaptive_saga", batch_index, len(state.filled))
        else:
            row = row_choice.in_order(order, state.count, batch_index, len(state.filled))
        if coefficient is None:
            coefficient = estimate.as_tree(estimate.ratios(state), like=state.mean)
        return table_step.correct(
            updates,
            state,
            coefficient,
            row,
            memory=memory,
            ready=state.filled.all(),
            observe=functools.partial(estimate.advance, decay=decay),
        )

    return optax.GradientTransformationExtraArgs(init_fn, update_fn)
