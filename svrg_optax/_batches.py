"""Reads the user's stream of batches, and differentiates the user's loss on one."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from svrg_optax import _checks

LossFn = Callable[..., Any]

NO_BATCHES = (
    "`batches` held no examples. A generator is spent after one pass: "
    "make a new one for each call, or pass a list."
)


class Batch(NamedTuple):
    data: Any
    size: int
    position: int  # In the stream, from 0.


def read(batches: Iterable[Any]) -> Iterator[Batch]:
    """Yields the batches that hold any example, checked and counted."""
    if isinstance(batches, Mapping) or not (
        isinstance(batches, Iterable) or hasattr(batches, "__getitem__")
    ):
        raise TypeError(
            f"`batches` must be an iterable of batches, got {type(batches).__name__}. "
            "Put a single batch in a list."
        )
    for position, data in enumerate(batches):
        size = _checks.leading_length(
            f"batch {position} in `batches`",
            data,
            "That axis counts the examples: pass anything else through `*args`.",
        )
        if size:
            # Dispatch is asynchronous, and a loader may refill its buffer for the next batch.
            data = jax.tree.map(lambda x: x if isinstance(x, jax.Array) else np.array(x), data)
            yield Batch(data, size, position)


def peek(stream: Iterator[Batch]) -> tuple[Batch | None, Iterator[Batch]]:
    first = next(stream, None)
    return first, stream if first is None else itertools.chain([first], stream)


def value_and_grad(loss_fn: LossFn, has_aux: bool) -> Callable[..., Any]:
    """Returns `f(params, data, args, key, position) -> (loss, gradient)`, without the aux."""
    if not callable(loss_fn):
        raise TypeError(f"`loss_fn` must be a function of (params, batch), got {loss_fn!r}.")

    def loss(params: Any, data: Any, args: tuple[Any, ...], key: Any, position: Any) -> jax.Array:
        keywords = {} if key is None else {"key": jax.random.fold_in(key, position)}
        result = loss_fn(params, data, *args, **keywords)
        if has_aux != isinstance(result, tuple | list):
            raise TypeError(
                f"`loss_fn` returned {type(result).__name__} with `has_aux={has_aux}`. "
                "Set `has_aux=True` if and only if it returns `(loss, aux)`."
            )
        return result[0] if has_aux else result

    return jax.value_and_grad(loss)


def gradient_pair(loss_fn: LossFn, has_aux: bool) -> Callable[..., tuple[Any, Any]]:
    """Returns `f(params, snapshot, batch, args, key)`: a batch's gradient at both points."""
    differentiate = value_and_grad(loss_fn, has_aux)

    def pair(params: Any, snapshot: Any, batch: Batch, args: Any, key: Any) -> tuple[Any, Any]:
        grad = lambda point: differentiate(point, batch.data, args, key, batch.position)[1]
        return grad(params), grad(snapshot)

    return pair
