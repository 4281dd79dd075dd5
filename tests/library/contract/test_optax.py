"""Placement in Optax pipelines: the right numbers, or a refusal."""

from collections import namedtuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import svrg_optax as svrg
from tests.library import oracles
from tests.library.oracles import assert_close

PARAMS, BATCHES = oracles.problem()
MASK, LABELS = {"w": True, "b": False}, {"w": "one", "b": "two"}
SGD = optax.sgd(0.05, 0.9)
CUSTOM = optax.GradientTransformation(lambda _: namedtuple("OwnState", "x")(0.0), None)
BASES = {
    "adamw": optax.adamw(0.05),
    "sgd": SGD,
    "lion": optax.lion(0.05),
    "muon": optax.contrib.muon(0.05),
    "schedule_free": optax.contrib.schedule_free(optax.sgd(0.05), 0.05),
    "clipping": optax.chain(optax.clip_by_global_norm(1.0), SGD),
    "apply_if_finite": optax.apply_if_finite(SGD, 3),
    "reduce_on_plateau": optax.chain(SGD, optax.contrib.reduce_on_plateau(0.5, patience=1)),
    "masked": optax.chain(optax.masked(optax.scale_by_adam(), MASK), optax.scale(-0.05)),
    "partition": optax.partition({"one": optax.adam(0.05), "two": SGD}, LABELS),
    "freeze": optax.chain(SGD, optax.freeze(MASK)),
    "mechanize": optax.contrib.mechanize(SGD, s_init=0.05),
    "multi_steps": optax.MultiSteps(SGD, 3).gradient_transformation(),
}


@pytest.mark.parametrize("name", BASES)
def test_chained_before(method, name):
    with jax.numpy_rank_promotion("allow"):  # Muon broadcasts.
        actual, _ = oracles.run(optax.chain(method.tx(), BASES[name]), PARAMS, BATCHES, value=1.0)
        expected = oracles.expected_run(method.oracle(), BASES[name], PARAMS, BATCHES, value=1.0)
    assert_close(actual, expected)


@pytest.mark.parametrize(
    "build",
    [
        lambda m: optax.named_chain(("svrg", m.tx()), ("base", SGD)),
        lambda m: optax.chain(optax.chain(optax.chain(m.tx())), SGD),
        lambda m: optax.chain(optax.inject_hyperparams(m.factory)(**m.hyperparams), SGD),
        lambda m: optax.inject_hyperparams(
            lambda lr: optax.chain(m.tx(), optax.sgd(lr, 0.9)),
        )(lr=0.05),
        lambda m: optax.apply_if_finite(optax.chain(m.tx(), SGD), 3),
    ],
    ids=["named_chain", "nested", "injected", "injected_chain", "in_apply_if_finite"],
)
def test_wrapped(method, build):
    actual, _ = oracles.run(build(method), PARAMS, BATCHES)
    assert_close(actual, oracles.expected_run(method.oracle(), SGD, PARAMS, BATCHES))


def test_injected_alpha_can_be_changed():
    tx = optax.inject_hyperparams(svrg.alpha_svrg)(alpha=0.5)
    state = svrg.take_snapshot(tx.init(0.0), 0.0, 1.0)
    state.hyperparams["alpha"] = jnp.array(0.25)
    assert jax.jit(tx.update)(10.0, state, snapshot_grads=5.0)[0] == 9.0


def test_a_skipped_non_finite_step_leaves_no_trace(method):
    tx = optax.chain(method.tx(), optax.apply_if_finite(SGD, 3))
    params, state = oracles.run(tx, PARAMS, BATCHES[:2], 1)
    step = jax.jit(oracles.make_step(tx))
    skipped = step(params, state, jax.tree.map(lambda x: x * np.nan, BATCHES[0]))
    assert_close(step(*skipped, BATCHES[2])[0], step(params, state, BATCHES[2])[0])


def test_accumulation_equals_one_larger_batch(method):
    """With the coefficient held over the micro-batches, as a per-epoch schedule holds it."""
    params, micro = oracles.problem(6 * (4,))
    large = [jax.tree.map(lambda *x: np.concatenate(x), *micro[i : i + 3]) for i in (0, 3)]
    tx = optax.chain(method.tx(), optax.MultiSteps(optax.adam(0.05), 3).gradient_transformation())
    actual, _ = oracles.run(tx, params, micro, coefficient=0.6)
    assert_close(actual, oracles.expected_run(oracles.Fixed(0.6), optax.adam(0.05), params, large))


