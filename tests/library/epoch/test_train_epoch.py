"""`train_epoch` against NumPy, and against loops by hand that know nothing of the library."""

import itertools

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from jax.sharding import NamedSharding
from jax.sharding import PartitionSpec as P

import svrg_optax as svrg
from tests.library import oracles, windows
from tests.library.oracles import assert_close, stacked
from tests.library.passes.forms import EXPLICIT, MESH

PARAMS, BATCHES = oracles.problem()
STACK, SGD = stacked(BATCHES), optax.sgd(0.05, 0.9)
TX = optax.chain(svrg.alpha_svrg(0.6), SGD)
both_modes = pytest.mark.parametrize("cached", [False, True], ids=["recomputed", "cached"])


def two_epochs(tx, params=PARAMS, stack=STACK, state=None, **options):
    train_epoch = svrg.train_epoch(oracles.loss, tx, **options)
    state = tx.init(params) if state is None else state
    for _ in range(2):
        params, state, _ = train_epoch(params, state, stack)
    return params, state


def by_hand(loss, params, model_state, batches, keys):
    """An epoch of `TX` for each key. A batch has one state and one key in all its gradients."""
    grad, state, losses = jax.jit(jax.value_and_grad(loss, has_aux=True)), SGD.init(params), []
    sizes = [len(batch[0]) for batch in batches]
    for key in keys:
        stored, passing = [], model_state
        for i, batch in enumerate(batches):
            (_, passing), h = grad(params, batch, passing, jax.random.fold_in(key, i))
            stored.append(h)
        mean = jax.tree.map(lambda *h: np.average(h, axis=0, weights=sizes), *stored)
        for i, (batch, h) in enumerate(zip(batches, stored, strict=True)):
            (value, model_state), g = grad(params, batch, model_state, jax.random.fold_in(key, i))
            updates, state = SGD.update(
                jax.tree.map(lambda g, h, m: g - 0.6 * (h - m), g, h, mean), state
            )
            params = optax.apply_updates(params, updates)
            losses.append(value)
    return params, model_state, np.array(losses)


def numbers(tree):
    return [x for x in jax.tree.leaves(tree) if not jnp.issubdtype(x.dtype, jax.dtypes.prng_key)]


@both_modes
def test_it_follows_numpy(method, cached):
    params, _ = two_epochs(optax.chain(method.tx(), SGD), cached=cached)
    assert_close(params, oracles.expected_run(method.oracle(), SGD, PARAMS, BATCHES))


@both_modes
def test_without_svrg_it_is_the_baseline_and_makes_no_pass(cached):
    expected = oracles.expected_run(oracles.Fixed(0), SGD, PARAMS, BATCHES)
    assert_close(two_epochs(SGD, cached=cached)[0], expected)
    program = svrg.train_epoch(oracles.loss, SGD, cached=cached).lower(
        PARAMS, SGD.init(PARAMS), STACK
    )
    assert program.as_text().count("stablehlo.while") == 1


def test_exact_mars_gets_its_second_gradient():
    tx = optax.chain(svrg.exact_mars(0.5, clip=None), SGD)
    expected, state = PARAMS, tx.init(PARAMS)
    for batch in 2 * BATCHES:
        expected, state = oracles.make_step(tx)(expected, state, batch)
    assert_close(two_epochs(tx)[0], expected)


@both_modes
def test_a_stack_from_an_endless_stream_is_a_window(cached):
    schedule = lambda step: 0.9 - step / 10
    tx, stream = optax.chain(svrg.alpha_svrg(schedule), SGD), itertools.cycle(windows.BATCHES)
    train_epoch, params, state = (
        svrg.train_epoch(oracles.loss, tx, cached=cached),
        PARAMS,
        tx.init(PARAMS),
    )
    for _ in range(2):
        window = stacked(list(itertools.islice(stream, windows.WINDOW)))
        params, state, _ = train_epoch(params, state, window)
    assert_close(params, windows.expected_run(params=PARAMS, alpha=schedule))
    assert state[0].count == 2 * windows.WINDOW


class Linen(nn.Module):
    @nn.compact
    def __call__(self, x):
        x = nn.BatchNorm(use_running_average=False)(nn.Conv(4, (3, 3), use_bias=False)(x))
        return nn.Dense(3)(nn.Dropout(0.3, deterministic=False)(nn.relu(x)).mean((1, 2)))


