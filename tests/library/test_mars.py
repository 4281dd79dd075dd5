import jax
import numpy as np
import optax
import pytest

import svrg_optax as svrg
from tests.library import oracles
from tests.library.oracles import assert_close

PARAMS, BATCHES = oracles.problem()
ADAMW = optax.adamw(0.05, b1=0.95, b2=0.99)


def by_hand(exact, gamma=0.025, b1=0.95, clip=1.0, min_ndim=2):
    params = before = PARAMS
    state, previous = ADAMW.init(params), {"w": 0, "b": 0}
    for batch in 2 * BATCHES:
        g = oracles.gradient(params, batch)
        previous = oracles.gradient(before, batch) if exact else previous
        c = {k: g[k] + gamma * b1 / (1 - b1) * (g[k] - previous[k]) for k in g}
        c = {k: x / max(1, np.linalg.norm(x) / (clip or np.inf)) for k, x in c.items()}
        c = {k: (c[k] if g[k].ndim >= min_ndim else g[k]).astype("f4") for k in g}
        updates, state = ADAMW.update(c, state, params)
        before, previous, params = params, g, optax.apply_updates(params, updates)
    return params


@pytest.mark.parametrize("options", [{}, {"gamma": 0.5, "b1": 0.8, "clip": None, "min_ndim": 0}])
@pytest.mark.parametrize("factory", [svrg.mars, svrg.exact_mars])
def test_against_numpy_with_donation(factory, options):
    tx, params = (
        optax.chain(factory(**options), ADAMW),
        jax.device_put(jax.tree.map(np.array, PARAMS)),
    )
    state, step = tx.init(params), jax.jit(oracles.make_step(tx), donate_argnums=(0, 1))
    for batch in 2 * BATCHES:
        params, state = step(params, state, batch)
    assert_close(params, by_hand(factory is svrg.exact_mars, **options))


@pytest.mark.parametrize("factory", [svrg.mars, svrg.exact_mars])
def test_the_authors_choice_of_leaves(factory):
    grads = {"kernel": np.ones((3, 3, 2, 2), "f4"), "matrix": np.ones((2, 2), "f4")}
    keywords = {"snapshot_grad_fn": optax.tree.zeros_like}
    for options, kernel in (({}, 1 / 6), ({"max_ndim": 2}, 1)):
        tx = factory(**options)
        updates, _ = tx.update(grads, tx.init(grads), grads, **keywords)
        assert_close(updates, {"kernel": kernel * grads["kernel"], "matrix": grads["matrix"] / 2})


@pytest.mark.parametrize("clip", [1.0, None])
def test_inside_multi_steps_it_gives_the_step_of_the_larger_batch(clip):
    halves = [jax.tree.map(lambda x, i=i: x[i : i + 4], b) for b in 2 * BATCHES for i in (0, 4)]
    tx, params = optax.MultiSteps(optax.chain(svrg.mars(clip=clip), ADAMW), 2), PARAMS
    state, step = tx.init(params), jax.jit(oracles.make_step(tx))
    for batch in halves:
        params, state = step(params, state, batch)
    assert_close(params, by_hand(exact=False, clip=clip))


def test_a_gradient_that_is_not_finite_is_not_remembered():
    tx = svrg.mars(gamma=0.5, b1=0.5, clip=None, min_ndim=0)
    _, state = tx.update(1.0, tx.init(0.0))
    _, state = tx.update(np.nan, state)
    assert tx.update(3.0, state)[0] == 4


@pytest.mark.parametrize("factory", [svrg.mars, svrg.exact_mars])
def test_integer_leaves_pass_through(factory):
    tx, params = factory(min_ndim=0), {"w": 1.0, "n": np.int32(3)}
    fn = jax.grad(lambda p: p["w"] * p["n"], allow_int=True)
    updates, _ = tx.update(fn(params), tx.init(params), params, snapshot_grad_fn=fn)
    assert (updates["w"], updates["n"].dtype) == (1, jax.dtypes.float0)


def test_misuse():
    with pytest.raises(ValueError, match="needs the parameters"):
        svrg.exact_mars().update(1.0, svrg.exact_mars().init(1.0))
    with pytest.raises(ValueError, match="`b1` must be"):
        svrg.mars(b1=1)
    with pytest.raises(ValueError, match="`clip` must be above 0"):
        svrg.mars(clip=0)
