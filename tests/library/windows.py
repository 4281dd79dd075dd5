"""`windowed_svrg` in NumPy, and a loop for each side."""

import jax
import numpy as np
import optax

import svrg_optax as svrg
from tests.library import oracles, tables

WINDOW, ALPHA = 3, 0.6
PARAMS, BATCHES = oracles.problem(2 * WINDOW * (8,))
SGD = optax.sgd(0.05, 0.9)
# JAX wraps an error from inside `jit` in one of these, by whether the step has run before.
FROM_JIT = (jax.errors.JaxRuntimeError, ValueError)


def expected_run(base=SGD, params=PARAMS, batches=BATCHES, alpha=ALPHA, levels=None, **keywords):
    """α-SVRG with a snapshot for each window, and a base optimizer that knows nothing of it."""
    base = optax.with_extra_args_support(base)
    state, update = base.init(params), jax.jit(base.update)
    for start in range(0, len(batches), WINDOW):
        run = batches[start : start + WINDOW]
        rows = [oracles.gradient(params, batch) for batch in run]
        rows = jax.tree.map(lambda h: tables.rounded(h, levels), rows)
        mean = jax.tree.map(lambda *h: np.mean(h, axis=0), *rows)
        for step, (batch, row) in enumerate(zip(run, rows, strict=True), start):
            correct = oracles.Fixed(alpha(step) if callable(alpha) else alpha)
            grads = correct(oracles.gradient(params, batch), row, mean)
            grads = jax.tree.map(lambda g, p: g.astype(p.dtype), grads, params)
            updates, state = update(grads, state, params, **keywords)
            params = optax.apply_updates(params, updates)
    return params


def tx(base=SGD, alpha=ALPHA, **options):
    return svrg.windowed_svrg(base, alpha, WINDOW, **options)


def calls(batches=BATCHES):
    return list(svrg.replay(batches, WINDOW))


def dropped(batch, step):
    """The batch with dropout on its inputs, by a key that is made from `step`."""
    key = jax.random.fold_in(jax.random.key(0), step)
    return batch | {"x": batch["x"] * jax.random.bernoulli(key, 0.7, batch["x"].shape)}


def make_step(tx, **keywords):
    """A step that knows nothing of the library."""

    def step(params, state, batch):
        updates, state = tx.update(oracles.grad_fn(batch)(params), state, params, **keywords)
        return optax.apply_updates(params, updates), state

    return step


def run(tx, batches=None, params=PARAMS, state=None, wrap=jax.jit, **keywords):
    state, step = tx.init(params) if state is None else state, wrap(make_step(tx, **keywords))
    for batch in calls() if batches is None else batches:
        params, state = jax.block_until_ready(step(params, state, batch))
    return params, state