class Nnx(nnx.Module):
    def __init__(self, rngs):
        self.conv = nnx.Conv(2, 4, (3, 3), use_bias=False, rngs=rngs)
        self.norm, self.drop = nnx.BatchNorm(4, rngs=rngs), nnx.Dropout(0.3, rngs=rngs)
        self.head = nnx.Linear(4, 3, rngs=rngs)

    def __call__(self, x):
        return self.head(self.drop(nnx.relu(self.norm(self.conv(x)))).mean((1, 2)))


def linen_problem(images):
    def loss(params, batch, stats, key):
        variables, rngs = {"params": params, **stats}, {"dropout": key}
        logits, stats = Linen().apply(variables, batch[0], rngs=rngs, mutable="batch_stats")
        return optax.softmax_cross_entropy_with_integer_labels(logits, batch[1]).mean(), stats

    variables = jax.jit(Linen().init)(jax.random.key(0), images)
    return loss, variables.pop("params"), variables


def nnx_problem(_):
    """Its dropout draws from a stream in the state, and not from `key`."""
    graph, params, rest = nnx.split(Nnx(nnx.Rngs(0)), nnx.Param, ...)

    def loss(params, batch, rest, key):
        model = nnx.merge(graph, *jax.tree.map(lambda x: x, (params, rest)))
        value = optax.softmax_cross_entropy_with_integer_labels(model(batch[0]), batch[1]).mean()
        return value, nnx.split(model, nnx.Param, ...)[2]

    return loss, params, rest


@both_modes
@pytest.mark.parametrize("problem", [linen_problem, nnx_problem])
def test_a_cnn_with_dropout_and_batch_norm(problem, cached):
    rng = np.random.default_rng(0)
    stack = rng.normal(size=(3, 8, 6, 6, 2)).astype("f4"), rng.integers(3, size=(3, 8))
    (loss, params, model_state), keys = problem(stack[0][0]), jax.random.split(jax.random.key(1))
    expected = by_hand(loss, params, model_state, list(zip(*stack, strict=True)), keys)
    train_epoch = svrg.train_epoch(loss, TX, stateful=True, cached=cached)
    state, losses = TX.init(params), []
    for key in keys:
        params, state, model_state, new = train_epoch(params, state, stack, model_state, key=key)
        losses.extend(new)
    assert_close(numbers((params, model_state, np.array(losses))), numbers(expected))


@both_modes
def test_a_batch_of_weight_0_has_no_gradient(cached):
    loss = lambda p, x, scale: scale * jnp.sum(jnp.where(x > 0, (p - x) ** 2, 0)) / (x > 0).sum()
    tx, stack = (
        optax.chain(svrg.alpha_svrg(1.0), optax.sgd(0.5)),
        np.float32([[1, 3], [0, 0], [8, 0]]),
    )
    f = svrg.train_epoch(loss, tx, cached=cached, weight_fn=lambda x: (x > 0).sum())
    # The mean of 1, 3 and 8 is 4. The steps go to 2, to 4 by the correction alone, and stay.
    assert_close(f(0.0, tx.init(0.0), stack, 0.5)[0], 4.0)


@both_modes
def test_under_vmap_over_seeds_rates_and_alpha(cached):
    starts = [oracles.problem(seed=seed)[0] for seed in range(3)]
    rates, alphas = np.float32([0.01, 0.05, 0.02]), np.float32([0, 0.5, 1])

    def run(params, rate, alpha):
        tx = optax.chain(svrg.alpha_svrg(alpha), optax.sgd(rate))
        return two_epochs(tx, params, cached=cached)[0]

    one = lambda p, rate, alpha: oracles.expected_run(
        oracles.Fixed(alpha), optax.sgd(rate), p, BATCHES
    )
    expected = stacked(list(map(one, starts, rates, alphas)))
    assert_close(jax.vmap(run)(stacked(starts), rates, alphas), expected)


@both_modes
@pytest.mark.parametrize("mesh", [MESH, EXPLICIT], ids=["auto", "explicit"])
@pytest.mark.parametrize("spread", [False, True], ids=["replicated", "spread"])
def test_on_a_mesh(mesh, spread, cached):
    rng, axis = np.random.default_rng(0), mesh.axis_names[0]
    draw = lambda *shape: rng.normal(size=shape).astype("f4")
    start = {"w": draw(32, 32) / 10, "b": draw(32)}
    batches = [{"x": draw(8, 32), "y": draw(8, 32)} for _ in range(3)]
    put = lambda tree, *spec: jax.device_put(tree, NamedSharding(mesh, P(*spec)))
    state = put(TX.init(start))
    if spread:
        state = jax.device_put(state, svrg.state_shardings(state, mesh, axis))
    before = put(start), state
    with jax.set_mesh(mesh):
        after = two_epochs(TX, put(start), put(stacked(batches), None, axis), state, cached=cached)
    assert_close(after[0], oracles.expected_run(oracles.Fixed(0.6), SGD, start, batches))
    parts = lambda tree: [x.addressable_data(0).shape for x in jax.tree.leaves(tree)]
    assert parts(after[1]) == parts(before[1])


