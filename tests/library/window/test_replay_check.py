"""What counts as a repeat of the recorded gradient, in every format and on every platform."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import svrg_optax as svrg
from tests.cases import named
from tests.library import oracles, windows
from tests.library.oracles import assert_close, assert_identical

pytestmark = pytest.mark.usefixtures("platform")

GRADS = np.random.default_rng(0).normal(size=(3, 40, 8)).astype("f4")
every_format = pytest.mark.parametrize(
    "dtype", named(["float32", "bfloat16", "float16", "int8", "int4"], quick=["float32"])
)


def trained(recorded, replayed, dtype="float32"):
    tx = svrg.windowed_svrg(optax.identity(), windows.ALPHA, len(recorded), dtype=jnp.dtype(dtype))
    return jax.lax.scan(
        lambda state, g: tx.update(g, state)[::-1],
        tx.init(recorded[0]),
        np.concatenate([recorded[::-1], replayed]),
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
    assert svrg.window_status(state) == (True, 5, 0)
    assert_close(svrg.applied_coefficient(state), windows.ALPHA)


@every_format
@pytest.mark.parametrize("fault", ["another batch", "another mask", "beside a large mean"])
def test_another_gradient_is_seen_in_every_format(dtype, fault):
    recorded = GRADS + np.float32(5 if fault == "beside a large mean" else 0)
    mask = np.random.default_rng(1).random(GRADS.shape) < 0.85
    replayed = recorded * mask if fault == "another mask" else recorded[::-1]
    state, updates = trained(recorded, replayed[:1], dtype)
    assert not updates.any()
    assert (rejected(state), svrg.applied_coefficient(state)) == (1, 0)


@every_format
@pytest.mark.parametrize(("row", "value"), [(0, np.nan), (1, np.inf), (2, -np.inf)])
def test_a_record_that_is_not_finite_spoils_only_its_own_window(dtype, row, value):
    recorded = GRADS.copy()
    recorded[row, 5, 5] = value
    state, updates = trained(recorded, np.concatenate([GRADS, GRADS[::-1], GRADS]), dtype)
    assert_identical(updates[3:6], GRADS)
    assert_identical(updates[9:], trained(GRADS, GRADS, dtype)[1][3:])
    assert rejected(state) == 1


@every_format
@pytest.mark.parametrize("window", [2, 3])
def test_a_miss_of_a_quarter_of_the_correction_is_harmless(dtype, window):
    recorded, error = GRADS[:window], np.random.default_rng(1).normal(size=(40, 8)).astype("f4")
    error *= 0.25 * np.linalg.norm(recorded[0] - recorded.mean(axis=0)) / np.linalg.norm(error)
    state, _ = trained(recorded, recorded + error, dtype)
    assert svrg.window_status(state).rejected == 0


def test_keys_from_the_status_share_dropout_s_masks():
    tx = windows.tx()

    @jax.jit
    def step(params, state, batch):
        batch = windows.dropped(batch, svrg.window_status(state).step)
        return windows.make_step(tx)(params, state, batch)

    params, _ = windows.run(tx, wrap=lambda _: step)
    dropped = [windows.dropped(batch, step) for step, batch in enumerate(windows.BATCHES)]
    assert_close(params, windows.expected_run(batches=dropped))


def test_a_leaf_whose_gradient_is_only_rounding_noise_is_no_fault():
    tx, grads = windows.tx(), [oracles.problem(seed=seed)[0] for seed in range(3)]
    state, update = tx.init(grads[0]), jax.jit(tx.update)
    for call, g in enumerate(windows.calls(grads)):
        _, state = update(g | {"b": np.full(4, 1e-9 * call, "f4")}, state)
    assert svrg.window_status(state).rejected == 0
