"""What the contract suite does not cover: the estimate itself."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import svrg_optax as svrg

SLOPES = {"flat": 0.0, "half": 0.5, "negative": -1.0, "steep": 3.0}
ZEROS = {name: jnp.zeros(500) for name in SLOPES}
TX = svrg.adaptive_svrg()
update = jax.jit(lambda g, state, h: TX.update(g, state, snapshot_grad_fn=lambda _: h))


def feed(state, slopes, steps):
    rng = np.random.default_rng(0)
    for _ in range(steps):
        h = {name: rng.normal(size=500).astype("f4") for name in slopes}
        g = {name: slopes[name] * h[name] + rng.normal(1, 0.3, 500).astype("f4") for name in h}
        _, state = update(g, state, h)
    return state


def coefficients(state):
    return list(map(float, svrg.applied_coefficient(state, per_leaf=True).values()))


def test_finds_each_leaf_s_slope_within_the_clip():
    state = feed(svrg.take_snapshot(TX.init(ZEROS), ZEROS, ZEROS), SLOPES, 30)
    np.testing.assert_allclose(coefficients(state), [0, 0.5, 0, 1], atol=0.03)


def test_recovers_from_zero_and_applies_one_after_a_snapshot():
    state = svrg.take_snapshot(TX.init(ZEROS), ZEROS, ZEROS)
    state = feed(state, dict.fromkeys(SLOPES, -1.0), 5)
    assert coefficients(state) == 4 * [0]
    state = feed(state, dict.fromkeys(SLOPES, 0.5), 60)
    np.testing.assert_allclose(coefficients(state), 0.5, atol=0.03)
    assert coefficients(feed(svrg.take_snapshot(state, ZEROS, ZEROS), SLOPES, 1)) == 4 * [1]


def test_the_coefficient_does_not_depend_on_the_batch_that_it_corrects():
    state = feed(svrg.take_snapshot(TX.init(ZEROS), ZEROS, ZEROS), SLOPES, 3)
    assert coefficients(feed(state, SLOPES, 1)) == coefficients(update(ZEROS, state, ZEROS)[1])


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("penalty", [0.0, 0.3, 3.0])
def test_reaches_the_ridge_solution_with_weight_decay_after_it(penalty):
    """The loss's mean gradient is not 0 there, which an uncentred covariance takes for noise."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(512, 8))
    y = x @ rng.normal(size=8) + rng.normal(size=512)
    grad = jax.grad(
        lambda w, rows: jnp.mean((jnp.array(x)[rows] @ w - jnp.array(y)[rows]) ** 2) / 2
    )
    tx = optax.chain(TX, optax.add_decayed_weights(penalty), optax.sgd(0.05))

    def step(carry, rows):
        w, state = carry
        updates, state = tx.update(
            grad(w, rows), state, w, snapshot_grad_fn=lambda p: grad(p, rows)
        )
        return (w + updates, state), None

    def epoch(carry, order):
        w, state = carry
        state = svrg.take_snapshot(state, w, grad(w, order.ravel()))
        return jax.lax.scan(step, (w, state), order)

    orders = np.array([rng.permutation(512).reshape(32, 16) for _ in range(40)])
    (w, _), _ = jax.lax.scan(epoch, (jnp.zeros(8), tx.init(jnp.zeros(8))), orders)
    solution = np.linalg.solve(x.T @ x / 512 + penalty * np.eye(8), x.T @ y / 512)
    np.testing.assert_allclose(w, solution, atol=1e-13, rtol=0)


def test_dead_leaves_stay_finite():
    state = svrg.take_snapshot(TX.init(ZEROS), ZEROS, ZEROS)
    for _ in range(2):
        updates, state = update(ZEROS, state, ZEROS)
    assert coefficients(state) == 4 * [0]
    assert not np.any(jax.tree.leaves(updates))


def test_extra_state_is_two_scalars_for_each_leaf():
    size = lambda tx: sum(leaf.size for leaf in jax.tree.leaves(tx.init(ZEROS)))
    assert size(TX) - size(svrg.alpha_svrg(1.0)) == 2 * len(ZEROS)


@pytest.mark.parametrize("decay", [1, -0.1, np.nan])
def test_bad_decay(decay):
    with pytest.raises(ValueError, match="`decay` must be"):
        svrg.adaptive_svrg(decay=decay)
