"""Windows that can never match stop the run, or with `throw=False` pass uncorrected."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import svrg_optax as svrg
from svrg_optax._beyond.window import stopping
from tests.library import oracles, windows
from tests.library.oracles import assert_close
from tests.library.window import test_window_on_device as on_device
from tests.library.windows import FROM_JIT, PARAMS

_, BATCHES = oracles.problem(180 * (8,))
OTHER_KEYS = [windows.dropped(x, call) for call, x in enumerate(windows.calls(BATCHES[:30]))]
NO_TURN = r"not replayed: .*replay\(batches, window=3\).* other dropout masks: .*window_status"
stacked = lambda trees: jax.tree.map(lambda *x: np.stack(x), *trees)


def scanned(tx, batches):
    body = lambda carry, batch: (windows.make_step(tx)(*carry, batch), None)
    return jax.lax.scan(body, (PARAMS, tx.init(PARAMS)), batches)[0]


@pytest.mark.parametrize("batches", [BATCHES, OTHER_KEYS], ids=["no replay", "other keys"])
def test_two_windows_without_a_turn_stop_the_run(platform, batches):
    tx = windows.tx()
    step = jax.jit(windows.make_step(tx))
    carry = windows.run(tx, batches[:15], wrap=lambda _: step)
    with pytest.raises(FROM_JIT, match=NO_TURN):
        jax.block_until_ready(step(*carry, batches[15]))


def test_also_outside_jit_and_in_scan_and_under_grad():
    with pytest.raises(RuntimeError, match=NO_TURN):
        windows.run(windows.tx(), BATCHES, wrap=lambda step: step)
    final = lambda alpha: scanned(windows.tx(alpha=alpha), stacked(BATCHES))
    with pytest.raises(FROM_JIT, match=NO_TURN):
        jax.block_until_ready(final(0.5)[0])
    weights = lambda alpha: final(alpha)[0]["w"].sum()
    with pytest.raises(FROM_JIT, match=NO_TURN):  # Even if the state is thrown away.
        jax.jit(jax.grad(weights))(0.5).block_until_ready()


def test_under_vmap_only_a_fault_calls_the_host(monkeypatch):
    seen, on_the_host = [], stopping._on_the_host
    spy = lambda number, **options: (seen.append(number), on_the_host(number, **options))
    monkeypatch.setattr(stopping, "_on_the_host", spy)
    train = jax.jit(jax.vmap(lambda batches: scanned(windows.tx(), batches)))
    good, bad = stacked(windows.calls(BATCHES[:9])), stacked(BATCHES[:18])
    jax.block_until_ready(train(stacked([good, good])))
    assert not seen
    with pytest.raises(FROM_JIT, match=NO_TURN):
        jax.block_until_ready(train(stacked([good, bad])))
    assert seen == [1]


@pytest.mark.extra
@pytest.mark.parametrize("how", ["Auto", "Explicit", "in_shardings", "shard_map", "pmap"])
def test_on_several_devices_all_stop(how):
    """A device that did not would wait for the others at its next collective."""
    tx, kind = windows.tx(), AxisType.Explicit if how == "Explicit" else AxisType.Auto
    mesh = jax.make_mesh((2,), ("data",), (kind,))
    carry, batches = (PARAMS, tx.init(PARAMS)), BATCHES[:18]

    def step(params, state, grads):
        by_hand = how in ("shard_map", "pmap")
        mean = lambda x: jax.lax.pmean(x, "data").reshape(x.shape[1:]) if by_hand else x.mean(0)
        updates, state = tx.update(jax.tree.map(mean, grads), state, params)
        return optax.apply_updates(params, updates), state

    grads = [jax.tree.map(np.float32, stacked(2 * [oracles.gradient(PARAMS, x)])) for x in batches]
    whole, split = NamedSharding(mesh, P()), NamedSharding(mesh, P("data"))
    if how == "pmap":
        step, carry = jax.pmap(step, "data"), stacked(2 * [carry])
        grads = jax.tree.map(lambda x: x[:, None], grads)
    elif how == "in_shardings":
        step = jax.jit(step, in_shardings=(whole, whole, split))
    else:
        if how == "shard_map":
            step = jax.shard_map(step, mesh=mesh, in_specs=(P(), P(), P("data")), out_specs=P())
        step, grads = jax.jit(step), jax.device_put(grads, split)
        carry = jax.device_put(carry, whole)
    context = jax.set_mesh(mesh) if how == "Explicit" else contextlib.nullcontext()
    with context, pytest.raises(FROM_JIT, match=NO_TURN):
        windows.run(tx, grads, *carry, wrap=lambda _: step)


@pytest.mark.parametrize("length", [2, 4, 6])
def test_a_replay_of_another_length_stops_the_run(length):
    with pytest.raises(FROM_JIT, match="another length: give it `window=3`"):
        windows.run(windows.tx(), svrg.replay(BATCHES, length))


@pytest.mark.extra
@pytest.mark.parametrize(("window", "length"), [(3, 1), (6, 2), (9, 3), (2, 1), (6, 3), (8, 2)])
@pytest.mark.parametrize("dtype", [np.float32, np.int8])
def test_so_does_one_whose_length_divides_the_window(window, length, dtype):
    make = lambda **options: svrg.windowed_svrg(
        optax.sgd(0.01), 1.0, window, dtype=dtype, **options
    )
    calls = list(svrg.replay(oracles.problem(10 * window * (8,))[1], length))
    with pytest.raises(FROM_JIT, match=f"another length: give it `window={window}`"):
        windows.run(make(), calls)
    assert windows.run(make(throw=False), calls)[1].rejected >= 9


@pytest.mark.parametrize("length", [1, 2, 4])
def test_half_a_window_or_a_quarter_is_found_under_dropout_too(length):
    tx = svrg.windowed_svrg(optax.sgd(0.01), 1.0, 8)
    step = lambda p, state, batch: windows.make_step(tx)(
        p, state, windows.dropped(batch, svrg.window_status(state).step)
    )
    with pytest.raises(FROM_JIT, match="another length"):
        windows.run(tx, svrg.replay(BATCHES[:16], length), wrap=lambda _: jax.jit(step))


def test_batches_that_are_all_alike_repeat_early_and_are_no_fault():
    state = windows.run(windows.tx(), 60 * BATCHES[:1])[1]
    assert (state.rejected, state.active) == (0, True)


def test_a_discarded_call_in_every_other_window_does_not():
    calls = [batch for call, batch in enumerate(windows.calls(BATCHES)) if call % 12 != 5]
    assert windows.run(windows.tx(), calls)[1].rejected == 30


def test_parameters_that_move_while_it_records_are_noticed(platform):
    decaying = lambda **options: optax.chain(
        windows.tx(**options), optax.add_decayed_weights(-1e-4)
    )
    with pytest.raises(FROM_JIT, match="parameters moved"):
        windows.run(decaying())
    assert windows.run(decaying(throw=False))[1][0].rejected == 2


def test_parameters_may_move_once_and_those_with_no_gradient_always():
    tx, params = windows.tx(), PARAMS | {"statistic": np.ones(2, "f4")}
    state, step = tx.init(params), jax.jit(windows.make_step(tx))
    for call, batch in enumerate(windows.calls(BATCHES[:9])):
        params, state = step(params, state, batch)
        params |= {"statistic": params["statistic"] + 1, "b": params["b"] * (1 + (call == 7))}
    assert (state.rejected, svrg.applied_coefficient(state)) == (1, np.float32(windows.ALPHA))


def test_without_throw_the_windows_pass_uncorrected_and_are_counted():
    """It waits for two windows, and then trains on the second half of each, as they come."""
    params, state = windows.run(windows.tx(throw=False), OTHER_KEYS)
    trained = [batch for call, batch in enumerate(OTHER_KEYS) if call >= 12 and call % 6 >= 3]
    assert_close(params, windows.expected_run(batches=trained, alpha=0))
    with pytest.warns(RuntimeWarning, match="Windows that passed uncorrected: 8"):
        svrg.window_status(state)


def test_without_throw_it_looks_for_its_place_again_later():
    _, state = windows.run(windows.tx(throw=False), BATCHES[:20] + windows.calls(BATCHES[:90]))
    assert (state.rejected, state.active) == (26, True)


@pytest.mark.parametrize("throw", [True, False])
def test_only_throw_adds_a_callback_and_it_is_no_effect(throw):
    tx = windows.tx(throw=throw)
    traced = jax.jit(tx.update).trace(PARAMS, tx.init(PARAMS), PARAMS)
    assert ("python_cpu_callback" in traced.lower().as_text()) == throw
    assert not traced.jaxpr.effects


def unordered_sum(rng, tokens, terms):
    """An embedding's gradient as a GPU sums it: in bfloat16, in another order each time."""
    order, total = rng.permutation(len(tokens)), np.zeros((on_device.WORDS, 8), jnp.bfloat16)
    np.add.at(total, tokens[order], terms[order].astype(jnp.bfloat16))
    return total


