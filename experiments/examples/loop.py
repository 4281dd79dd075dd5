"""Trains a task with the chain that the command would build from the same settings."""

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
from svrg_experiments.training.plan import Plan
from svrg_experiments.training.snapshots import Passes, Snapshots
from svrg_experiments.training.step import State, chain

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
_cached_full_grad = functools.cache(svrg.cached_full_grad)


def _decayed(params: Any, **options: Any) -> Any:
    """Also a table of token embeddings, as is usual for a language model."""
    also = lambda path, decayed: decayed or path[-1].key == "embedding"
    return jax.tree.map_with_path(also, models.decay_mask(params, **options))


@functools.lru_cache(maxsize=4)
def _compiled(loss: Any, settings: Settings, steps: int) -> tuple[Any, Any]:
    method = METHODS[settings.method]
    if settings.window and method.alpha:
        base = dataclasses.replace(settings, method="baseline")
        inner, alpha = chain(base, steps, None, _decayed), method.alpha(settings, steps)
        tx = svrg.windowed_svrg(
            inner, alpha, min(settings.window, steps), dtype=settings.cache_dtype
        )
    else:
        tx = chain(settings, steps, decay_mask=_decayed)

    def step(params: Any, state: Any, batch: Any, keywords: dict[str, Any]) -> tuple[Any, Any]:
        keywords = keywords or {"snapshot_grad_fn": lambda p: jax.grad(loss)(p, batch)}
        updates, state = tx.update(jax.grad(loss)(params, batch), state, params, **keywords)
        return optax.apply_updates(params, updates), state

    return jax.jit(tx.init), jax.jit(step, donate_argnums=(0, 1))


@dataclasses.dataclass(frozen=True)
class _Passes(Passes):
    cached_full_grad: Any
    batches: list[Any]
    rows: list[int]

    def cached(self, params: Any, stats: Any, indices: range) -> tuple[Any, list[Any]]:
        return self.cached_full_grad(params, [self.batches[index] for index in indices])

    def row(self, index: int) -> int:
        return self.rows[index]


def _check(settings: Settings) -> None:
    changed = settings.changes()
    refused = [f"`{name}`" for name in changed if name not in _SETTINGS]
    refused += [f"`{changed[name]}`" for name in _CHOICES if changed.get(name) in _CHOICES[name]]
    if settings.window and settings.method == "adaptive":
        refused.append("`adaptive` with a `window`")
    if refused:
        raise ValueError(f"This loop cannot run {' or '.join(refused)}. The command's trainer can.")


def epochs(task: Task, settings: Settings) -> Iterator[Any]:
    """Yields the parameters after each epoch. The next epoch donates them.

    The batch size must divide the examples, and a window the batches. SVRG always caches.
    """
    _check(settings)
    method, size, count = METHODS[settings.method], settings.batch_size, len(task.train[0])
    init, step = _compiled(task.loss, dataclasses.replace(settings, seed=0), count // size)
    params = _jit(task.init)(jax.random.key(settings.seed))
    state, rng = State(params, {}, init(params), {}), np.random.default_rng(settings.seed)
    cached_full_grad = _cached_full_grad(task.loss, dtype=settings.cache_dtype)
    wrapped = method.snapshots and settings.window  # `windowed_svrg` takes its own snapshots.
    between_steps = "baseline" if wrapped else settings.method
    plan = Plan(dataclasses.replace(settings, method=between_steps, cached=True), count)
    for epoch in range(settings.epochs):
        if method.table:
            order = svrg.fixed_batches(count, size, epoch=epoch, seed=settings.seed)
        else:
            order = list(enumerate(rng.permutation(count).reshape(-1, size)))
        batches = [tuple(array[examples] for array in task.train) for _, examples in order]
        passes = _Passes(cached_full_grad, batches, [row for row, _ in order])
        snapshots, indices = Snapshots(plan, epoch, passes, stats={}), range(len(batches))
        runs = map(plan.window_of, indices[:: plan.window])
        visits = (index for run in runs for index in method.visits * list(run))
        for index in svrg.replay(indices, plan.window) if wrapped else visits:
            state, keywords = snapshots.before_step(state, index)
            params, opt_state = step(state.params, state.opt_state, batches[index], keywords)
            state = state._replace(params=params, opt_state=opt_state)
        yield state.params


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
