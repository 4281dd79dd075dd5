"""What SAGA converges to, and how its estimate behaves."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import svrg_optax as svrg

RNG = np.random.default_rng(0)
X = RNG.normal(size=(512, 8))
Y = X @ RNG.normal(size=8) + RNG.normal(size=512)


def ridge(x, y):
    return np.linalg.solve(x.T @ x / len(x) + 0.3 * np.eye(8), x.T @ y / len(x))


def train(first, visits, count=512, then=None):
    """A short batch is padded, and every sum divided by the mean size, so examples count alike."""
    tx = optax.chain(first, optax.add_decayed_weights(0.3), then or optax.sgd(0.03))
    x, y = jnp.array(np.r_[X[:count], np.zeros((1, 8))]), jnp.array(np.r_[Y[:count], 0])
    indices = np.array([index for index, _ in visits])
    rows = np.array([np.pad(r, (0, 16 - len(r)), constant_values=count) for _, r in visits])

    def step(carry, visit):
        (w, state), (index, rows) = carry, visit
        grad = x[rows].T @ (x[rows] @ w - y[rows]) / (count / 32)
        updates, state = tx.update(grad, state, w, batch_index=index)
        return (w + updates, state), None

    return jax.lax.scan(step, (jnp.zeros(8), tx.init(jnp.zeros(8))), (indices, rows))[0]


def epochs(number, count=512, seed=lambda epoch: 0):
    return [v for e in range(number) for v in svrg.fixed_batches(count, 16, epoch=e, seed=seed(e))]


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("count", [512, 499], ids=["even", "ragged"])
@pytest.mark.parametrize(
    "first", [svrg.alpha_saga(1.0, 32), svrg.adaptive_saga(32)], ids=["classical", "adaptive"]
)
def test_reaches_the_ridge_solution(first, count):
    w, _ = train(first, epochs(120, count), count)
    np.testing.assert_allclose(w, ridge(X[:count], Y[:count]), atol=1e-10, rtol=0)


@pytest.mark.usefixtures("x64")
def test_micro_batches_with_a_row_each_reach_it_too():
    accumulate = optax.MultiSteps(optax.sgd(0.06), 4).gradient_transformation()
    w, _ = train(svrg.alpha_saga(1.0, 32), epochs(120), then=accumulate)
    np.testing.assert_allclose(w, ridge(X, Y), atol=1e-10, rtol=0)


def test_the_adaptive_form_falls_back_when_examples_are_reshuffled():
    def error(first):
        runs = [train(first, epochs(20, seed=lambda e, s=s: 20 * s + e)) for s in range(4)]
        return np.mean([np.sum((w - ridge(X, Y)) ** 2) for w, _ in runs]), runs[-1][1]

    (base, _), (adaptive, state) = error(optax.identity()), error(svrg.adaptive_saga(32))
    assert adaptive < 1.2 * base
    assert svrg.applied_coefficient(state) < 0.2


@pytest.mark.parametrize(
    ("first", "variance"), [(svrg.alpha_saga(1.0, 32), 2), (svrg.adaptive_saga(32), 1)]
)
def test_rows_that_say_nothing_double_only_the_classical_form_s_variance(first, variance):
    noise = np.random.default_rng(0).standard_normal((320, 50), "f4")
    step = lambda state, x: first.update(x[0], state, batch_index=x[1] % 32)[::-1]
    _, updates = jax.lax.scan(step, first.init(noise[0]), (noise, np.arange(320)))
    assert np.var(updates[64:]) == pytest.approx(variance, rel=0.05)


def test_one_huge_gradient_is_gone_from_the_mean_after_eight_sweeps():
    tx = svrg.alpha_saga(1.0, 2)
    state = tx.init(0.0)
    for index, grad in [(0, 1e20), (1, 1.0), *7 * [(0, 2.0), (1, 1.0)]]:
        _, state = tx.update(grad, state, batch_index=index)
    assert state.mean == 1.5


def test_a_large_leaf_s_coefficient_comes_from_a_fair_sample():
    """Half of the rows repeat from visit to visit, and half are noise, so the best is 1/2."""
    tx, rng = svrg.adaptive_saga(8, memory=0.0), np.random.default_rng(0)
    fixed = rng.standard_normal((8, 512, 256), "f4")
    state, update = tx.init(np.zeros((1024, 256), "f4")), jax.jit(tx.update)
    for step in range(40):
        grad = np.r_[fixed[step % 8], rng.standard_normal((512, 256), "f4")]
        _, state = update(grad, state, batch_index=step % 8)
    assert svrg.applied_coefficient(state) == pytest.approx(0.5, abs=0.02)


def test_fixed_batches():
    first, second, other = (
        svrg.fixed_batches(103, 10, epoch=e, seed=s) for e, s in [(0, 0), (1, 0), (0, 1)]
    )
    assert sorted(np.concatenate([rows for _, rows in first])) == list(range(103))
    assert [index for index, _ in first] != [index for index, _ in second]
    members = lambda visits: {index: list(rows) for index, rows in visits}
    assert members(first) == members(second) != members(other)
    with pytest.raises(ValueError, match="`epoch` must be"):
        svrg.fixed_batches(10, 2, epoch=-1)
