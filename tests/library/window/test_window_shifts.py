"""A window that falls out of step with its batches finds its place again, by itself."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import svrg_optax as svrg
from tests.library import oracles, windows
from tests.library.oracles import assert_close, assert_identical

RUNS = 7


def gradients(window, size=64):
    return np.random.default_rng(0).normal(size=(RUNS * window, size)).astype("f4")


def order(window):
    return np.array(list(svrg.replay(range(RUNS * window), window)))


def masked(grad, step):
    return grad * jax.random.bernoulli(jax.random.fold_in(jax.random.key(0), step), 0.5, grad.shape)


@functools.cache
def trainer(window, dtype="float32", dropout=False, throw=True, platform=None):
    """Gives a function that makes the calls which are `kept`, and returns what each one did."""
    tx = svrg.windowed_svrg(optax.identity(), 1.0, window, dtype=jnp.dtype(dtype), throw=throw)

    def call(state, given):
        grad, kept = given
        step = svrg.window_status(state).step
        updates, new = tx.update(masked(grad, step) if dropout else grad, state)
        return optax.tree.where(kept, new, state), (updates, step)

    def train(grads, kept, state=None):
        return jax.lax.scan(call, tx.init(grads[0]) if state is None else state, (grads, kept))

    return jax.jit(train)


def assert_exact_from(run, window, grads, results, dropout=False, tolerance=1e-5):
    """With alpha 1 and gradients that do not change, each step gets its window's mean."""
    updates, steps = (np.reshape(x, (RUNS, 2, window, -1))[run:] for x in results)
    np.testing.assert_array_equal(steps[:, 0, ::-1], steps[:, 1])
    grads = grads[run * window :]
    grads = jax.vmap(masked)(grads, steps[:, 1].ravel()) if dropout else grads
    means = np.reshape(grads, (-1, window, grads.shape[1])).mean(axis=1, keepdims=True)
    assert not updates[:, 0].any()
    assert_close(updates[:, 1], np.broadcast_to(means, updates[:, 1].shape), tolerance)


def check_every_gap(window, train, grads, **options):
    """Discards a stretch of calls, of each length, that ends at each place in run 1."""
    calls = np.arange(2 * window * RUNS)
    for end in range(2 * window + 1, 4 * window + 1):
        for length in range(1, 2 * window + 1):
            kept = (calls < end - length) | (calls >= end)
            state, results = train(grads[order(window)], kept)
            assert_exact_from(4, window, grads, results, **options)
            assert state.rejected <= 1


@pytest.mark.extra
@pytest.mark.parametrize("dropout", [False, True], ids=["plain", "dropout"])
@pytest.mark.parametrize("window", [1, 2, 3, 4])
def test_every_shift_at_every_place(window, dropout):
    check_every_gap(window, trainer(window, dropout=dropout), gradients(window), dropout=dropout)


@pytest.mark.parametrize(
    ("dtype", "tolerance"),
    [("bfloat16", 0.02), ("float8_e4m3fn", 0.2), ("int8", 0.03), ("int4", 0.4)],
)
def test_in_every_format_and_on_every_platform(platform, dtype, tolerance):
    train = trainer(2, dtype, throw=False, platform=platform)
    check_every_gap(2, train, gradients(2), tolerance=tolerance)


@pytest.mark.parametrize("size", [2, 4])
def test_another_batch_is_not_taken_for_the_turn_among_few_parameters(size):
    grads = gradients(16, size)
    for start in range(1, 32):
        _, results = trainer(16)(grads[order(16)], np.arange(32 * RUNS) >= start)
        assert_exact_from(3, 16, grads, results)


def test_a_turn_that_is_discarded_during_the_wait_stops_nothing():
    grads, kept = gradients(3), np.ones(6 * RUNS, bool)
    kept[[5, 15]] = False
    assert_exact_from(4, 3, grads, trainer(3)(grads[order(3)], kept)[1])


