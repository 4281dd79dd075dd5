"""The order of data that a window needs."""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np

from svrg_optax._base import checks

Batch = TypeVar("Batch")


def replay(
    batches: Iterable[Batch], window: int, *, drop_remainder: bool = False
) -> Iterator[Batch]:
    """Yields each run of `window` batches twice, as :func:`windowed_svrg` needs them.

    It reads a whole run before it yields the first batch, and holds one run at a time.

    Args:
        batches: Any iterable. It is read once, and need not end.
        window: The optimizer's `window`.
        drop_remainder: Leaves out a last run that is too short. By default that is a `ValueError`.

    Examples:
        >>> import svrg_optax as svrg
        >>> "".join(svrg.replay("abcde", window=2, drop_remainder=True))
        'ababcdcd'
    """
    checks.positive_integer("window", window)
    return _twice(iter(batches), int(window), drop_remainder)


def _twice(batches: Iterator[Batch], window: int, drop_remainder: bool) -> Iterator[Batch]:
    while len(run := _read(batches, window)) == window:
        yield from run
        yield from run
        del run
    if run and not drop_remainder:
        raise ValueError(
            f"The last run has {len(run)} of `window={window}` batches, so the optimizer would "
            "fall out of step with the data. Pass `drop_remainder=True`, choose a window that "
            "divides the batches, or chain the epochs into one iterable."
        )


def _read(batches: Iterator[Batch], window: int) -> list[Batch]:
    run = list(itertools.islice(batches, 1))
    first = jax.tree.leaves(run)  # Held, so that no other array takes the identity of one.
    contents = _contents(first)
    run += itertools.islice(batches, (window - 1) * len(run))
    if _contents(jax.tree.leaves(run[:1])) != contents:
        raise ValueError(
            "The loader overwrote a batch with a later one, and `replay` must hold a whole window. "
            "Give it copies: `(jax.tree.map(np.array, batch) for batch in loader)`."
        )
    return run


def _contents(leaves: list[Any]) -> list[Any]:
    arrays = (leaf for leaf in leaves if isinstance(leaf, np.ndarray | jax.Array))
    return [x.tobytes() if isinstance(x, np.ndarray) else id(x) for x in arrays]
