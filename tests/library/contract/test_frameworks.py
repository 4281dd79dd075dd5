"""Linen, NNX and Equinox."""

import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from flax.training.train_state import TrainState

import svrg_optax as svrg
import svrg_optax.nnx as svrg_nnx
from tests.library import oracles
from tests.library.oracles import assert_close, assert_identical

PARAMS, BATCHES = oracles.problem()
SGD = optax.sgd(0.05, 0.9)


@pytest.fixture(autouse=True)
def _frameworks_broadcast(_strict):
    with jax.numpy_rank_promotion("allow"):
        yield


def squared_error(model, batch):
    return jnp.mean(jnp.sum((model(batch["x"]) - batch["y"]) ** 2, axis=1)) / 2


def assert_trained(method, w, b):
    assert_close({"w": w, "b": b}, oracles.expected_run(method.oracle(), SGD, PARAMS, BATCHES))


def test_stock_train_state(method):
    params = {"params": {"kernel": PARAMS["w"], "bias": PARAMS["b"]}}
    state = TrainState.create(apply_fn=nn.Dense(4).apply, params=params, tx=SGD)
    loss = lambda p, batch: squared_error(lambda x: state.apply_fn(p, x), batch)
    tx, full_grad = method.tx(), svrg.full_grad(loss)

    @jax.jit
    def step(state, svrg_state, batch):
        fn = lambda p: jax.grad(loss)(p, batch)
        grads, svrg_state = tx.update(fn(state.params), svrg_state, snapshot_grad_fn=fn)
        return state.apply_gradients(grads=grads), svrg_state

    svrg_state = tx.init(params)
    for _ in range(2):
        svrg_state = svrg.take_snapshot(svrg_state, state.params, full_grad(state.params, BATCHES))
        for batch in BATCHES:
            state, svrg_state = step(state, svrg_state, batch)
    assert_trained(method, state.params["params"]["kernel"], state.params["params"]["bias"])

    chained = TrainState.create(apply_fn=None, params=params, tx=optax.chain(tx, SGD))
    with pytest.raises(ValueError, match="call SVRG's `update` alone"):
        chained.apply_gradients(grads=params)


def nnx_step(model, optimizer, batch):
    _, grads, fn = svrg_nnx.value_and_grad(squared_error)(model, batch)
    return optimizer.update(model, grads, snapshot_grad_fn=fn)


@pytest.mark.parametrize("wrap", [nnx.jit, lambda f: f], ids=["jit", "eager"])
def test_nnx_optimizer(method, wrap):
    model = nnx.Linear(8, 4, rngs=nnx.Rngs(0))
    model.kernel[...], model.bias[...] = jnp.array(PARAMS["w"]), jnp.array(PARAMS["b"])
    optimizer = nnx.Optimizer(model, optax.chain(method.tx(), SGD), wrt=nnx.Param)
    full_grad, step = svrg_nnx.full_grad(squared_error), wrap(nnx_step)
    for _ in range(2):
        wrap(svrg_nnx.take_snapshot)(optimizer, model, full_grad(model, BATCHES))
        for batch in BATCHES:
            step(model, optimizer, batch)
    assert_trained(method, model.kernel[...], model.bias[...])
    assert 0 < float(svrg.applied_coefficient(optimizer.opt_state)) <= 1


class Noisy(nnx.Module):
    def __init__(self, rngs):
        self.linear, self.norm = nnx.Linear(8, 4, rngs=rngs), nnx.BatchNorm(4, rngs=rngs)
        self.dropout = nnx.Dropout(0.5, rngs=rngs)
        self.drop_path = nnx.Dropout(0.3, broadcast_dims=(1,), rngs=rngs)

    def __call__(self, x):
        return x[:, :4] + self.drop_path(self.dropout(self.norm(self.linear(x))))


@pytest.mark.parametrize("wrap", [nnx.jit, lambda f: f], ids=["jit", "eager"])
def test_nnx_shares_masks_and_advances_statistics_once(method, wrap):
    model, twin = Noisy(nnx.Rngs(0)), Noisy(nnx.Rngs(0))
    others = lambda m: jax.tree.leaves(nnx.state(m, (nnx.BatchStat, nnx.RngCount)))
    optimizer = nnx.Optimizer(model, method.tx(), wrt=nnx.Param)
    full = svrg_nnx.full_grad(squared_error)(model, BATCHES)
    svrg_nnx.take_snapshot(optimizer, model, full)
    assert_identical(others(model), others(twin))

    @wrap
    def step(model, optimizer, batch):
        _, grads, fn = svrg_nnx.value_and_grad(squared_error)(model, batch)
        optimizer.update(model, grads, snapshot_grad_fn=fn, coefficient=1.0)

    step(model, optimizer, BATCHES[0])
    before, after = (jax.tree.leaves(nnx.state(m, nnx.Param)) for m in (twin, model))
    assert_close(optax.tree.sub(after, before), jax.tree.leaves(full))
    twin(BATCHES[0]["x"])
    assert_close(others(model), others(twin))


