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
        (lambda tx: optax.MultiSteps(optax.chain(tx, SGD), 2), r"chain\(svrg, optax.MultiSteps"),
        (lambda tx: optax.masked(tx, MASK), r"chain\(svrg, optax.masked"),
        (lambda tx: optax.partition({"one": tx, "two": SGD}, LABELS), "svrg, optax.partition"),
        (lambda tx: optax.chain(optax.clip_by_global_norm(1.0), tx, SGD), "to the front"),
        (lambda tx: optax.chain(optax.adamw(0.1), optax.chain(tx)), "to the front"),
        (lambda tx: optax.named_chain(("z", optax.sgd(0.1)), ("a", tx)), "to the front"),
        (lambda tx: optax.chain(CUSTOM, tx), "to the front"),
    ],
    ids=["MultiSteps", "masked", "partition", "after_clipping", "after_adamw", "named_last", "own"],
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
