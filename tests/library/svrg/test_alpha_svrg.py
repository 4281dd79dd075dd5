"""The method's mathematical properties."""

import hypothesis
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import strategies as st

import svrg_optax as svrg
from tests import tpu_products
from tests.library import oracles
from tests.library.oracles import assert_close, assert_identical


@pytest.mark.parametrize("alpha", [0.0, lambda step: jnp.zeros(())], ids=["number", "schedule"])
@pytest.mark.parametrize("base", [optax.adamw(0.01), optax.sgd(0.01, 0.9)], ids=["adamw", "sgd"])
def test_alpha_zero_is_the_base_optimizer(alpha, base):
    params, batches = oracles.problem()
    actual, _ = oracles.run(optax.chain(svrg.alpha_svrg(alpha), base), params, batches)
    state, step = base.init(params), jax.jit(oracles.make_step(base))
    for batch in 2 * batches:
        params, state = step(params, state, batch)
    assert_identical(actual, params)


def test_snapshot_gradient_runs_only_while_alpha_is_not_zero():
    tx, calls = svrg.alpha_svrg(lambda step: jnp.where(step == 1, 0.5, 0)), []
    params = jnp.ones(2)

    def fn(p):
        jax.debug.callback(lambda: calls.append(1))
        return p

    step = jax.jit(lambda state: tx.update(params, state, snapshot_grad_fn=fn)[1])
    state, seen = svrg.take_snapshot(tx.init(params), params, params), []
    for _ in range(3):
        state = step(state)
        jax.effects_barrier()
        seen.append((len(calls), float(svrg.applied_coefficient(state))))
    assert seen == [(0, 0), (1, 0.5), (1, 0)]


@pytest.mark.parametrize("alpha", [-0.5, 0.3, 1.0, 2.5])
def test_unbiased_over_a_ragged_epoch(alpha):
    snapshot, batches = oracles.problem((8, 8, 3))
    params, _ = oracles.problem(seed=1)
    tx = svrg.alpha_svrg(alpha)
    state = svrg.take_snapshot(tx.init(params), snapshot, oracles.FULL_GRAD(snapshot, batches))
    fns = [oracles.grad_fn(batch) for batch in batches]
    updates = [tx.update(fn(params), state, snapshot_grad_fn=fn)[0] for fn in fns]
    mean = jax.tree.map(lambda *u: np.average(u, axis=0, weights=(8, 8, 3)), *updates)
    assert_close(mean, oracles.gradient(params, *batches))


@pytest.mark.usefixtures("x64")
def test_ridge_regression_converges_linearly_where_sgd_stalls():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(20, 5, 4)), rng.normal(size=(20, 5))
    flat = x.reshape(100, 4)
    solution = np.linalg.solve(flat.T @ flat / 100 + 0.1 * np.eye(4), flat.T @ y.ravel() / 100)
    loss = lambda w, b: jnp.mean((b[0] @ w - b[1]) ** 2) / 2 + 0.05 * w @ w
    full_grad = svrg.full_grad(loss)

    def errors(alpha):
        tx = optax.chain(svrg.alpha_svrg(alpha), optax.sgd(0.03))

        def step(carry, batch):
            fn = lambda w: jax.grad(loss)(w, batch)
            updates, state = tx.update(fn(carry[0]), carry[1], snapshot_grad_fn=fn)
            return (carry[0] + updates, state), None

        w = jnp.ones(4)
        state = tx.init(w)
        for _ in range(40):
            state = svrg.take_snapshot(state, w, full_grad(w, zip(x, y, strict=True)))
            (w, state), _ = jax.lax.scan(step, (w, state), (x, y))
            yield np.linalg.norm(w - solution)

    reduced, plain = np.array(list(errors(1.0))), np.array(list(errors(0.0)))
    assert (reduced[1:] < 0.7 * reduced[:-1]).all()
    assert reduced[-1] < 1e-8
    assert plain[-10:].min() > 1e-3