@both_modes
@pytest.mark.parametrize("sizes", [4 * (8,), 4 * (3,)], ids=["divided", "whole"])
def test_a_stack_that_is_sharded_along_its_batches_on_an_explicit_mesh(sizes, cached):
    params, batches = oracles.problem(sizes)
    expected = oracles.expected_run(oracles.Fixed(0.6), SGD, params, batches)
    with jax.set_mesh(EXPLICIT):
        params, stack = jax.device_put(params, P()), jax.device_put(stacked(batches), P("batch"))
        assert_close(two_epochs(TX, params, stack, cached=cached)[0], expected)


@both_modes
@pytest.mark.parametrize("mesh", [MESH, EXPLICIT], ids=["auto", "explicit"])
def test_given_a_mesh_it_places_everything(mesh, cached):
    params, _ = two_epochs(TX, mesh=mesh, axis_name=mesh.axis_names[0], cached=cached)
    assert_close(params, oracles.expected_run(oracles.Fixed(0.6), SGD, PARAMS, BATCHES))
    assert params["w"].sharding.device_set == set(mesh.devices.flat)


@pytest.mark.parametrize("parts", [2, 5])
def test_a_list_is_the_parts_of_one_stack_however_alike_they_are(parts):
    stack = [np.full((3, 2), part, "f4") for part in range(parts)]
    f = svrg.train_epoch(lambda p, batch: p + batch[-1].mean(), optax.sgd(0.0))
    assert f(0.0, optax.sgd(0.0).init(0.0), stack)[2].tolist() == 3 * [parts - 1]
    with pytest.raises(TypeError) as error:
        svrg.train_epoch(lambda p, batch: (p * batch).mean(), SGD)(0.0, SGD.init(0.0), stack)
    assert "If its items are batches, pass `stacked=False`" in error.value.__notes__[0]


@both_modes
def test_an_integer_leaf_whose_momentum_becomes_a_float(cached):
    params, _ = two_epochs(TX, PARAMS | {"steps": np.int32([3, 4])}, cached=cached)
    oracles.assert_identical(params.pop("steps"), np.int32([3, 4]))
    assert_close(params, oracles.expected_run(oracles.Fixed(0.6), SGD, PARAMS, BATCHES))


def test_it_donates_nothing():
    params, stack = jax.device_put((PARAMS, STACK))
    state = TX.init(params)
    svrg.train_epoch(oracles.loss, TX)(params, state, stack)
    assert not any(x.is_deleted() for x in jax.tree.leaves((params, state, stack)))


@pytest.mark.parametrize(
    ("tx", "options", "batches", "message"),
    [
        (windows.tx(), {}, STACK, r"cannot run `windowed_svrg`.* a stack of the next `window`"),
        (optax.chain(optax.clip(1.0), TX), {}, STACK, "after another transformation"),
        (TX, {}, BATCHES, "must be a stack, got a list"),
        (TX, {}, oracles.problem((8, 8, 5))[1], "may differ in size, pass `stacked=False`"),
        (TX, {}, range(3), "must be a stack, got a range.*`stacked=False`"),
        (SGD, {}, BATCHES[0], "each batch in the stack"),
        (TX, {"stateful": True}, STACK, "pass the model's state"),
    ],
)
def test_slips_are_refused(tx, options, batches, message):
    with pytest.raises((TypeError, ValueError), match=message):
        svrg.train_epoch(oracles.loss, tx, **options)(PARAMS, tx.init(PARAMS), batches)


@pytest.mark.parametrize("tx", [TX, SGD])
def test_a_state_that_is_returned_must_be_declared(tx):
    loss = lambda params, batch, state: (oracles.loss(params, batch), state)
    with pytest.raises(TypeError, match="Set `stateful=True`"):
        svrg.train_epoch(loss, tx)(PARAMS, tx.init(PARAMS), STACK, 0.0)
