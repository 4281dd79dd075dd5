"""The forms of a table's step that only a TPU or GPU is given, run here on the CPU."""

import jax
import jax.numpy as jnp
import ml_dtypes
import numpy as np
import optax
import pytest

import svrg_optax as svrg
from svrg_optax._base import precision
from tests.library import oracles, tables
from tests.library.oracles import assert_close, assert_identical
from tests.library.platforms import every_platform

SHAPES = {"scalar": (), "vector": (37,), "odd": (5, 7), "heads": (6, 3, 4), "empty": (0, 3)}
FORMATS = [jnp.float32, jnp.bfloat16, jnp.float16, jnp.int8, jnp.int4]


def decoded(state):
    """The rows' values, as `update` reads them: a zero gradient less `row - mean`."""
    tx, zeros = svrg.alpha_saga(1.0, len(state.filled)), optax.tree.zeros_like(state.mean)
    blank = state._replace(count=jnp.int32(1), mean=zeros)
    read = jax.jit(lambda i: tx.update(zeros, blank, batch_index=i)[0])
    return jax.tree.map(lambda *x: -np.float64(x), *map(read, range(len(state.filled))))


@pytest.mark.parametrize("method", tables.METHODS.values(), ids=tables.METHODS)
@pytest.mark.parametrize(("dtype", "levels"), [(None, None), (jnp.int4, 7)], ids=["f32", "int4"])
@every_platform
def test_training_follows_numpy(platform, method, dtype, levels):
    (params, batches), base = oracles.problem(), optax.sgd(0.01, 0.5)
    order = 3 * tables.ORDER  # Long enough for the mean to be summed anew.
    trained, _ = tables.run(optax.chain(method.tx(dtype=dtype), base), params, batches, order)
    oracle = method.oracle(levels=levels)
    assert_close(trained, tables.expected_run(oracle, base, params, batches, order))


@pytest.mark.extra
@pytest.mark.parametrize("dtype", FORMATS, ids=lambda dtype: dtype.__name__)
def test_the_mean_forgets_the_rounding_of_large_early_gradients(platform, dtype, monkeypatch):
    rng, tx = np.random.default_rng(0), svrg.alpha_saga(1.0, 3, dtype=dtype)
    draw = lambda scale: {k: np.float32(scale * rng.normal(size=s)) for k, s in SHAPES.items()}
    state, update = tx.init(draw(1)), jax.jit(tx.update)
    for step in range(6 + 8 * 3):
        _, state = update(draw(1e4 if step < 3 else 1e-2), state, batch_index=step % 3)
    monkeypatch.undo()
    expected = jax.tree.map(lambda rows: rows.mean(axis=0), decoded(state))
    assert_close(state.mean, expected, 2e-8)  # A running mean would be off by about 1e-4.


@pytest.mark.extra
@pytest.mark.parametrize("dtype", [jnp.float32, jnp.bfloat16], ids=["float32", "bfloat16"])
def test_derivatives_pass_through_the_table(platform, dtype):
    """With rows g0, g1 the third update is g2 - a (g0 - g1) / 2."""

    def third(alpha, grads):
        tx = svrg.alpha_saga(alpha, 2, dtype=dtype)
        state = tx.init(grads[0])
        for g, index in zip(grads, (0, 1, 0), strict=True):
            update, state = tx.update(g, state, batch_index=index)
        return update.sum()

    grads = np.float32([[1, 2], [4, 8], [3, 5]])
    for derivative in (jax.jacfwd, jax.grad):
        by_alpha, by_grads = jax.jit(derivative(third, (0, 1)))(0.5, grads)
        assert_close((by_alpha, by_grads), (4.5, np.outer([-0.25, 0.25, 1], [1, 1])))


@pytest.mark.parametrize("dtype", [ml_dtypes.bfloat16, np.float16, ml_dtypes.float8_e5m2])
def test_rounding_without_a_cast_agrees_with_numpy_s_cast(dtype):
    rng, limits = np.random.default_rng(0), ml_dtypes.finfo(dtype)
    edges = np.float64([limits.max, limits.tiny, limits.smallest_subnormal, 1])
    near_edges = np.outer(edges, 1 + np.arange(-2048, 2048) / 4096).ravel()
    spread = rng.normal(size=10_000) * 10 ** rng.uniform(-10, 6, 10_000)
    with np.errstate(over="ignore"):
        values = np.concatenate([near_edges, -near_edges, spread, [0, np.inf]]).astype("f4")
        values = values[(values == 0) | (abs(values) >= np.finfo("f4").tiny)]  # XLA flushes these.
        expected = values.astype(dtype).astype("f4")
    assert_identical(jax.jit(precision.rounded, static_argnums=1)(values, dtype), expected)
