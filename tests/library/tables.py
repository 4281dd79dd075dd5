"""The SAGA transformations in NumPy, and a loop for each side."""

import jax
import numpy as np
import optax

import svrg_optax as svrg
from tests.library import oracles

ORDER = (0, 1, 2, 2, 0, 1, 1, 2, 0, 0, 2, 1)


def rounded(x, levels):
    """To whole multiples of a scale for each column, or of one scale for a vector."""
    if levels is None:
        return x
    scale = np.abs(x).max(axis=tuple(range(x.ndim - (x.ndim > 1))), keepdims=True) / levels
    return np.round(x / np.where(scale == 0, 1, scale)) * scale


class Fixed:
    memory = 0

    def __init__(self, alpha, num_batches=3, levels=None):
        self.alpha, self.size, self.levels, self.rows = alpha, num_batches, levels, {}

    def coefficient(self, name, centred, v):
        return self.alpha

    def __call__(self, g, index):
        result, new = {}, {}
        for k in g:
            mean = sum(row[k] for row in self.rows.values()) / self.size
            h = self.rows[index][k] if index in self.rows else 0
            result[k] = g[k] - self.coefficient(k, g[k] - mean, h - mean) * (h - mean)
            keep = self.memory * (index in self.rows)
            new[k] = rounded(keep * h + (1 - keep) * g[k], self.levels)
        self.rows[index] = new
        return result


class Adaptive(Fixed):
    memory = 0.6

    def __init__(self, decay, **options):
        super().__init__(None, **options)
        self.decay, self.averages = decay, {}

    def coefficient(self, name, centred, v):
        if len(self.rows) < self.size:
            return 0
        old = self.averages.get(name, np.zeros(2))
        new = np.real([np.vdot(v, centred), np.vdot(v, v)])
        self.averages[name] = self.decay * old + (1 - self.decay) * new
        return np.clip(old[0] / old[1], 0, 1) if old[1] else 0


class Method(oracles.Method):
    def tx(self, num_batches=3, **options):
        return self.factory(num_batches=num_batches, **self.hyperparams, **options)

    def oracle(self, **options):
        return self.oracle_class(**self.hyperparams, **options)


METHODS = {
    "alpha_saga": Method(svrg.alpha_saga, {"alpha": 0.6}, Fixed),
    "adaptive_saga": Method(svrg.adaptive_saga, {"decay": 0.8}, Adaptive),
}


def expected_run(oracle, base, params, batches, order=ORDER, **keywords):
    base = optax.with_extra_args_support(base)
    state, update = base.init(params), jax.jit(base.update)
    for index in order:
        grads = oracle(oracles.gradient(params, batches[index]), index)
        grads = jax.tree.map(lambda g, p: g.astype(p.dtype), grads, params)
        updates, state = update(grads, state, params, **keywords)
        params = optax.apply_updates(params, updates)
    return params


def make_step(tx, **keywords):
    def step(params, state, batch, index):
        grads = oracles.grad_fn(batch)(params)
        updates, state = tx.update(grads, state, params, batch_index=index, **keywords)
        return optax.apply_updates(params, updates), state

    return step


def run(tx, params, batches, order=ORDER, state=None, **keywords):
    state, step = tx.init(params) if state is None else state, jax.jit(make_step(tx, **keywords))
    for index in order:
        params, state = step(params, state, batches[index], index)
    return params, state
