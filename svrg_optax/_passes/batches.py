"""Reads the user's stream of batches."""

import itertools
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
from jax.experimental.sparse import JAXSparse

from svrg_optax._base import checks, conversion
from svrg_optax._passes import ends, mistakes

NO_BATCHES = (
    "`batches` held no examples, or none with a weight above 0. A generator is spent after one "
    "pass: make a new one for each call and for each argument, or pass a list."
)

_NO_LENGTH = (
    "That length is the batch's weight. For any other layout pass `weight_fn`, a function from a "
    "batch to the count that its loss is a mean over. Pass values that all batches share through "
    "`*args`."
)


class Batch(NamedTuple):
    data: Any
    position: Any  # In the stream, from 0. A stack has one for each of its batches.


def check_is_a_stream(batches: Any) -> None:
    if isinstance(batches, Mapping) or not (
        isinstance(batches, Iterable) or hasattr(batches, "__getitem__")
    ):
        raise TypeError(
            f"`batches` must be an iterable of batches, got {type(batches).__name__}. "
            f"Put a single batch in a list. {mistakes.IF_STACKED}"
        )


def read(batches: Iterable[Any], *, by_length: bool, for_pmap: bool = False) -> Iterator[Batch]:
    """Yields checked batches. If they are weighted `by_length`, empty ones are left out."""
    check_is_a_stream(batches)
    mistakes.check_not_one_batch(batches)
    seen: dict[tuple[int, ...], str] = {}
    checked = None  # The shapes of the last batch that passed.
    name = "batch {} in `batches`".format
    # A copy, because dispatch is asynchronous and a loader may refill its buffer.
    hold = lambda data, position: conversion.as_arrays(data, name(position), copy=True)
    for position, data in enumerate(ends.one_epoch(batches, hold)):
        shapes = [getattr(leaf, "shape", ()) for leaf in jax.tree.leaves(data)]
        if by_length and shapes != checked:
            if not length(data, name(position)):
                continue
            if (axes := mistakes.leading_axes(data)) not in seen:
                seen[axes] = mistakes.described(data)
            checked = shapes
        yield Batch(data, position)
    mistakes.check_examples_on_axis_0(seen, for_pmap=for_pmap)


def length(data: Any, name: str = "the batch") -> int:
    """The length of axis 0. That of a sparse matrix is its rows, and not its non-zeros."""
    return checks.leading_length(name, data, _NO_LENGTH, is_leaf=_is_sparse)


def has_sparse(data: Any) -> bool:
    return any(map(_is_sparse, jax.tree.leaves(data, is_leaf=_is_sparse)))


def peek(stream: Iterator[Batch]) -> tuple[Batch | None, Iterator[Batch]]:
    """Returns the first batch and the whole stream.

    An error stays in the stream, to be raised where other processes hear of it.
    """
    try:
        first = next(stream, None)
    except Exception as error:
        return None, _failing(error)
    return first, stream if first is None else itertools.chain([first], stream)


def _failing(error: Exception) -> Iterator[Batch]:
    yield from ()
    raise error


def _is_sparse(node: Any) -> bool:
    return isinstance(node, JAXSparse)
