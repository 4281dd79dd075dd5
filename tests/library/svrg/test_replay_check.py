"""A window whose second pass is no replay of the first passes uncorrected, and says so."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import svrg_optax as svrg
from tests.library import oracles, windows
from tests.library.oracles import assert_close, assert_identical

pytestmark = pytest.mark.usefixtures("platform")

GRADS = np.random.default_rng(0).normal(size=(3, 40, 8)).astype("f4")
every_format = pytest.mark.parametrize("dtype", ["float32", "bfloat16", "float16", "int8", "int4"])


def trained(recorded, replayed, dtype="float32"):
    tx = windows.tx(optax.identity(), dtype=jnp.dtype(dtype))
    return jax.lax.scan(
        lambda state, g: tx.update(g, state)[::-1],
        tx.init(recorded[0]),
        np.concatenate([recorded, replayed]),
    )


def rejected(state):
    with pytest.warns(RuntimeWarning, match="Windows that passed uncorrected: "):
        return svrg.window_status(state).rejected


@every_format
@pytest.mark.parametrize("common", [0, 1e3], ids=["noisy batches", "batches alike"])
def test_the_last_bit_of_a_bfloat16_may_differ(dtype, common):
    recorded = GRADS + np.float32(common)
    signs = np.random.default_rng(1).choice(np.float32([-1, 1]), GRADS.shape)
    state, _ = trained(recorded, recorded * (1 + signs * 2**-9), dtype)
    assert svrg.window_status(state) == (True, 3, 0)
    assert_close(svrg.applied_coefficient(state), windows.ALPHA)


@every_format
@pytest.mark.parametrize("fault", ["another batch", "another mask", "beside a large mean"])
def test_another_gradient_is_seen_in_every_format(dtype, fault):
    recorded = GRADS + np.float32(5 if fault == "beside a large mean" else 0)
    mask = np.random.default_rng(1).random(GRADS.shape) < 0.95
    replayed = recorded * mask if fault == "another mask" else recorded[::-1]
    state, updates = trained(recorded, replayed, dtype)
    assert_identical(updates[3:], replayed)
    assert (rejected(state), svrg.applied_coefficient(state)) == (1, 0)


@every_format
@pytest.mark.parametrize(("row", "value"), [(0, np.nan), (1, np.inf), (2, -np.inf)])
def test_a_record_that_is_not_finite_spoils_only_its_own_window(dtype, row, value):
    recorded = GRADS.copy()
    recorded[row, 5, 5] = value
    state, updates = trained(recorded, np.concatenate(3 * [GRADS]), dtype)
    assert_identical(updates[3:6], GRADS)
    assert_identical(updates[9:], trained(GRADS, GRADS, dtype)[1][3:])
    assert rejected(state) == 1


def test_a_loader_that_was_not_wrapped():
    params, state = windows.run(windows.tx(), 2 * windows.BATCHES)
    assert rejected(state) == jax.jit(svrg.window_status)(state).rejected == 2
    assert_close(params, windows.expected_run(batches=2 * windows.BATCHES[3:], alpha=0))


@pytest.mark.parametrize("shared", [True, False])
def test_keys_from_the_status_share_dropout_s_masks(shared):
    tx, key = windows.tx(), jax.random.key(0)
    drop = lambda batch, step: (
        batch | {"x": batch["x"] * jax.random.bernoulli(jax.random.fold_in(key, step), 0.9, (8, 8))}
    )

    @jax.jit
    def step(params, state, batch, call):
        batch = drop(batch, svrg.window_status(state).step if shared else call)
        return windows.make_step(tx)(params, state, batch)

    params, state = windows.PARAMS, tx.init(windows.PARAMS)
    for call, batch in enumerate(windows.calls()):
        params, state = step(params, state, batch, call)
    if shared:
        dropped = [drop(batch, step) for step, batch in enumerate(windows.BATCHES)]
        assert_close(params, windows.expected_run(batches=dropped))
    else:
        assert rejected(state) == 2


def test_a_leaf_whose_gradient_is_only_rounding_noise_is_no_fault():
    tx, grads = windows.tx(), [oracles.problem(seed=seed)[0] for seed in range(3)]
    state, update = tx.init(grads[0]), jax.jit(tx.update)
    for call, g in enumerate(2 * grads):
        _, state = update(g | {"b": np.full(4, 1e-9 * call, "f4")}, state)
    assert svrg.window_status(state).rejected == 0
