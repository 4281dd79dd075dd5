"""Trainers that call `update(grads, state, params)` and pass nothing more."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
import pytest
from flax.training.train_state import TrainState
from numpyro.infer import SVI, Trace_ELBO, autoguide

import svrg_optax as svrg
from tests.library import oracles, tables
from tests.library.oracles import assert_close, assert_identical

PARAMS, BATCHES = oracles.problem()
SGD = optax.sgd(0.01, 0.5)


class WithStatistics(TrainState):
    batch_stats: Any


def loaded(examples, batch_size, epochs, seed=0):
    epoch = lambda number: svrg.fixed_batches(examples, batch_size, epoch=number, seed=seed)
    return list(itertools.chain.from_iterable(map(epoch, range(epochs))))


@pytest.mark.parametrize("seed", [0, 7])
def test_batch_order_is_that_of_fixed_batches(seed):
    order = svrg.batch_order(5, 3, seed=seed)
    expected = [-1, *(index for index, _ in loaded(18, 4, 3, seed)), -1, -1]
    assert [order(step) for step in range(-1, 17)] == expected
    assert jax.jit(jax.vmap(order))(jnp.arange(-1, 17)).tolist() == expected


def test_adaptive_saga_in_a_plain_train_state():
    tx = optax.chain(svrg.adaptive_saga(3, order=svrg.batch_order(3, 4)), SGD)
    state, indices = TrainState.create(apply_fn=None, params=PARAMS, tx=tx), []
    step = jax.jit(lambda s, batch: s.apply_gradients(grads=oracles.grad_fn(batch)(s.params)))
    for index, _ in loaded(24, 8, 4):
        state = step(state, BATCHES[index])
        indices.append(index)
    expected = tables.expected_run(tables.Adaptive(0.9), SGD, PARAMS, BATCHES, indices)
    assert_close(state.params, expected)
    assert svrg.table_status(state) == (3, 0)


@pytest.mark.parametrize("wrap", [jax.jit, lambda f: f], ids=["jit", "eager"])
def test_past_the_last_epoch_gradients_pass_through_and_are_counted(wrap):
    tx = svrg.adaptive_saga(2, order=svrg.batch_order(2, 3))
    state, update = tx.init(0.0), wrap(tx.update)
    for index, _ in loaded(2, 1, 3):
        _, state = update(jnp.float32(index), state)
    assert (svrg.table_status(state), svrg.applied_coefficient(state)) == ((2, 0), 1)
    updates, after = update(jnp.float32(5), state)
    assert (updates, svrg.table_status(after), svrg.applied_coefficient(after)) == (5, (2, 1), 0)
    assert_identical(after.table, state.table)


def test_a_loader_that_is_out_of_step_shows_in_the_coefficient():
    rng = np.random.default_rng(0)
    of_batches, order = rng.normal(size=(50, 200)), svrg.batch_order(50, 4)
    tx, coefficients = svrg.adaptive_saga(50, order=order), {}
    update = jax.jit(tx.update)
    for skipped in (0, 1):
        state = tx.init(np.zeros(200, "f4"))
        for index, _ in loaded(50, 1, 4)[skipped:]:
            _, state = update(of_batches[index], state)
        coefficients[skipped] = svrg.applied_coefficient(state)
    assert coefficients[0] > 0.99
    assert coefficients[1] < 0.1


def test_a_batch_index_beside_the_order_is_checked_against_it():
    tx = svrg.adaptive_saga(3, order=lambda count: count % 3)
    _, state = tx.update(1.0, tx.init(0.0), batch_index=0)
    updates, state = tx.update(2.0, state, batch_index=2)
    assert (updates, svrg.table_status(state)) == (2, (1, 1))


def test_a_bad_order():
    with pytest.raises(ValueError, match="for 4 batches, but `num_batches` is 3"):
        svrg.adaptive_saga(3, order=svrg.batch_order(4, 1))
    with pytest.raises(TypeError, match="result of `order` must be one integer"):
        svrg.adaptive_saga(3, order=lambda count: count / 3).update(
            0.0, svrg.adaptive_saga(3).init(0.0)
        )
    inject = optax.inject_hyperparams(svrg.adaptive_saga, static_args="num_batches")
    with pytest.raises(TypeError, match="name it in `static_args`"):
        inject(num_batches=3, order=svrg.batch_order(3, 1)).init(0.0)
    with pytest.raises(ValueError, match="`epochs` must be"):
        svrg.batch_order(3, 0)


def test_svrg_in_the_one_chain_of_a_train_state(method):
    tx = optax.chain(method.tx(), SGD)
    state = WithStatistics.create(apply_fn=None, params=PARAMS, tx=tx, batch_stats=0)

    @jax.jit
    def step(state, batch):
        fn, stats = oracles.grad_fn(batch), state.batch_stats + 2
        return svrg.apply_gradients(
            state, grads=fn(state.params), snapshot_grad_fn=fn, batch_stats=stats
        )

    for _ in range(2):
        state = svrg.take_snapshot(state, state.params, oracles.FULL_GRAD(state.params, BATCHES))
        for batch in BATCHES:
            state = step(state, batch)
    assert_close(state.params, oracles.expected_run(method.oracle(), SGD, PARAMS, BATCHES))
    assert (type(state), state.tx, state.step, state.batch_stats) == (WithStatistics, tx, 6, 12)
    with pytest.raises(ValueError, match=r"`svrg_optax\.apply_gradients` passes them on"):
        state.apply_gradients(grads=PARAMS)
    with pytest.raises(TypeError, match="must be a Linen `TrainState`, got tuple"):
        svrg.apply_gradients(state.opt_state, grads=PARAMS)


@pytest.mark.parametrize(
    ("guide_class", "most_error"), [(autoguide.AutoDelta, 1e-4), (autoguide.AutoNormal, 0.006)]
)
@pytest.mark.extra
def test_numpyro_s_svi_on_a_subsampled_model(guide_class, most_error):
    """With orthogonal features the posterior is a product of normals, known in closed form."""
    rng, examples, size, epochs = np.random.default_rng(0), 256, 16, 300
    x = np.float32(np.linalg.qr(rng.normal(size=(examples, 3)))[0] * examples**0.5)
    y = np.float32(x @ [1, -2, 0.5] + 3 * rng.normal(size=examples))
    mean, deviation = x.T @ y / (examples + 1), (examples + 1) ** -0.5

    def model(rows):
        w = numpyro.sample("w", dist.Normal(jnp.zeros(3), 1).to_event(1))
        with numpyro.plate("data", examples, subsample_size=size):
            numpyro.sample("y", dist.Normal(jnp.asarray(x)[rows] @ w, 1), obs=jnp.asarray(y)[rows])

    def fit(link):
        guide, rows = guide_class(model), jnp.array([r for _, r in loaded(examples, size, epochs)])
        tx = optax.chain(link, optax.sgd(0.05 / examples))
        svi = SVI(model, guide, numpyro.optim.optax_to_numpyro(tx), Trace_ELBO(num_particles=16))
        with jax.numpy_rank_promotion("allow"):
            state, _ = jax.lax.scan(svi.update, svi.init(jax.random.key(0), rows[0]), rows)
        return svi.get_params(state), state

    batches = examples // size
    fitted, state = fit(svrg.adaptive_saga(batches, order=svrg.batch_order(batches, epochs)))
    error = np.abs(fitted["w_auto_loc"] - mean).max()
    assert error < most_error < np.abs(fit(optax.identity())[0]["w_auto_loc"] - mean).max()
    assert svrg.table_status(state) == (batches, 0)
    if "w_auto_scale" in fitted:
        np.testing.assert_allclose(fitted["w_auto_scale"], deviation, rtol=0.1)
