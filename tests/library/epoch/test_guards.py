"""What an epoch must get right or refuse, on a stack and on a loader alike."""

import warnings

import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from optax import contrib

import svrg_optax as svrg
from tests.library import oracles
from tests.library.epoch.test_train_epoch import BATCHES, PARAMS, SGD, TX, both_modes
from tests.library.oracles import assert_close


@pytest.fixture(params=[True, False], ids=["stack", "loader"])
def epoch(request, _strict):
    """Runs one epoch over a list of batches, given as a stack or as it is."""
    # An older JAX says so when a first step changes a dtype, and cannot work in place.
    warnings.filterwarnings("ignore", "Some donated buffers were not usable")
    given = oracles.stacked if request.param else list

    def run(loss, tx, params, batches, *args, key=None, snapshot_batches=None, **options):
        f = svrg.train_epoch(loss, tx, stacked=request.param, **options)
        other = snapshot_batches and given(snapshot_batches)
        return f(params, tx.init(params), given(batches), *args, key=key, snapshot_batches=other)

    return run


def with_svrg(base):
    return optax.chain(svrg.alpha_svrg(0.6), base)


def by_numpy(base, batches=BATCHES, of_the_pass=BATCHES, value=oracles.loss):
    params, state, full = PARAMS, base.init(PARAMS), oracles.gradient(PARAMS, *of_the_pass)
    for batch in batches:
        g, h = oracles.gradient(params, batch), oracles.gradient(PARAMS, batch)
        grads = jax.tree.map(np.float32, oracles.Fixed(0.6)(g, h, full))
        updates, state = base.update(grads, state, params, value=value(params, batch))
        params = optax.apply_updates(params, updates)
    return params


def test_metrics_alone(epoch):
    loss = lambda p, batch: (oracles.loss(p, batch), {"mean": batch["y"].mean(0)})
    params, _, (losses, metrics) = epoch(loss, TX, PARAMS, BATCHES, has_aux=True)
    assert_close((params, losses[0]), (by_numpy(SGD), oracles.loss(PARAMS, BATCHES[0])))
    assert_close(metrics["mean"], np.array([batch["y"].mean(0) for batch in BATCHES]))


def test_other_batches_for_the_snapshot(epoch):
    others = oracles.problem((4, 4), seed=1)[1]
    found = epoch(oracles.loss, TX, PARAMS, BATCHES, snapshot_batches=others)[0]
    assert_close(found, by_numpy(SGD, of_the_pass=others))
    with pytest.raises(ValueError, match="cannot fill a cache"):
        epoch(oracles.loss, TX, PARAMS, BATCHES, snapshot_batches=others, cached=True)


@pytest.mark.parametrize("other_batches", [False, True])
@pytest.mark.parametrize("source", ["key", "state"])
def test_the_pass_shares_the_steps_draws_unless_it_has_other_batches(epoch, source, other_batches):
    """The loss is its own gradient at 1, which is the batch's draw."""

    def loss(p, batch, state, key):
        state, own = jax.random.split(state)
        return p * jax.random.uniform(key if source == "key" else own), state

    tx, keys, batches = with_svrg(optax.sgd(0.0)), map(jax.random.key, (0, 1)), 4 * [np.ones(2)]
    options = {"key": next(keys), "snapshot_batches": batches if other_batches else None}
    _, state, _, draws = epoch(loss, tx, 1.0, batches, next(keys), stateful=True, **options)
    assert len(set(draws.tolist())) == 4
    assert np.isclose(state[0].full_grad, draws.mean()) != other_batches


@pytest.mark.parametrize(
    "base",
    [
        contrib.momo(1.0),
        optax.polyak_sgd(0.1),
        optax.chain(optax.sgd(0.3), contrib.reduce_on_plateau(0.1, patience=1)),
    ],
    ids=["momo", "polyak", "plateau"],
)
def test_an_optimizer_that_reads_the_loss(epoch, base):
    found = epoch(oracles.loss, with_svrg(base), PARAMS, 2 * BATCHES)[0]
    assert_close(found, by_numpy(base, 2 * BATCHES))