def test_nnx_snapshot_pass_draws_new_masks_for_each_batch():
    model, full_grad = Noisy(nnx.Rngs(0)), svrg_nnx.full_grad(squared_error)
    once, twice = (full_grad(model, n * BATCHES[:1])["linear"]["kernel"][...] for n in (1, 2))
    assert not np.allclose(once, twice, atol=0.01)


class Student(nnx.Module):
    """Its first dropout draws from a stream given at the call, and its second from its own."""

    def __init__(self, rngs):
        self.linear, self.first = nnx.Linear(8, 4, rngs=rngs), nnx.Dropout(0.5)
        self.rngs, self.second = rngs, nnx.Dropout(0.5)

    def __call__(self, x, rngs):
        return self.second(self.linear(self.first(x, rngs=rngs)), rngs=self.rngs)


def distil(model, batch, rngs, others):
    return jnp.mean(
        (model(batch["x"], rngs) - others["scale"] * others["teacher"](batch["x"])) ** 2
    )


def classroom():
    return Student(nnx.Rngs(0)), nnx.Rngs(1), {"teacher": Noisy(nnx.Rngs(2)), "scale": 2.0}


def counters(model, rngs, others):
    return jax.tree.leaves(
        nnx.state([model, rngs, others["teacher"]], (nnx.BatchStat, nnx.RngCount))
    )


@pytest.mark.parametrize("wrap", [nnx.jit, lambda f: f], ids=["jit", "eager"])
def test_nnx_arguments_may_be_rngs_and_modules(wrap):
    @wrap
    def both(model, *args):
        _, grads, fn = svrg_nnx.value_and_grad(distil)(model, BATCHES[0], *args)
        return grads, fn(nnx.state(model, nnx.Param)), fn(nnx.state(model, nnx.Param))

    ours, twin = classroom(), classroom()
    expected = nnx.grad(distil)(twin[0], BATCHES[0], *twin[1:])
    assert_close(both(*ours), 3 * (expected,))
    assert_close(counters(*ours), counters(*twin))


def test_nnx_pass_reseeds_the_arguments_and_leaves_them_untouched():
    loss = lambda model, batch, rngs, teacher: jnp.mean(
        model(nnx.Dropout(0.5)(teacher(batch["x"]), rngs=rngs))
    )
    model, rngs, teacher = (
        nnx.Linear(4, 1, rngs=nnx.Rngs(0)),
        nnx.Rngs(1),
        nnx.BatchNorm(4, rngs=nnx.Rngs(0)),
    )
    batch = {"x": np.tile(np.float32([[1], [-1]]), (50, 4))}
    before = counters(model, rngs, {"teacher": teacher})
    full_grad = svrg_nnx.full_grad(loss, weight_fn=lambda batch: batch["x"].size)
    with jax.transfer_guard("disallow"):
        one, many = (full_grad(model, n * [batch], rngs, teacher) for n in (1, 400))
    assert_identical(counters(model, rngs, {"teacher": teacher}), before)
    # Each mask adds noise of deviation 0.1 to a gradient of 0, and 400 of them a twentieth of that.
    assert np.abs(many["kernel"][...]).max() < 0.02 < np.abs(one["kernel"][...]).max()
    assert_close(many["bias"][...], np.ones(1))


def test_nnx_trains_a_subset_of_the_variables(method):
    model, wrt = nnx.Linear(8, 4, rngs=nnx.Rngs(0)), nnx.PathContains("bias")
    optimizer = nnx.Optimizer(model, method.tx(), wrt=wrt)
    expected = oracles.gradient({"w": model.kernel[...], "b": model.bias[...]}, *BATCHES)["b"]
    loss = lambda model, batch: (squared_error(model, batch), batch["x"])
    full = svrg_nnx.full_grad(loss, has_aux=True, wrt=wrt)(model, BATCHES)
    svrg_nnx.take_snapshot(optimizer, model, full)
    _, grads, fn = svrg_nnx.value_and_grad(loss, has_aux=True, wrt=wrt)(model, BATCHES[0])
    kernel = model.kernel[...]
    optimizer.update(model, grads, snapshot_grad_fn=fn, coefficient=1.0)
    assert_close((model.kernel[...], model.bias[...]), (kernel, expected))  # The bias was 0.


