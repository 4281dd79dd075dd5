"""Decides which row of SAGA's table a step uses."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from svrg_optax._base import checks

Order = Callable[[Any], Any]


class Row(NamedTuple):
    number: jax.Array  # Always within the table.
    valid: jax.Array  # Whether the step may use that row.


def given(method: str, batch_index: Any, size: int) -> Row:
    if batch_index is None:
        raise ValueError(
            f"The `update` of `{method}` needs `batch_index`, the number of this batch among the "
            "fixed ones. If your trainer does not forward keywords, make the transformation with "
            "`adaptive_saga(..., order=batch_order(...))`, which needs none."
        )
    _check_type("`batch_index`", batch_index)
    if not checks.is_traced(batch_index) and not 0 <= int(batch_index) < size:
        raise IndexError(
            f"`batch_index` is {batch_index}, but the gradient table has rows 0 to {size - 1}."
        )
    return _within(batch_index, size)


def in_order(order: Order, count: jax.Array, batch_index: Any, size: int) -> Row:
    """A `batch_index` that is passed as well must agree."""
    index = order(count)
    _check_type("The result of `order`", index)
    row = _within(index, size)
    if batch_index is None:
        return row
    claimed = given("adaptive_saga", batch_index, size)
    return Row(row.number, row.valid & claimed.valid & (claimed.number == row.number))


def check_order(order: Any, num_batches: Any) -> None:
    if not callable(order):
        raise TypeError(
            f"`order` must be a function such as `batch_order(...)`, got {type(order).__name__}. "
            "With `optax.inject_hyperparams`, name it in `static_args`."
        )
    expected = getattr(order, "num_batches", None)  # As `batch_order` gives it.
    if expected is not None and not checks.is_traced(num_batches) and expected != num_batches:
        raise ValueError(f"`order` is for {expected} batches, but `num_batches` is {num_batches}.")


def _check_type(name: str, index: Any) -> None:
    if np.ndim(index) or not jnp.issubdtype(jnp.result_type(index), jnp.integer):
        raise TypeError(
            f"{name} must be one integer, got {jnp.result_type(index)} of shape "
            f"{np.shape(index)}. It numbers the batch, and not its examples."
        )


def _within(index: Any, size: int) -> Row:
    index = jnp.asarray(index).astype(int)
    valid = (index >= 0) & (index < size)
    return Row(jnp.where(valid, index, 0).astype(jnp.int32), valid)