def test_schedules_count_micro_batches():
    params, micro = oracles.problem(6 * (4,))
    large = [jax.tree.map(lambda *x: np.concatenate(x), *micro[i : i + 3]) for i in (0, 3)]
    schedule = svrg.schedules.double_linear(0.5, 2, 2)
    accumulate = optax.MultiSteps(SGD, 3).gradient_transformation()
    tx = optax.chain(svrg.alpha_svrg(lambda count: schedule(count // 3)), accumulate)
    expected, _ = oracles.run(optax.chain(svrg.alpha_svrg(schedule), SGD), params, large)
    assert_close(oracles.run(tx, params, micro)[0], expected)


@pytest.mark.parametrize(
    ("build", "remedy"),
    [
        (
            lambda tx: optax.MultiSteps(optax.chain(tx, SGD), 2),
            r"chain\(\w+_svrg, optax.MultiSteps",
        ),
        (lambda tx: optax.masked(tx, MASK), r"chain\(\w+_svrg, optax.masked"),
        (lambda tx: optax.partition({"one": tx, "two": SGD}, LABELS), "svrg, optax.partition"),
        (lambda tx: optax.chain(optax.clip_by_global_norm(1.0), tx, SGD), "to the front"),
        (lambda tx: optax.chain(optax.adamw(0.1), optax.chain(tx)), "to the front"),
        (lambda tx: optax.named_chain(("z", optax.sgd(0.1)), ("a", tx)), "to the front"),
        (lambda tx: optax.chain(CUSTOM, tx), "to the front"),
        (lambda tx: optax.contrib.mechanize(optax.chain(tx, SGD)), "svrg, optax.contrib.mechanize"),
    ],
    ids=["MultiSteps", "masked", "partition", "clipped", "adamw", "named", "own", "mechanize"],
)
def test_wrong_placement_is_refused(method, build, remedy):
    state = build(method.tx()).init(PARAMS)
    with pytest.raises(ValueError, match=remedy):
        jax.jit(svrg.take_snapshot)(state, PARAMS, PARAMS)


def test_tree_map_params_reaches_exactly_the_two_parameter_trees(method):
    tx = optax.chain(method.tx(), optax.sgd(0.05))
    _, state = oracles.run(tx, PARAMS, BATCHES, 1)
    doubled = optax.tree_map_params(tx, lambda leaf: 2 * leaf, state)[0]
    twice = lambda tree: optax.tree.scale(2, tree)
    expected = state[0]._replace(
        snapshot=twice(state[0].snapshot), full_grad=twice(state[0].full_grad)
    )
    oracles.assert_identical(doubled, expected)


def test_eval_shape_predicts_the_trained_state(method):
    tx = optax.chain(method.tx(), SGD)
    describe = lambda tree: jax.tree.map(lambda x: (x.shape, x.dtype, x.weak_type), tree)
    abstract = jax.eval_shape(tx.init, PARAMS)
    assert describe(abstract) == describe(oracles.run(tx, PARAMS, BATCHES, 1)[1])
    after = jax.eval_shape(svrg.take_snapshot, abstract, PARAMS, PARAMS)
    assert describe(after) == describe(abstract)


def test_a_state_inside_mechanize_can_be_read_and_moved_out(method):
    old = optax.contrib.mechanize(optax.chain(method.tx(), SGD)).init(PARAMS)
    oracles.assert_identical(svrg.snapshot_params(old), PARAMS)
    first, *rest = old.base_optimizer_state
    moved = first, old._replace(base_optimizer_state=tuple(rest))
    fresh = optax.chain(method.tx(), optax.contrib.mechanize(optax.chain(SGD))).init(PARAMS)
    oracles.assert_identical(moved, fresh)


@pytest.mark.parametrize("cached", [False, True])
@pytest.mark.parametrize("wrap", [jax.jit, lambda f: f], ids=["jit", "eager"])
def test_integer_leaves_pass_through(method, wrap, cached):
    frozen = {"steps": jnp.int32(3), "codes": jnp.ones(50, jnp.int8), "key": jax.random.key(0)}
    tx, params = method.tx(), PARAMS | frozen
    floats = lambda tree: {name: tree[name] for name in PARAMS}
    grad_fn = lambda batch: lambda p: jax.grad(oracles.loss, allow_int=True)(p, batch)
    full, cache = svrg.cached_full_grad(oracles.loss)(params, BATCHES)

    @wrap
    def step(params, state, batch, stored):
        fn = grad_fn(batch)
        keyword = {"snapshot_grads": stored} if cached else {"snapshot_grad_fn": fn}
        updates, state = tx.update(fn(params), state, **keyword)
        assert all(updates[name].dtype == jax.dtypes.float0 for name in frozen)
        return params | optax.tree.add_scale(floats(params), -0.05, floats(updates)), state

    state = wrap(svrg.take_snapshot)(tx.init(params), params, grad_fn(BATCHES[0])(params))
    state = wrap(svrg.take_snapshot)(state, params, full)
    for batch, stored in zip(BATCHES, cache, strict=True):
        params, state = step(params, state, batch, stored)
    expected = oracles.expected_run(method.oracle(), optax.sgd(0.05), PARAMS, BATCHES, epochs=1)
    assert_close(floats(params), expected)
    assert svrg.snapshot_params(state)["steps"] == 3
    each = svrg.applied_coefficient(state, per_leaf=True)
    assert_close(svrg.applied_coefficient(state), (32 * each["w"] + 4 * each["b"]) / 36)