@pytest.mark.parametrize("keyword", ["snapshot_grad_fn", "snapshot_grads"])
def test_equinox_with_none_leaves_and_callable_trees(method, keyword):
    model = eqx.nn.MLP(8, 4, width_size=0, depth=0, key=jax.random.key(0))
    layer = lambda m: (m.layers[0].weight, m.layers[0].bias)
    model = eqx.tree_at(layer, model, (jnp.array(PARAMS["w"].T), jnp.array(PARAMS["b"])))
    params, static = eqx.partition(model, eqx.is_inexact_array)
    assert params.activation is None
    loss = lambda p, batch: squared_error(jax.vmap(eqx.combine(p, static)), batch)
    tx, full_grad = optax.chain(method.tx(), SGD), svrg.full_grad(loss)

    @jax.jit
    def step(params, state, batch):
        fn = lambda p: jax.grad(loss)(p, batch)
        value = fn if keyword == "snapshot_grad_fn" else fn(svrg.snapshot_params(state))
        updates, state = tx.update(fn(params), state, params, **{keyword: value})
        return eqx.apply_updates(params, updates), state

    state = tx.init(params)
    for _ in range(2):
        state = svrg.take_snapshot(state, params, full_grad(params, BATCHES))
        for batch in BATCHES:
            params, state = step(params, state, batch)
    assert_trained(method, layer(params)[0].T, layer(params)[1])


@pytest.mark.parametrize("form", ["keyword", "no keyword", "wrapped", "wrapped, no keyword"])
def test_nnx_pass_gives_each_batch_its_key_if_the_loss_takes_one(form):
    noisy = lambda batch, key: batch | {"x": batch["x"] + jax.random.normal(key, (8, 8))}
    inner = lambda model, batch, key=None: squared_error(model, noisy(batch, key))
    inner = squared_error if "no keyword" in form else inner
    loss = (lambda *args, **keywords: inner(*args, **keywords)) if "wrapped" in form else inner
    model, key = nnx.Linear(8, 4, rngs=nnx.Rngs(0)), jax.random.key(1)
    batches = [noisy(batch, jax.random.fold_in(key, i)) for i, batch in enumerate(BATCHES)]
    params = {"w": model.kernel[...], "b": model.bias[...]}
    expected = oracles.gradient(params, *(BATCHES if inner is squared_error else batches))
    assert_close(svrg_nnx.full_grad(loss)(model, BATCHES, key=key)["kernel"][...], expected["w"])


@pytest.mark.skipif(not hasattr(nnx, "set_graph_mode"), reason="This Flax has no tree mode")
@pytest.mark.parametrize("jit", [True, False])
def test_nnx_in_tree_mode(method, jit):
    with nnx.set_graph_mode(False):
        test_nnx_optimizer(method, nnx.jit if jit else lambda f: f)
        test_nnx_shares_masks_and_advances_statistics_once(method, nnx.jit if jit else lambda f: f)


@pytest.mark.parametrize("given", ["function", "function of the weights", "gradients"])
def test_a_train_state_with_fp8_layers(given):
    model = nn.Dense(4, use_bias=False, dot_general_cls=nn.Fp8DirectDotGeneralOp)
    start, scales = model.init(jax.random.key(0), BATCHES[0]["x"]), "_overwrite_with_gradient"
    loss = lambda variables, batch: squared_error(lambda x: model.apply(variables, x), batch)
    grad_fn = lambda variables: jax.grad(loss)(variables, BATCHES[0])
    kernel = lambda variables: np.asarray(variables["params"]["kernel"])
    now = start | {"params": optax.tree.scale(0.5, start["params"])}
    keywords = {
        "function": {"snapshot_grad_fn": grad_fn},
        "function of the weights": {
            "snapshot_grad_fn": lambda p: grad_fn(start | {"params": p})["params"]
        },
        "gradients": {"snapshot_grads": grad_fn(start)},
    }[given]
    tx, full = (
        optax.chain(svrg.alpha_svrg(1.0), optax.sgd(0.1)),
        svrg.full_grad(loss)(start, BATCHES),
    )
    state = svrg.take_snapshot(TrainState.create(apply_fn=None, params=start, tx=tx), start, full)
    state = svrg.apply_gradients(state.replace(params=now), grads=grad_fn(now), **keywords)
    mean = np.mean([kernel(jax.grad(loss)(start, batch)) for batch in BATCHES], axis=0)
    step = kernel(grad_fn(now)) - kernel(grad_fn(start)) + mean
    assert_close(kernel(state.params), kernel(now) - 0.1 * step)
    assert_identical(state.params[scales], grad_fn(now)[scales])
