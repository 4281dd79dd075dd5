"""Trains a task through `svrg.train_epoch`, with the chain that the command would build."""

import dataclasses
import functools
import math
import time
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import optax

import svrg_optax as svrg
from examples.task import Task
from svrg_experiments import models
from svrg_experiments.runs.folder import Row
from svrg_experiments.settings import Settings
from svrg_experiments.studies.runner import Outcome
from svrg_experiments.training.methods import METHODS
from svrg_experiments.training.step import chain

# The settings that this loop follows, and the values of those that it does not.
_SETTINGS = {
    *("model", "data", "train_examples", "val_examples", "batch_size", "epochs", "seed"),
    *("method", "alpha0", "schedule", "window", "cached", "cache_dtype", "eval_every"),
    *("optimizer", "learning_rate", "rate_schedule", "final_rate", "warmup_epochs"),
    *("weight_decay", "momentum", "beta2", "epsilon", "nesterov", "clip_norm"),
}
_CHOICES = {
    "method": ("optimal", "exact_mars", "early"),
    "schedule": ("early",),
    "rate_schedule": ("plateau",),
}

_jit = functools.cache(jax.jit)


def _decayed(params: Any, **options: Any) -> Any:
    """Also a table of token embeddings, as is usual for a language model."""
    also = lambda path, decayed: decayed or path[-1].key == "embedding"
    return jax.tree.map_with_path(also, models.decay_mask(params, **options))


def _in_order(tx: Any, order: Any) -> optax.GradientTransformationExtraArgs:
    """Tells SAGA, which is first in `tx`, the batch of each step."""

    def update(grads: Any, state: Any, params: Any = None, **keywords: Any) -> Any:
        return tx.update(grads, state, params, batch_index=order(state[0].count), **keywords)

    return optax.GradientTransformationExtraArgs(tx.init, update)


@functools.lru_cache(maxsize=4)
def _compiled(loss: Any, settings: Settings, steps: int) -> tuple[Any, Any]:
    tx = chain(settings, steps, decay_mask=_decayed)
    if METHODS[settings.method].table:
        tx = _in_order(tx, svrg.batch_order(steps, settings.epochs, seed=settings.seed))
    dtype = settings.cache_dtype
    return jax.jit(tx.init), svrg.train_epoch(loss, tx, stacked=False, cached=True, dtype=dtype)


def _check(settings: Settings) -> None:
    changed = settings.changes()
    refused = [f"`{name}`" for name in changed if name not in _SETTINGS]
    refused += [f"`{changed[name]}`" for name in _CHOICES if changed.get(name) in _CHOICES[name]]
    if refused:
        raise ValueError(f"This loop cannot run {' or '.join(refused)}. The command's trainer can.")


def epochs(task: Task, settings: Settings) -> Iterator[Any]:
    """Yields the parameters after each epoch.

    The batch size must divide the examples. SVRG always caches.
    """
    _check(settings)
    method, size, count = METHODS[settings.method], settings.batch_size, len(task.train[0])
    steps = count // size
    # Only a table's program depends on the seed, so the other methods share one.
    shared = settings if method.table else dataclasses.replace(settings, seed=0)
    init, train_on = _compiled(task.loss, shared, steps)
    params = _jit(task.init)(jax.random.key(settings.seed))
    opt_state, rng = init(params), np.random.default_rng(settings.seed)
    window = settings.window or steps
    for epoch in range(settings.epochs):
        if method.table:
            order = [x for _, x in svrg.fixed_batches(count, size, epoch=epoch, seed=settings.seed)]
        else:
            order = list(rng.permutation(count).reshape(-1, size))
        batches = [tuple(array[examples] for array in task.train) for examples in order]
        for first in range(0, steps, window):
            visited = method.visits * batches[first : first + window]
            params, opt_state, _ = train_on(params, opt_state, visited)
        yield params


def train(task: Task, settings: Settings) -> Outcome:
    method = METHODS[settings.method]
    cost = len(task.train[0]) * (method.visits + method.snapshots)
    rows: list[Row] = []
    start = time.perf_counter()
    for epoch, params in enumerate(epochs(task, settings), 1):
        jax.block_until_ready(params)
        seconds = time.perf_counter() - start
        rows.append({"epoch": epoch, "gradient_evaluations": epoch * cost, "seconds": seconds})

    scores = {"train_loss": _jit(task.loss)(params, task.train)}
    scores |= _jit(task.scores)(params, task.val)
    if not all(map(math.isfinite, scores.values())):
        return Outcome(rows, diverged=True)
    rows[-1] |= {name: float(value) for name, value in scores.items()}
    return Outcome(rows, diverged=False)
