"""A least-squares problem and the transformations, in NumPy and without autodiff."""

import contextlib
import dataclasses
from collections.abc import Callable

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax

import svrg_optax as svrg


def problem(sizes=(8, 8, 8), seed=0, dtype=np.float32):
    rng = np.random.default_rng(seed)
    draw = lambda *shape: rng.normal(size=shape).astype(dtype)
    return {"w": draw(8, 4), "b": draw(4)}, [{"x": draw(n, 8), "y": draw(n, 4)} for n in sizes]


def stacked(batches):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *batches)


def loss(params, batch):
    residual = batch["x"] @ params["w"] + params["b"][None] - batch["y"]
    return jnp.mean(jnp.sum(residual**2, axis=1)) / 2


def grad_fn(batch):
    return lambda params: jax.grad(loss)(params, batch)


def gradient(params, *batches):
    """The gradient of `loss` over all of `batches`, in float64."""
    x, y = (np.concatenate([b[k] for b in batches]).astype(np.float64) for k in "xy")
    residual = x @ np.asarray(params["w"], np.float64) + np.asarray(params["b"], np.float64) - y
    return {"w": x.T @ residual / len(x), "b": residual.mean(0)}


class Fixed:
    def __init__(self, alpha):
        self.alpha = alpha

    def snapshot(self):
        pass

    def __call__(self, g, h, full):
        return {k: g[k] - self.alpha * (h[k] - full[k]) for k in g}


class Adaptive:
    uncentred_steps = 0

    def __init__(self, decay):
        self.decay, self.averages, self.fresh = decay, {}, True

    def snapshot(self):
        self.fresh = True

    def __call__(self, g, h, full):
        result = {}
        for k in g:
            v, old = h[k] - full[k], self.averages.get(k, np.zeros(2))
            alpha = 1 if self.fresh else np.clip(old[0] / old[1], 0, 1)
            result[k] = g[k] - alpha * v
            centre = 0 if self.uncentred_steps > 0 else full[k]
            new = np.real([np.vdot(v, g[k] - centre), np.vdot(v, v)])
            self.averages[k] = self.decay * old + (1 - self.decay) * new
        self.fresh, self.uncentred_steps = False, self.uncentred_steps - 1
        return result


@dataclasses.dataclass
class Method:
    factory: Callable
    hyperparams: dict
    oracle_class: Callable

    def tx(self):
        return self.factory(**self.hyperparams)

    def oracle(self):
        return self.oracle_class(**self.hyperparams)


METHODS = {
    "alpha_svrg": Method(svrg.alpha_svrg, {"alpha": 0.6}, Fixed),
    "adaptive_svrg": Method(svrg.adaptive_svrg, {"decay": 0.8}, Adaptive),
}


def expected_run(oracle, base, params, batches, epochs=2, **keywords):
    """Feeds the oracle's corrected gradients to a base optimizer that knows nothing of SVRG."""
    base = optax.with_extra_args_support(base)
    state, update = base.init(params), jax.jit(base.update)
    for _ in range(epochs):
        snapshot, full = params, gradient(params, *batches)
        oracle.snapshot()
        for batch in batches:
            grads = oracle(gradient(params, batch), gradient(snapshot, batch), full)
            grads = jax.tree.map(lambda g, p: g.astype(p.dtype), grads, params)
            updates, state = update(grads, state, params, **keywords)
            params = optax.apply_updates(params, updates)
    return params


def make_step(tx, **keywords):
    def step(params, state, batch):
        fn = grad_fn(batch)
        updates, state = tx.update(fn(params), state, params, snapshot_grad_fn=fn, **keywords)
        return optax.apply_updates(params, updates), state

    return step


FULL_GRAD = svrg.full_grad(loss)


def run(tx, params, batches, epochs=2, full_grad=FULL_GRAD, **keywords):
    """The training loop of the README."""
    state, step = tx.init(params), jax.jit(make_step(tx, **keywords))
    for _ in range(epochs):
        state = svrg.take_snapshot(state, params, full_grad(params, batches))
        for batch in batches:
            params, state = step(params, state, batch)
    return params, state


@contextlib.contextmanager
def x64(enabled=True):
    before = jax.config.values["jax_enable_x64"]
    jax.config.update("jax_enable_x64", enabled)
    try:
        yield
    finally:
        jax.config.update("jax_enable_x64", before)


def assert_close(actual, expected, tolerance=1e-5):
    actual, expected = jax.tree.map(lambda x: np.asarray(x).astype(complex), (actual, expected))
    chex.assert_trees_all_equal_structs(actual, expected)
    chex.assert_trees_all_equal_shapes(actual, expected)
    chex.assert_tree_all_finite(actual)
    chex.assert_trees_all_close(actual, expected, rtol=tolerance, atol=tolerance)


def assert_identical(actual, expected):
    """Compares bytes, which tell -0.0 from 0.0."""
    chex.assert_trees_all_equal_shapes_and_dtypes(actual, expected)
    bits = lambda x: np.frombuffer(np.asarray(x).tobytes(), np.uint8)
    chex.assert_trees_all_equal(*jax.tree.map(bits, (actual, expected)))