def test_a_batch_of_weight_0_poisons_neither_the_optimizer_nor_the_state(epoch):
    def loss(p, x, mean):
        average = lambda values: jnp.sum(values, where=x > 0) / (x > 0).sum()
        return average((p - x) ** 2), (mean + average(x)) / 2

    keep = lambda updates, state, params, *, value: (updates * 0, state + value)
    summing = optax.GradientTransformationExtraArgs(lambda _: jnp.zeros(()), keep)
    batches, options = np.float32([[1, 3], [0, 0], [8, 0]]), {"weight_fn": lambda x: (x > 0).sum()}
    _, total, mean, _ = epoch(loss, summing, 0.0, batches, 0.0, stateful=True, **options)
    assert (total, mean) == (5 + 5 + 64, (1 + 8) / 2)


@pytest.mark.parametrize(
    ("tx", "name"),
    [
        (optax.lbfgs(), "line search"),
        (with_svrg(optax.scale_by_backtracking_linesearch(3)), "line search"),
        (optax.lookahead(SGD, 3, 0.5), "lookahead"),
        (contrib.sophia(0.1), "sophia"),
        (contrib.dpsgd(0.1, 1.0, 1.0, 0), "dpsgd"),
        (contrib.sam(SGD, SGD, opaque_mode=True), "sam"),
        (with_svrg(contrib.sam(SGD, SGD)), "sam"),
    ],
)
def test_an_optimizer_that_needs_more_is_refused_by_name(epoch, tx, name):
    params = optax.LookaheadParams.init_synced(PARAMS) if name == "lookahead" else PARAMS
    with pytest.raises(ValueError, match=f"`train_epoch` cannot run .*{name}"):
        epoch(oracles.loss, tx, params, BATCHES)


def test_sam_alone_takes_no_loss_and_trains(epoch):
    tx = contrib.sam(SGD, optax.sgd(0.01))
    expected, state = PARAMS, tx.init(PARAMS)
    for batch in BATCHES:
        updates, state = tx.update(oracles.grad_fn(batch)(expected), state, expected)
        expected = optax.apply_updates(expected, updates)
    assert_close(epoch(oracles.loss, tx, PARAMS, BATCHES)[0], expected)


@both_modes
def test_leaves_that_are_not_floats_come_back_as_they_were(epoch, cached):
    fixed = {"order": np.int32([3, 2, 1, 0]), "large": np.int32(2**24 + 1), "on": np.array(False)}
    params = epoch(
        oracles.loss, with_svrg(optax.adamw(0.1)), PARAMS | fixed, BATCHES, cached=cached
    )[0]
    oracles.assert_identical({name: params.pop(name) for name in fixed}, fixed)
    assert_close(params, by_numpy(optax.adamw(0.1)))


@pytest.mark.parametrize("where", ["batches", "args"])
def test_integers_that_would_wrap_are_refused(epoch, where):
    large, small = np.full(2, 2**40), np.ones(2, int)
    batch, arg = (large, small) if where == "batches" else (small, large)
    with pytest.raises(ValueError, match=f"`{where}`.* would wrap"):
        epoch(lambda p, x, y: p * (x * y).mean(), TX, 1.0, [batch], arg)


@pytest.mark.parametrize(("scale", "fault"), [(1e-9, "underflow"), (1e6, "overflow")])
def test_a_float16_cache_refuses_what_it_cannot_hold(epoch, scale, fault):
    loss, options = lambda p, b: scale * oracles.loss(p, b), {"cached": True, "dtype": jnp.float16}
    with pytest.raises(ValueError, match=f"{fault} `dtype=float16`"):
        epoch(loss, TX, PARAMS, BATCHES, **options)
    in_jit = jax.jit(lambda params: epoch(loss, TX, params, BATCHES, **options)[1])
    assert svrg.snapshot_status(in_jit(PARAMS)) == (False, 1)


