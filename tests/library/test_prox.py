"""Each operator against its definition, and the chain link against scikit-learn."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from sklearn import linear_model

import svrg_optax as svrg
from svrg_optax import prox
from tests.library.solver.problems import WEIGHTS, flat, sample, squared, zeros

pytestmark = pytest.mark.usefixtures("x64")
V = np.array([[3.0, -0.2], [0.1, 0.3], [-2.0, 1.5], [0.0, 0.0]])
norm = np.linalg.norm

PENALTIES = {
    "l1": (prox.l1(0.7), lambda w: 0.7 * abs(w).sum()),
    "l1 by element": (prox.l1(np.array([[0.0, 2.0]])), lambda w: 2 * abs(w[:, 1]).sum()),
    "net": (prox.elastic_net(2, 0.25), lambda w: 0.5 * abs(w).sum() + 0.75 * (w**2).sum()),
    "rows": (prox.group_lasso(0.9), lambda w: 0.9 * norm(w, axis=1).sum()),
    "labels": (
        prox.group_lasso([0.9, 2.0], [7, 3, 7, 3]),
        lambda w: 0.9 * norm(w[1::2]) + 2 * norm(w[::2]),
    ),
}


@pytest.mark.parametrize(("operator", "penalty"), PENALTIES.values(), ids=PENALTIES)
def test_no_nearby_point_beats_the_proximal_one(operator, penalty):
    cost = lambda w: penalty(w) + norm(w - V) ** 2 / (2 * 0.5)
    point = np.asarray(jax.jit(operator)(V, 0.5))
    moves = 1e-5 * np.random.default_rng(0).normal(size=(200, *V.shape))
    moves = [*moves, *(moves * (point != 0)), *(1e-5 * np.eye(8).reshape(8, 4, 2))]
    assert min(cost(point + sign * move) for move in moves for sign in (1, -1)) >= cost(point)
    assert operator.penalty(V) == pytest.approx(penalty(V))
    assert (point[1] == 0).any()


@pytest.mark.parametrize("mask", [{"a": True, "b": False}, lambda p: {k: k == "a" for k in p}])
def test_a_mask_may_be_a_prefix_or_a_function(mask):
    params = {"a": [V, -V], "b": {"c": V, "count": np.int32(-3)}}
    found = prox.nonnegative(mask=mask)(params, 1.0)
    expected = params | {"a": [V.clip(0), (-V).clip(0)]}
    jax.tree.map(np.testing.assert_array_equal, found, expected)


def test_parts_with_their_own_leaves_and_bounds():
    both = prox.combine(
        prox.box([0.0, -1.0, 0.0], [np.full((4, 1), 2.0), 1.0, 0.0], mask=[True, True, False]),
        prox.l1(1.0, mask=[False, True, True]),
    )
    shrunk = np.sign(V) * (abs(V) - 0.5).clip(0)
    np.testing.assert_allclose(both([V] * 3, 0.5), [V.clip(0, 2), shrunk.clip(-1, 1), shrunk])
    assert both.penalty([V] * 3) == pytest.approx(2 * abs(V).sum())


def test_a_projection_sees_the_chosen_leaves_together():
    ball = prox.projection(optax.projections.projection_l2_ball, 2.0, mask=[True, False, True])
    unit = 2**0.5 * V / norm(V)
    np.testing.assert_allclose(ball([V] * 3, 1.0), [unit, V, unit])
    bare = prox.combine(functools.partial(optax.projections.projection_l2_ball, scale=2**0.5))
    np.testing.assert_allclose(bare(V, 1.0), unit)


def test_half_precision_and_complex_leaves():
    found = prox.l1(1.0)([jnp.array([3.0, -0.5], jnp.bfloat16), jnp.array([3 + 4j, 0.5j])], 1.0)
    assert found[0].dtype == jnp.bfloat16
    np.testing.assert_allclose(found[0].astype(float), [2, 0])
    np.testing.assert_allclose(found[1], [2.4 + 3.2j, 0])


@pytest.mark.parametrize(
    ("rate", "momentum"), [(0.02, 0.0), (0.004, 0.8), (optax.linear_schedule(0.03, 0.01, 600), 0.0)]
)
def test_the_chain_link_solves_the_lasso_in_an_ordinary_loop(rate, momentum):
    x, y = sample(squared, rows=600)
    link = prox.transform(prox.l1(0.15, mask=WEIGHTS), rate / (1 - momentum) if momentum else rate)
    tx = optax.chain(svrg.alpha_svrg(1.0), optax.sgd(rate, momentum), link)

    def step(carry, batch):
        params, state = carry
        grad_fn = lambda p: jax.grad(squared)(p, batch)
        updates, state = tx.update(grad_fn(params), state, params, snapshot_grad_fn=grad_fn)
        return (optax.apply_updates(params, updates), state), None

    @jax.jit
    def epoch(params, state):
        state = svrg.take_snapshot(state, params, jax.grad(squared)(params, (x, y)))
        return jax.lax.scan(step, (params, state), (x.reshape(60, 10, 8), y.reshape(60, 10)))[0]

    params, state = zeros(), tx.init(zeros())
    for _ in range(40):
        params, state = epoch(params, state)
    model = linear_model.Lasso(0.15, tol=1e-14).fit(x, y)
    np.testing.assert_allclose(flat(params), np.r_[model.coef_, model.intercept_], rtol=1e-7)


def test_the_link_takes_injected_hyperparameters():
    make = lambda rate, strength: prox.transform(prox.l1(strength), rate)
    tx = optax.inject_hyperparams(make)(0.5, 2.0)
    updates, _ = jax.jit(tx.update)(np.zeros(2), tx.init(np.zeros(2)), np.array([0.3, 4.0]))
    np.testing.assert_array_equal(updates, [-0.3, -1])


REFUSED = {
    "0 or more": lambda: prox.l1(-1.0),
    "finite": lambda: prox.group_lasso(np.nan),
    "real number": lambda: prox.l1(None),
    "from 0 to 1": lambda: prox.elastic_net(1.0, 2.0),
    "lower <= upper": lambda: prox.box({"a": np.array([0.0, 2.0])}, 1.0),
    "got nan": lambda: prox.box(np.nan),
    "is None": lambda: prox.box(None, 1.0),
    "chooses no leaf": lambda: prox.l1(1.0, mask=False)(V, 1.0),
    "True or False": lambda: prox.l1(1.0, mask=V > 0)(V, 1.0),
    "no prefix": lambda: prox.l1(1.0, mask={"a": True})({"b": V}, 1.0),
    "as many axes": lambda: prox.l1(np.ones(2))(V, 1.0),
    r"\(3,\) for the parameters": lambda: prox.l1(np.ones(3))(V[0], 1.0),
    "a label for each": lambda: prox.group_lasso(1.0, [0, 1])(V, 1.0),
    "a different problem": lambda: prox.combine(prox.group_lasso(1.0), prox.nonnegative())(V, 1.0),
    "Several parts": lambda: prox.combine(prox.l1(1.0), prox.l1(1.0))(V, 1.0),
    "keep the structure": lambda: prox.projection(jnp.sum)(V, 1.0),
    "`penalty_fn` must": lambda: prox.custom(lambda p, step: p, None),
    "one number": lambda: prox.l1(1.0)(V, V),
    "needs the parameters": lambda: prox.transform(prox.l1(1.0), 0.1).update(V, None),
    "`learning_rate` must": lambda: prox.transform(prox.l1(1.0), -0.1),
}


@pytest.mark.parametrize(("cause", "call"), REFUSED.items(), ids=REFUSED)
def test_bad_input_is_refused_with_its_cause(cause, call):
    with pytest.raises((TypeError, ValueError), match=cause):
        call()
