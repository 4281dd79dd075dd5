"""The order of data that a window needs."""

import copy
import dataclasses
import itertools
from collections.abc import Iterable, Iterator
from typing import Any, TypeVar

import jax

from svrg_optax._base import checks

Batch = TypeVar("Batch")


def replay(
    batches: Iterable[Batch], window: int, *, drop_remainder: bool = False
) -> Iterator[Batch]:
    """Yields each group of `window` batches backwards, then forwards, for :func:`windowed_svrg`.

    The optimizer records on the way back, and trains on the way forward, in the loader's order.
    Each visit gets its own copy of the batch, so the loader may reuse its buffers, and the loop may
    edit or donate what it gets. It reads a whole window ahead, and holds one window at a time.

    The result can be read again in each epoch if `batches` can, and has a `len` if `batches` has
    one.

    Args:
        batches: Any iterable. It need not end.
        window: The optimizer's `window`.
        drop_remainder: Leaves out a last window that is too short.

    Raises:
        ValueError: If the last window is too short, or with `drop_remainder` if it is the only one.
            It is raised at once if `batches` has a `len`, and otherwise when that window is
            reached.

    Examples:
        >>> import svrg_optax as svrg
        >>> "".join(svrg.replay("abcdefg", window=3, drop_remainder=True))
        'cbaabcfeddef'
    """
    checks.positive_integer("window", window)
    if not isinstance(batches, Iterable) and not hasattr(batches, "__getitem__"):
        raise TypeError(f"`batches` is not iterable: `replay` got {type(batches).__name__}.")
    if (length := _known_length(batches)) is None:
        return _Replay(batches, int(window), drop_remainder)
    _check_length(length, int(window), drop_remainder)
    return _SizedReplay(batches, int(window), drop_remainder)


class _Replay(Iterator[Any]):
    def __init__(self, batches: Any, window: int, drop_remainder: bool) -> None:
        self._batches, self._window, self._drop_remainder = batches, window, drop_remainder
        self._under_way: Iterator[Any] | None = None  # The walk that `next` advances.

    def __iter__(self) -> Iterator[Any]:
        """Like the loader, it goes on where it stopped if that is an iterator, or else restarts."""
        return self if isinstance(self._batches, Iterator) else self._walk()

    def __next__(self) -> Any:
        self._under_way = self._under_way or self._walk()
        try:
            return next(self._under_way)
        except StopIteration:
            self._under_way = None  # Some loaders are iterators that rewind for the next epoch.
            raise

    def _walk(self) -> Iterator[Any]:
        copies, count = map(_copied, self._batches), 0
        while len(run := list(itertools.islice(copies, self._window))) == self._window:
            count += self._window
            yield from map(_copied, reversed(run))
            yield from run
            del run  # Frees this run before the next is read.
        _check_length(count + len(run), self._window, self._drop_remainder)


class _SizedReplay(_Replay):
    def __len__(self) -> int:
        return 2 * self._window * (len(self._batches) // self._window)


def _known_length(batches: Any) -> int | None:
    try:
        length = len(batches)
    except (TypeError, NotImplementedError, OverflowError):
        return None
    return length if length <= checks.LONGEST_BELIEVABLE else None


def _check_length(length: int, window: int, drop_remainder: bool) -> None:
    if 0 < length < window:
        raise ValueError(
            f"`replay` got {length} batches, fewer than `window={window}`, so nothing would be "
            "trained on. Choose a shorter window, or chain the epochs into one iterable."
        )
    if length % window and not drop_remainder:
        raise ValueError(
            f"`replay` got {length} batches, so its last window has {length % window} of "
            f"`window={window}` batches. Pass `drop_remainder=True`, choose a window that divides "
            "the batches, or chain the epochs into one iterable."
        )


def _copied(node: Any) -> Any:
    """A copy that shares no array or container with `node`. A tree's static parts are shared."""
    if isinstance(node, jax.Array):
        new = node.copy()
        # On a CPU, `node` may be a view of the loader's buffer, so the copy must be done before
        # the loader goes on.
        on_a_cpu = not checks.is_traced(new) and next(iter(new.devices())).platform == "cpu"
        return new.block_until_ready() if on_a_cpu else new
    if isinstance(node, dict):  # JAX would sort its keys.
        mapping = copy.copy(node)
        for key, value in node.items():
            mapping[key] = _copied(value)
        return mapping
    if not jax.tree_util.all_leaves([node]):
        return jax.tree.map(_copied, node, is_leaf=lambda child: child is not node)
    if dataclasses.is_dataclass(node) and not isinstance(node, type):
        record = copy.copy(node)
        for field in dataclasses.fields(node):
            object.__setattr__(record, field.name, _copied(getattr(node, field.name)))
        return record
    if type(node).__module__ == "torch" and hasattr(node, "clone"):
        return node.clone()  # `deepcopy` would copy the whole data set that a slice is a view of.
    try:
        return copy.deepcopy(node)
    except TypeError as error:
        raise TypeError(
            f"`replay` copies each batch, and cannot copy the {type(node).__name__} in one. "
            "Leave it out of the batches, or convert it to an array."
        ) from error