def test_a_cache_is_limited_to_what_one_device_holds(epoch):
    params, batches = np.zeros(2048, "f4"), 4 * [np.ones(2, "f4")]
    run = lambda limit: epoch(
        lambda p, x: p.sum(), TX, params, batches, cached=True, max_bytes=limit
    )
    run(4 * params.nbytes)
    with pytest.raises(ValueError, match="4 batch gradients take 32,768 bytes"):
        run(4 * params.nbytes - 1)


@pytest.mark.usefixtures("x64")
def test_a_cache_keeps_float64(epoch):
    params, batches = oracles.problem(dtype=np.float64)
    expected = oracles.expected_run(oracles.Fixed(0.6), SGD, params, batches, epochs=1)
    assert_close(epoch(oracles.loss, TX, params, batches, cached=True)[0], expected, 1e-13)


@both_modes
def test_a_rejected_snapshot_is_reported_with_its_batch(epoch, cached):
    batches = [BATCHES[0], BATCHES[1] | {"y": np.nan * BATCHES[1]["y"]}, BATCHES[2]]
    with pytest.warns(RuntimeWarning, match="Snapshot rejected.* step 1"):
        params = epoch(
            oracles.loss, with_svrg(optax.apply_if_finite(SGD, 9)), PARAMS, batches, cached=cached
        )[0]
    assert_close(params, oracles.expected_run(oracles.Fixed(0), SGD, PARAMS, BATCHES[::2], 1))


@pytest.mark.parametrize(
    ("weight", "message"), [(-1, r"gave -1\.0 for batch 0"), (0, "none with a weight above 0")]
)
def test_bad_weights_are_refused(epoch, weight, message):
    with pytest.raises(ValueError, match=message):
        epoch(oracles.loss, TX, PARAMS, BATCHES, weight_fn=lambda batch: weight)


@pytest.mark.parametrize("tx", [TX, SGD], ids=["svrg", "baseline"])
def test_a_key_by_position_is_refused(epoch, tx):
    with pytest.raises(ValueError, match=r"`args` has a random key .*`key=`"):
        epoch(
            lambda p, x, key: p * jax.random.uniform(key), tx, 1.0, [np.ones(2)], jax.random.key(0)
        )


@both_modes
def test_the_pass_carries_the_whole_state(epoch, cached):
    """Equinox's BatchNorm has a flag for its first call, and normalises by its running averages."""
    norm, first = eqx.nn.make_with_state(eqx.nn.BatchNorm)(8, "examples", mode="ema")

    def loss(params, batch, state):
        x, state = jax.vmap(norm, (0, None), (0, None), axis_name="examples")(batch["x"], state)
        return oracles.loss(params, batch | {"x": x}), state

    state, grads = first, []
    for batch in BATCHES:
        grad, state = jax.jit(jax.grad(loss, has_aux=True))(PARAMS, batch, state)
        grads.append(grad)
    _, opt_state, last, _ = epoch(loss, TX, PARAMS, BATCHES, first, stateful=True, cached=cached)
    assert_close(opt_state[0].full_grad, jax.tree.map(lambda *g: np.mean(g, axis=0), *grads))
    assert_close(jax.tree.leaves(last), jax.tree.leaves(state))


@both_modes
@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize(
    "first", [{}, {"scale": 1}, {"scale": np.float16(1)}, {"scale": np.ones(1, "f4")}], ids=str
)
def test_a_state_may_change_its_form_in_the_first_step(epoch, first, count, cached):
    def loss(p, x, state):
        scale = jnp.sum(jnp.float32(state.get("scale", 1)))
        return p * scale, {"scale": scale * 1.1}

    tx, scales = optax.chain(svrg.alpha_svrg(1.0), optax.sgd(1.0)), 1.1 ** np.arange(count + 1)
    p, _, state, _ = epoch(loss, tx, 0.0, count * [np.ones(2)], first, stateful=True, cached=cached)
    assert_close((p, state["scale"]), (-scales[:-1].sum(), scales[-1]))


