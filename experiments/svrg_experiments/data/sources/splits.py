"""Chooses the training and the validation split by their names, for every kind of source."""

import functools
import re
from collections.abc import Callable, Collection
from typing import NamedTuple

from svrg_experiments.data.sources.source import NONE, Request
from svrg_experiments.data.sources.tree import some
from svrg_experiments.errors import UsageError

UNNAMED = "unnamed"  # The split of the examples that are given none. It is for training.

# Hugging Face's words and a few more. As in `trainval` and `testset`, some may be joined.
_WORD = re.compile(
    "(?P<train>training|train|trn)?"
    "(?P<val>validation|valid|val|dev|evaluation|eval|holdout|heldout)?"
    "(?P<test>testing|test|tst)?(?:data|sets?|split|images?|imgs?)*"
)


class Name(NamedTuple):
    roles: tuple[str, ...]  # Of train, val and test, in that order.
    other_words: tuple[str, ...]


def spelt(name: str) -> str:
    """In lower case, with its words still apart: `PublicTest` as `public_test`."""
    return re.sub("(?<=[a-z])(?=[A-Z])", "_", name).lower()


@functools.lru_cache(maxsize=4096)
def parsed(name: str) -> Name:
    words = re.findall(r"[^\W\d_]+", spelt(name))
    found = {word: match for word in words if (match := _WORD.fullmatch(word))}
    roles = tuple(role for role in _WORD.groupindex if any(x[role] for x in found.values()))
    return Name(roles, tuple(word for word in words if word not in found))


def role(name: str) -> str | None:
    return "train" if name == UNNAMED else next(iter(parsed(name).roles), None)


def named(request: Request) -> set[str]:
    """The splits that the user has named, in lower case."""
    given = filter(None, (request.train_split, request.val_split))
    return {x for text in given for x in (text.lower(), *text.lower().split("+"))} - {NONE}


def choose(
    names: Collection[str], request: Request, notes: list[str], is_labelled: Callable[[str], bool]
) -> tuple[list[str], list[str]]:
    """The splits to train on, and those to validate on. If there are none, some is held out."""

    def refusal(cause: str, flags: str) -> UsageError:
        return UsageError(f"{cause}. Pass {flags}, from {some([*names], 9)} in: {request.data}")

    def given(text: str | None, flag: str) -> list[str]:
        known = {x: name for name in names for x in (spelt(name), name.lower(), name)}
        parts = [] if text in (None, NONE) else [text] if text in known else f"{text}".split("+")
        found = [known.get(part) or known.get(spelt(part), "") for part in parts]
        if not all(name and is_labelled(name) for name in found):
            raise refusal(f"There is no split {text} with labels", f"another {flag}")
        return found

    def sole(wanted: str, flag: str) -> list[str]:
        found = [name for name in names if role(name) == wanted and name not in train + val]
        if len(labelled := list(filter(is_labelled, found))) > 1:
            raise refusal(f"The splits are in doubt: {some(labelled)} are alike", flag)
        if unlabelled := [name for name in found if name not in (*labelled, UNNAMED)]:
            notes.append(f"These splits have no labels, and are not used: {some(unlabelled)}.")
        return labelled

    train, val = (
        given(request.train_split, "--train-split"),
        given(request.val_split, "--val-split"),
    )
    train = train or sole("train", "--train-split") or ([*names] if len(names) == 1 else [])
    if not train:
        raise refusal("There is no training split with labels", "--train-split")
    if not request.val_split:
        val = sole("val", "--val-split") or sole("test", "--val-split")
        if val and any(role(val[0]) in parsed(name).roles[1:] for name in train):
            raise refusal(f"By its name, {train[0]} holds the images of {val[0]}", "--val-split")
    if set(train) & set(val):
        raise refusal(f"{some(val)} cannot serve for training and validation", "two splits")
    if val and len(names) > 2:
        notes.append(
            f"Training is on the split {'+'.join(train)}, and validation on {'+'.join(val)}."
        )
    return train, val
