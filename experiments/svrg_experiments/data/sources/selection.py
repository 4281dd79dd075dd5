"""Chooses which rows of a source to use. No choice here depends on a run's seed."""

import math

import numpy as np

from svrg_experiments.data.sources.source import Examples

_LABELS_PER_READ = 1024


def hold_out(examples: Examples, share: float) -> tuple[np.ndarray, np.ndarray]:
    """Training and validation rows, with `share` of each class held out but never all of it."""
    rows = _shuffled(np.arange(len(examples)), seed=0)
    labels = examples.labels(rows)
    ranks, sizes = _rank_in_class(labels), np.bincount(labels)[labels]
    spare = ranks < sizes - 1
    order = np.argsort(np.where(spare, (ranks + 0.5) / sizes, np.inf), kind="stable")
    count = min(max(1, round(share * len(rows))), int(spare.sum()))
    return np.sort(rows[order[count:]]), np.sort(rows[order[:count]])


def balanced_subset(examples: Examples, rows: np.ndarray, count: int, classes: int) -> np.ndarray:
    """`count` of `rows`, dealt from the classes in turn. A larger subset contains a smaller one."""
    rows = _shuffled(rows, seed=1)
    chunks = []
    seen = np.zeros(classes, int)
    # Some sources read a whole record for its label, so stop once every class has enough.
    for start in range(0, len(rows), _LABELS_PER_READ):
        chunks.append(examples.labels(rows[start : start + _LABELS_PER_READ]))
        seen += np.bincount(chunks[-1], minlength=classes)
        if seen.min() >= math.ceil(count / classes):
            break
    order = np.argsort(_rank_in_class(np.concatenate(chunks)), kind="stable")
    return np.sort(rows[order[:count]])


def _shuffled(rows: np.ndarray, seed: int) -> np.ndarray:
    # Unlike Generator, RandomState promises the same stream in every version of NumPy.
    return np.random.RandomState(seed).permutation(rows)


def _rank_in_class(labels: np.ndarray) -> np.ndarray:
    """For each example, how many of its class come before it."""
    order = np.argsort(labels, kind="stable")
    ranks = np.empty(len(labels), int)
    ranks[order] = np.arange(len(labels)) - np.searchsorted(labels[order], labels[order])
    return ranks