def test_each_run_of_a_vmap_finds_its_own_place():
    grads, kept = gradients(3), np.arange(6 * RUNS) >= np.arange(6)[:, None]
    state, results = jax.vmap(trainer(3), (None, 0))(grads[order(3)], kept)
    for run in zip(*results, strict=True):
        assert_exact_from(3, 3, grads, run)
    assert state.rejected.tolist() == [0, 1, 1, 1, 1, 1]


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_gradient_that_is_not_finite_stops_nothing_wherever_it_comes(value):
    grads, kept = gradients(3), np.arange(6 * RUNS) >= 1
    for call in range(1, 12):
        spoilt = grads[order(3)]
        spoilt[call, 0] = value
        assert_exact_from(4, 3, grads, trainer(3)(spoilt, kept)[1])
    state, _ = trainer(3)(np.full((6 * RUNS, 64), value, "f4"), kept)
    assert state.rejected == RUNS


@pytest.mark.parametrize("value", [0, 1])
def test_gradients_that_are_all_equal_never_make_it_wait(value):
    grads, kept = np.full((6 * RUNS, 64), value, "f4"), np.ones(6 * RUNS, bool)
    state, results = trainer(3)(grads, kept)
    assert_exact_from(0, 3, grads[: 3 * RUNS], results)
    assert state.rejected == 0


def test_a_window_that_waits_says_so_and_keeps_one_key():
    tx, batches = windows.tx(), windows.calls()[1:]
    params, state, step = windows.PARAMS, tx.init(windows.PARAMS), jax.jit(windows.make_step(tx))
    statuses = []
    for batch in batches[:8]:
        params, state = step(params, state, batch)
        statuses.append(tuple(jax.jit(svrg.window_status)(state)))
        assert svrg.applied_coefficient(state) == 0
    assert statuses == [(True, 1, 0), (True, 0, 0), (False, 0, 0), *5 * [(True, 0, 1)]]
    assert_identical(params, windows.PARAMS)
    params, _ = windows.run(tx, batches[8:], params, state, wrap=lambda _: step)
    assert_close(params, windows.expected_run(batches=windows.BATCHES[3:], alpha=0))


@pytest.mark.parametrize("done", range(7))
def test_a_window_that_was_stored_when_rows_were_recorded_first_to_last(done):
    """The window that it was recording may lose its correction, but never gets a wrong one."""
    grads = gradients(3)
    recorded = min(done, 3)
    state = svrg.WindowedSVRGState(
        recording=np.bool_(done < 3 or done == 6),
        step=np.int32(30 + (done if done < 3 else done - 3)),
        table=(np.concatenate([grads[:recorded], np.ones((3 - recorded, 64), "f4")]),),
        mean=grads[:recorded].sum(axis=0) / 3,
        coefficients=np.float32([done == 0 or done > 3]),
        active=np.bool_(True),
        rejected=np.int32(0),
        inner_state=optax.EmptyState(),
    )
    state, results = trainer(3)(grads[order(3)], np.arange(6 * RUNS) >= done, state)
    assert_exact_from(1, 3, grads, results)
    rest = slice(max(done - 3, 0), 3)
    expected = np.tile(grads[:3].mean(axis=0), (3, 1)) if done in (0, 4, 5, 6) else grads[:3]
    assert_close(results[0][3:6][rest], expected[rest])
    assert state.rejected == (done in (1, 2, 3))


def test_real_training_resumes_with_a_fresh_loader_and_reaches_the_solution():
    params, batches = oracles.problem(3 * (16,))
    rng, tx = np.random.default_rng(0), windows.tx(optax.sgd(0.2), 1.0)
    epochs = lambda count: windows.calls(
        [batches[i] for _ in range(count) for i in rng.permutation(3)]
    )
    params, _ = windows.run(tx, epochs(2)[:10] + epochs(60), params)
    assert_close(oracles.gradient(params, *batches), optax.tree.zeros_like(params))
