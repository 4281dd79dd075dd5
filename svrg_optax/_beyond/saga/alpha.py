"""SAGA over fixed batches, with a coefficient on its variance-reduction term."""

from typing import Any, NamedTuple

import jax
import optax
from jax.typing import DTypeLike

from svrg_optax._base import checks, offloading
from svrg_optax._beyond.saga import row_choice, table_step


class AlphaSAGAState(NamedTuple):
    """State of :func:`alpha_saga`. Its fields are a stored format."""

    count: jax.Array  # type: ignore[assignment]  # Calls of `update` so far.
    table: tuple[Any, ...]  # For each leaf, its rows along axis 0. None for an integer leaf.
    mean: optax.Updates  # Of the rows as stored, in float32 or wider.
    filled: jax.Array  # Whether each row has been written.
    coefficients: jax.Array  # As last applied: one mean for each leaf.
    rejected: jax.Array  # Steps that wrote no row.


def alpha_saga(
    alpha: optax.ScalarOrSchedule,
    num_batches: int,
    *,
    dtype: DTypeLike | None = None,
    max_bytes: int | None = None,
) -> optax.GradientTransformationExtraArgs:
    r"""Reduces the variance of gradients with each batch's own gradient from its last visit.

    .. math::

        g = \nabla f_i(\theta) - \alpha (h_i - \bar h), \qquad h_i \leftarrow \nabla f_i(\theta)

    :math:`h` is the gradient table, which has a row for each batch, at first 0, and :math:`\bar h`
    its mean. There is no snapshot pass and no second gradient. Cut the examples into batches once,
    and visit those in a new order each epoch, as :func:`fixed_batches` does. Donate the state to
    the step, so that the table is updated in place.

    Put it first in a chain. Inside `masked` or `partition`, only the chosen leaves get rows. It is
    wrong inside `MultiSteps` or `mechanize`, which it cannot see, but :func:`table_status` can.

    ``update`` needs the first keyword below, and ignores unknown ones.

    * ``batch_index``: the batch's row, from 0. One that is out of range is an error. Under `jit`,
      the gradient passes through instead, no row changes, and :func:`table_status` counts it.
    * ``coefficient``: a scalar or a tree like the parameters, used in place of alpha.

    Args:
        alpha: A number or a schedule. 1 gives classical SAGA, which suits convex problems. For a
            network, use :func:`adaptive_saga`.
        num_batches: The number of rows.
        dtype: The format of real rows: a floating type, or `jnp.int8` or `jnp.int4` with a scale
            for each column. By default each leaf has its parameter's dtype.
        max_bytes: The most that the gradient table may take on one device, by default 4 GiB.
            :func:`cache_bytes` gives the size in advance.

    Returns:
        A :class:`optax.GradientTransformationExtraArgs`.

    Examples:
        >>> import svrg_optax as svrg
        >>> tx = svrg.alpha_saga(1.0, num_batches=2)
        >>> state = tx.init(0.0)
        >>> for index, grad in [(0, 1.0), (1, 3.0), (0, 1.0)]:
        ...     updates, state = tx.update(grad, state, batch_index=index)
        >>> print(updates)
        2.0

    References:
        Defazio, Bach and Lacoste-Julien, `SAGA <https://arxiv.org/abs/1407.0202>`_, 2014
    """
    if not callable(alpha):
        checks.finite_number("alpha", alpha)
    table_step.check_arguments(num_batches, dtype, max_bytes)

    def init_fn(params: optax.Params) -> AlphaSAGAState:
        return AlphaSAGAState(**table_step.initial_fields(params, num_batches, dtype, max_bytes))

    @offloading.wherever_the_state_is
    def update_fn(
        updates: optax.Updates,
        state: Any,
        params: optax.Params | None = None,
        *,
        batch_index: Any = None,
        coefficient: Any = None,
        **extra_args: Any,
    ) -> tuple[optax.Updates, AlphaSAGAState]:
        del params, extra_args
        table_step.check_state("alpha_saga", state, AlphaSAGAState, num_batches)
        if coefficient is None:
            coefficient = alpha(state.count) if callable(alpha) else alpha
            checks.finite_number("alpha", coefficient)
        row = row_choice.given("alpha_saga", batch_index, len(state.filled))
        return table_step.correct(updates, state, coefficient, row)

    return optax.GradientTransformationExtraArgs(init_fn, update_fn)
