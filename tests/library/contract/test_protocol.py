"""Keywords, snapshots, donation and JAX transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import svrg_optax as svrg
from tests.library import oracles
from tests.library.oracles import assert_close, assert_identical

PARAMS, BATCHES = oracles.problem()
GRADS = {"w": np.full((8, 4), -0.0, "f4"), "b": np.array([1, np.inf, 1e-42, -3], "f4")}
NANS = jax.tree.map(lambda p: p * np.nan, PARAMS)
SGD = optax.sgd(0.05, 0.9)


def never(params):
    raise AssertionError("snapshot_grad_fn ran")


def test_the_suite_covers_every_export():
    """test_window.py holds the same contract for the wrapper, which takes no keywords."""
    exported = {name for name in svrg.__all__ if name.endswith("_svrg")}
    assert exported == {*oracles.METHODS, "windowed_svrg"}


@pytest.mark.parametrize("wrap", [jax.jit, lambda f: f], ids=["jit", "eager"])
def test_gradients_pass_through_before_a_snapshot_and_at_zero(method, wrap):
    tx = method.tx()
    state = tx.init(PARAMS)
    updates, after = wrap(tx.update)(GRADS, state, snapshot_grads=NANS, unknown=3)
    assert_identical(updates, GRADS)
    assert (after.count, svrg.applied_coefficient(after)) == (1, 0)
    state = svrg.take_snapshot(state, PARAMS, PARAMS)
    assert_identical(wrap(tx.update)(GRADS, state, snapshot_grads=NANS, coefficient=0.0)[0], GRADS)
    skipped = wrap(lambda s: tx.update(GRADS, s, snapshot_grad_fn=never, coefficient=0.0))(state)
    assert_identical(skipped[0], GRADS)


def test_coefficient_tree_overrides_and_is_reported_as_its_mean(method):
    tx = method.tx()
    g, h, full = (oracles.problem(seed=seed)[0] for seed in (1, 2, 3))
    state = svrg.take_snapshot(tx.init(PARAMS), PARAMS, full)
    alpha = {"w": 0.5, "b": np.array([0, 1, 2, -1], "f4")}
    updates, state = tx.update(g, state, snapshot_grads=h, coefficient=alpha)
    assert_close(updates, {k: g[k] - alpha[k] * (h[k] - full[k]) for k in g})
    assert_close(svrg.applied_coefficient(state), (32 * 0.5 + 2) / 36)


def test_snapshot_touches_nothing_else(method):
    params, state = oracles.run(optax.chain(method.tx(), optax.adam(0.1)), PARAMS, BATCHES, 1)
    step, new = svrg.take_snapshot((jnp.array(3), {"optimizer": state}), params, PARAMS)
    new = new["optimizer"]
    assert_identical(new[1], state[1])
    assert_identical((new[0].snapshot, new[0].full_grad), (params, PARAMS))
    assert (step, new[0].count) == (3, 3)


@pytest.mark.parametrize("wrap", [jax.jit, lambda f: f], ids=["jit", "eager"])
def test_donation_after_init_and_after_each_snapshot(method, wrap):
    tx = optax.chain(method.tx(), optax.sgd(0.05))
    step = jax.jit(oracles.make_step(tx), donate_argnums=(0, 1))
    params = jax.tree.map(jnp.array, PARAMS)
    params, state = step(params, wrap(tx.init)(params), BATCHES[0])
    start = jax.tree.map(np.array, params)
    for _ in range(2):
        full = oracles.FULL_GRAD(params, BATCHES)
        state = wrap(svrg.take_snapshot)(state, params, full)
        for batch in BATCHES:
            params, state = step(params, state, batch)
        assert not full["w"].is_deleted()
    assert_close(params, oracles.expected_run(method.oracle(), optax.sgd(0.05), start, BATCHES))


def scanned_run(tx, params):
    stacked = jax.tree.map(lambda *x: np.stack(x), *(2 * BATCHES))
    refresh = lambda p, s: svrg.take_snapshot(s, p, oracles.FULL_GRAD(p, BATCHES))

    def body(carry, item):
        (params, state), (index, batch) = carry, item
        state = jax.lax.cond(index % 3 == 0, refresh, lambda p, s: s, params, state)
        return oracles.make_step(tx)(params, state, batch), None

    return jax.lax.scan(body, (params, tx.init(params)), (jnp.arange(6), stacked))[0][0]


def test_whole_run_under_scan_with_no_callback(method):
    run = jax.jit(lambda params: scanned_run(optax.chain(method.tx(), SGD), params))
    assert_close(run(PARAMS), oracles.expected_run(method.oracle(), SGD, PARAMS, BATCHES))
    assert "callback" not in run.lower(PARAMS).as_text()


def test_vmap_over_seeds_and_hyperparameters(method):
    (name,) = method.hyperparams
    values, starts = np.array([0, 0.3, 0.9], "f4"), [oracles.problem(seed=s)[0] for s in range(3)]
    run = lambda value, p: scanned_run(optax.chain(method.factory(**{name: value}), SGD), p)
    actual = jax.vmap(run)(values, jax.tree.map(lambda *x: np.stack(x), *starts))
    expected = [
        oracles.expected_run(method.oracle_class(value), SGD, start, BATCHES)
        for value, start in zip(values, starts, strict=True)
    ]
    assert_close(actual, jax.tree.map(lambda *x: np.stack(x), *expected))


@pytest.mark.parametrize("bad", ["params", "full_grad"])
def test_non_finite_snapshot_is_rejected_visibly_until_the_next(method, bad):
    tx = method.tx()
    good = svrg.take_snapshot(tx.init(PARAMS), PARAMS, PARAMS)
    arguments = {"params": PARAMS, "full_grad": PARAMS, bad: GRADS}
    with pytest.warns(RuntimeWarning, match="Snapshot rejected"):
        state = svrg.take_snapshot(good, **arguments)
    assert_identical(jax.jit(svrg.take_snapshot)(good, **arguments), state)
    assert svrg.snapshot_status(state) == (False, 1)
    assert_identical((state.snapshot, state.full_grad), (PARAMS, PARAMS))
    assert_identical(tx.update(PARAMS, state, snapshot_grads=NANS)[0], PARAMS)
    assert svrg.snapshot_status(svrg.take_snapshot(state, PARAMS, PARAMS)) == (True, 1)


def test_stacked_states_accept_or_reject_one_by_one(method):
    params = jnp.ones((2, 3))
    state = jax.vmap(method.tx().init)(params)
    state = jax.jit(svrg.take_snapshot)(state, params, params.at[1, 0].set(jnp.nan))
    np.testing.assert_array_equal(svrg.snapshot_status(state), [[True, False], [0, 1]])


@pytest.mark.parametrize(
    ("keywords", "error", "message"),
    [
        ({}, ValueError, "pass `snapshot_grad_fn`"),
        ({"snapshot_grad_fn": never, "snapshot_grads": PARAMS}, ValueError, "only one"),
        ({"snapshot_grad_fn": PARAMS}, TypeError, "as `snapshot_grads`"),
        ({"snapshot_grads": never}, TypeError, "as `snapshot_grad_fn`"),
        ({"snapshot_grads": {"w": PARAMS["w"]}}, ValueError, r"lacks the leaf \['b'\]"),
        ({"snapshot_grads": {**PARAMS, "c": 1.0}}, ValueError, r"extra leaf \['c'\]"),
        ({"snapshot_grads": {**PARAMS, "b": np.ones(1)}}, ValueError, r"\(1,\) at \['b'\]"),
        ({"snapshot_grad_fn": lambda p: {**p, "w": p["b"]}}, ValueError, r"\(4,\) at \['w'\]"),
        ({"snapshot_grad_fn": lambda p: (0.0, p)}, ValueError, "snapshot_grad_fn"),
        ({"snapshot_grads": PARAMS, "coefficient": np.ones(4)}, ValueError, "`coefficient`"),
        ({"snapshot_grads": PARAMS, "coefficient": np.nan}, ValueError, "`coefficient`"),
    ],
)
def test_misused_update(method, keywords, error, message):
    tx = method.tx()
    state = svrg.take_snapshot(tx.init(PARAMS), PARAMS, PARAMS)
    with pytest.raises(error, match=message):
        jax.jit(lambda s: tx.update(PARAMS, s, **keywords))(state)


def test_misused_snapshot(method):
    state = method.tx().init(PARAMS)
    with pytest.raises(ValueError, match=r"`full_grad` has shape \(1, 4\) at \['w'\]"):
        svrg.take_snapshot(state, PARAMS, {**PARAMS, "w": PARAMS["w"][:1]})
    with pytest.raises(ValueError, match=r"`params` lacks the leaf \['b'\]"):
        svrg.take_snapshot(state, {"params": PARAMS}, PARAMS)
    with pytest.raises(TypeError, match=r"`params` has dtype bfloat16 at \['b'\]"):
        svrg.take_snapshot(state, optax.tree.cast(PARAMS, jnp.bfloat16), PARAMS)
    with pytest.raises(TypeError, match="`full_grad` has dtype complex64"):
        svrg.take_snapshot(state, PARAMS, optax.tree.cast(PARAMS, jnp.complex64))
    with pytest.raises(ValueError, match="2 SVRG states"):
        svrg.take_snapshot([state, state], PARAMS, PARAMS)
    for reader in (svrg.snapshot_params, svrg.snapshot_status, svrg.applied_coefficient):
        with pytest.raises(ValueError, match="`opt_state` holds no SVRG state"):
            reader(optax.adam(1).init(PARAMS))