def test_a_state_that_grows_is_refused(epoch):
    loss = lambda p, x, state: (p * x.mean(), {"seen": [*state["seen"], x]})
    with pytest.raises(TypeError, match=r"model's state in every call, at \['seen'\]\[1\]"):
        epoch(loss, TX, 1.0, [np.ones(2)], {"seen": []}, stateful=True)


class Sowing(nnx.Module):
    def __init__(self):
        self.centre = nnx.Param(np.zeros((), "f4"))

    def __call__(self, x):
        self.offset = nnx.Intermediate((x - self.centre[...]).mean())
        return ((x - self.centre[...]) ** 2).mean()


def test_a_state_that_gains_a_sown_value_is_refused_with_a_remedy_that_works(epoch):
    graph, weights, rest = nnx.split(Sowing(), nnx.Param, ...)

    def loss(weights, batch, rest, pop):
        model = nnx.merge(graph, weights, rest)
        value, sown = model(batch), nnx.pop(model, nnx.Intermediate) if pop else None
        return value, (nnx.split(model, nnx.Param, ...)[2], sown)

    def run(pop):
        bound, batches = lambda *args: loss(*args, pop), np.float32([[1], [3]])
        return epoch(bound, optax.sgd(0.5), weights, batches, rest, stateful=True, has_aux=True)

    with pytest.raises(TypeError, match=r"fails on the model's state.*nnx\.pop"):
        run(pop=False)
    assert_close(jax.tree.leaves(run(pop=True)[3][1]), [np.array([1, 2])])


@pytest.mark.parametrize(
    ("returned", "options", "message"),
    [
        (
            lambda state: ({"accuracy": 1.0},),
            {},
            "`has_aux=True` if and only if it returns metrics",
        ),
        (lambda state: ((state, 1.0),), {"stateful": True}, "fails on the model's state.*has_aux"),
        (lambda state: (state,), {"stateful": True, "has_aux": True}, r"\(loss, \(state, aux\)\)"),
        (lambda state: (state, 1.0), {"stateful": True, "has_aux": True}, "tuple of 3"),
    ],
)
def test_a_result_of_another_form_is_explained(epoch, returned, options, message):
    loss = lambda p, x, state: (p * state["a"], *returned(state))
    with pytest.raises(TypeError, match=message):
        epoch(loss, TX, 1.0, [np.ones(2)], {"a": 1.0}, **options)


def test_a_model_with_functions_is_told_to_pass_its_arrays():
    model = eqx.nn.MLP(3, 3, width_size=3, depth=1, key=jax.random.key(0))
    f = svrg.train_epoch(lambda model, x: jax.vmap(model)(x).sum(), TX)
    with pytest.raises(TypeError, match=r"at \.activation.*eqx\.partition"):
        f(model, TX.init(eqx.filter(model, eqx.is_inexact_array)), np.ones((2, 2, 3)))


@pytest.mark.extra
@both_modes
def test_without_jit_a_convolution_works_and_the_loss_sees_values(epoch, cached):
    batches, model = np.arange(32, dtype="f4").reshape(2, 1, 4, 4, 1) / 32, nn.Conv(2, (3, 3))
    params, seen = model.init(jax.random.key(0), batches[0]), []
    loss = lambda p, x: (model.apply(p, x) ** 2).mean()
    with jax.disable_jit():
        looking = lambda p, x: seen.append(float(x.max())) or loss(p, x)
        found = epoch(looking, TX, params, batches, cached=cached)[0]
    assert_close(found, epoch(loss, TX, params, batches)[0])
    assert set(seen) == {15 / 32, 31 / 32}
