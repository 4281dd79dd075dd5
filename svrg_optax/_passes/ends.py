"""Finds where a pass over the user's batches ends, so that it neither hangs nor stops short."""

import itertools
import operator
import warnings
from collections.abc import Iterator
from typing import Any

from svrg_optax._base import checks, compat

# A loader's `len` is often short by a last batch for each worker. This many more are held and used.
_MOST_EXTRA = 8
# A stream with no `len` draws a warning after this many batches, 20 epochs of ImageNet at 256.
_SUSPICIOUS = 100_000

_REMEDY = (
    "Pass one epoch, as with `itertools.islice(batches, steps)`, or use `windowed_svrg`, which "
    "needs no pass over the data."
)


def declared_length(batches: Any) -> int | None:
    """The `len` of `batches`, if they have one. Raises if they are known to have no end."""
    if _is_endless(batches):
        raise ValueError(f"`batches` has no end, as after `repeat()` or `cycle`. {_REMEDY}")
    try:
        return len(batches)
    except (TypeError, NotImplementedError):
        return None


def one_epoch(batches: Any, hold: Any) -> Iterator[Any]:
    """Yields all batches, or `len(batches)` of them if the iterator does not stop.

    `hold(batch, position)` makes a batch safe to keep while the loader goes on.
    """
    length, stream = declared_length(batches), iter(batches)
    numbered = (hold(batch, position) for position, batch in enumerate(stream))
    if not length:
        yield from itertools.islice(numbered, _SUSPICIOUS)
        for batch in itertools.islice(numbered, 1):
            _warn(f"`batches` has given {_SUSPICIOUS:,} batches, and may have no end. {_REMEDY}")
            yield batch
        yield from numbered
        return

    yield from itertools.islice(numbered, length)
    extra = list(itertools.islice(numbered, _MOST_EXTRA))
    # Reading whole epochs leaves a loader that keeps its place at the start of one.
    probed = (_MOST_EXTRA // length + 1) * length
    beyond = len(extra) + sum(1 for _ in itertools.islice(stream, probed - len(extra)))
    if beyond == len(extra):
        yield from extra
    elif beyond < probed:
        raise ValueError(
            f"`batches` has a `len` of {length}, but gave {length + beyond} batches. Correct its "
            "`__len__`, or pass `(batch for batch in batches)`, which is read to its end."
        )
    else:
        _warn(
            f"`batches` has a `len` of {length}, but had not stopped after {length + probed} "
            f"batches, so the first {length} were used. If it does end, pass `(batch for batch in "
            "batches)` to use them all. If it does not end, the extra reading was wasted. "
            f"{_REMEDY}"
        )


def _is_endless(batches: Any) -> bool:
    if isinstance(batches, itertools.repeat):
        return operator.length_hint(batches, -1) < 0
    try:
        return len(batches) > checks.LONGEST_BELIEVABLE
    except OverflowError:
        return True
    except (TypeError, NotImplementedError) as error:
        if "infinite" in str(error):  # As `tf.data` says.
            return True
    return isinstance(batches, itertools.cycle | itertools.count) or _is_endless_grain(batches)


def _is_endless_grain(stage: Any) -> bool:
    """A stage of Grain's with no `len` is endless if it repeats, or if all that it reads is.

    Grain's loaders and iterators have no public way to say so. Should these private fields go, the
    warning about a long stream is what remains.
    """
    name = type(stage).__name__
    if not type(stage).__module__.startswith("grain.") or "Limit" in name:
        return False
    if "Repeat" in name and getattr(stage, "_num_epochs", 0) is None:
        return True
    sources = [*getattr(stage, "_parents", ())]
    sources += [vars(stage)[x] for x in ("_sampler", "_map_parent") if x in vars(stage)]
    return bool(sources) and all(map(_is_endless, sources))


def _warn(message: str) -> None:
    warnings.warn(message, UserWarning, stacklevel=2, **compat.AT_THE_CALLER)