@pytest.mark.parametrize(("products", "low", "high"), [(None, 1e-5, 1e-2), ("highest", 0, 1e-6)])
def test_a_tpu_s_default_products_limit_the_precision(products, low, high):
    x, y = oracles.problem((128,))[1][0].values()
    solution = np.linalg.lstsq(np.c_[x, np.ones(len(x))], y.astype(float))[0]
    # A function of its own, and `dot` in place of `@`, so that no earlier trace is reused.
    loss = lambda w, b: jnp.sum((jax.lax.dot(b[0], w) - b[1]) ** 2) / (2 * len(b[0]))
    batches = list(zip(np.split(np.c_[x, np.ones(128, "f4")], 4), np.split(y, 4), strict=True))
    tx, full_grad, w = svrg.alpha_svrg(1.0), svrg.full_grad(loss), jnp.zeros((9, 4))

    @jax.jit
    def step(w, state, batch):
        fn = lambda w: jax.grad(loss)(w, batch)
        updates, state = tx.update(fn(w), state, snapshot_grad_fn=fn)
        return w - 0.3 * updates, state

    state = tx.init(w)
    with tpu_products.emulated(), jax.default_matmul_precision(products):
        for _ in range(50):
            state = svrg.take_snapshot(state, w, full_grad(w, batches))
            for batch in batches:
                w, state = step(w, state, batch)
    assert low <= np.abs(w - solution).max() < high


def test_dropout_with_one_key_gives_the_full_gradient_at_the_snapshot():
    def loss(params, batch, key):
        keep = jax.random.bernoulli(key, 0.5, batch["x"].shape)
        return oracles.loss(params, {**batch, "x": 2 * keep * batch["x"]})

    params, batches = oracles.problem()
    full = svrg.full_grad(loss)(params, batches, key=jax.random.key(0))
    tx = svrg.alpha_svrg(1.0)
    state = svrg.take_snapshot(tx.init(params), params, full)
    fn = lambda p: jax.grad(loss)(p, batches[0], jax.random.key(1))
    assert_close(tx.update(fn(params), state, snapshot_grad_fn=fn)[0], full)
    assert not np.allclose(fn(params)["w"], full["w"], atol=0.1)


SHAPES = st.lists(st.integers(0, 2), max_size=2).map(lambda dims: np.empty(dims))
TREES = st.recursive(
    SHAPES,
    lambda inner: (
        st.lists(inner | st.none(), max_size=2)
        | st.tuples(inner, inner)
        | st.dictionaries(st.sampled_from(["count", "snapshot", "full_grad"]), inner, max_size=2)
    ),
    max_leaves=4,
)


@hypothesis.settings(max_examples=25, derandomize=True, deadline=None, database=None)
@hypothesis.given(TREES, st.booleans())
def test_formula_on_any_tree(shapes, per_element):
    rng = np.random.default_rng(0)
    draw = lambda: jax.tree.map(lambda s: np.asarray(rng.normal(size=s.shape), "f4"), shapes)
    params, g, h, full, alpha = (draw() for _ in range(5))
    if not per_element:
        alpha = jax.tree.map(lambda _: 0.25, shapes)
    tx = svrg.alpha_svrg(0.25)
    state = svrg.take_snapshot(tx.init(params), params, full)
    updates, _ = jax.jit(tx.update)(
        g, state, snapshot_grads=h, coefficient=alpha if per_element else None
    )
    assert_close(updates, jax.tree.map(lambda g, a, h, m: g - a * (h - m), g, alpha, h, full))
    assert_identical(svrg.snapshot_params(state), params)


@pytest.mark.parametrize("alpha", [float("nan"), float("inf"), jnp.array(jnp.nan), np.ones(2)])
def test_bad_alpha(alpha):
    with pytest.raises(ValueError, match="`alpha` must be"):
        svrg.alpha_svrg(alpha)


@pytest.mark.parametrize("alpha", ["0.5", None, 1j])
def test_alpha_that_is_no_real_number(alpha):
    with pytest.raises(TypeError, match="`alpha` must be a real number"):
        svrg.alpha_svrg(alpha)