def embedding_batches(rng, count, agreement):
    """`agreement` is the size of what one word's terms have in common, against their noise."""
    common = agreement * rng.normal(size=(on_device.WORDS, 8))
    tokens = on_device.skewed_tokens(rng, count)
    return [(x, common[x] + rng.normal(size=(len(x), 8))) for x in tokens]


def fed(window, rng, calls):
    tx = svrg.windowed_svrg(optax.identity(), 0.5, window)
    grads = np.stack([unordered_sum(rng, *batch) for batch in calls])
    return jax.lax.scan(lambda state, g: (tx.update(g, state)[1], None), tx.init(grads[0]), grads)[
        0
    ]


@pytest.mark.extra
@pytest.mark.parametrize("agreement", [0, 0.3, 1, 100])
@pytest.mark.parametrize("window", [1, 4])
def test_unordered_sums_spoil_no_window_and_hide_no_shift(window, agreement):
    rng = np.random.default_rng(0)
    calls = list(svrg.replay(embedding_batches(rng, 8 * window, agreement), window))
    assert fed(window, rng, calls).rejected == 0
    shifted = fed(window, rng, calls[1:])
    assert (shifted.rejected, shifted.active) == (1, True)


def test_unordered_sums_stop_nothing_even_if_they_are_all_the_noise():
    rng = np.random.default_rng(0)
    assert fed(2, rng, 40 * embedding_batches(rng, 1, 0.3)).step > 10
