"""The contract of `windowed_svrg`, against its NumPy twin."""

import contextlib
import pickle
from pathlib import Path

import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
import orbax.checkpoint as ocp
import pytest
from flax import nnx
from flax.training.train_state import TrainState
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from numpyro.infer import SVI, Trace_ELBO, autoguide

import svrg_optax as svrg
from tests.library import oracles, windows
from tests.library.chain import test_spread_state as spread
from tests.library.contract.test_optax import BASES
from tests.library.oracles import assert_close, assert_identical
from tests.library.storage.test_window_formats import FORMATS, every_format
from tests.library.windows import BATCHES, PARAMS, SGD, calls, expected_run, run

eager = lambda f: f
STACKED = jax.tree.map(lambda *x: np.stack(x), *calls())


@pytest.mark.parametrize("name", BASES)
@pytest.mark.parametrize("platform", ["cpu", "tpu"], indirect=True)
def test_around_every_optimizer(platform, name):
    with jax.numpy_rank_promotion("allow"):  # Muon broadcasts.
        actual, _ = run(windows.tx(BASES[name]), value=1.0)
        assert_close(actual, expected_run(BASES[name], value=1.0))


@pytest.mark.parametrize("wrap", [jax.jit, eager], ids=["jit", "eager"])
def test_each_call_of_two_windows(wrap):
    alpha = lambda step: 1 / (1 + step)
    tx = windows.tx(optax.adamw(0.05), alpha)
    params, state, step = PARAMS, tx.init(PARAMS), wrap(windows.make_step(tx))
    for call, (batch, real_step) in enumerate(zip(calls(), calls(range(6)), strict=True)):
        recording, before = call % 6 < 3, (params, state.inner_state)
        assert svrg.window_status({"any": [state]}) == (recording, real_step, 0)
        params, state = step(params, state, batch)
        assert_close(svrg.applied_coefficient(state), 0 if recording else alpha(real_step))
        if recording:
            assert_identical((params, state.inner_state), before)
    assert_close(params, expected_run(optax.adamw(0.05), alpha=alpha))
    assert optax.tree.get(state, "count") == 6


def test_an_optimizer_with_effects_is_not_run_while_recording(platform):
    seen = []

    def update(updates, state, params):
        jax.debug.callback(seen.append, state)
        return optax.tree.scale(-0.01, updates), state + 1

    run(windows.tx(optax.GradientTransformation(lambda _: jnp.int32(0), update)))
    jax.effects_barrier()
    assert seen == list(range(6))


def test_scan_and_vmap():
    def train(alpha):
        tx = windows.tx(alpha=alpha)
        body = lambda carry, batch: (windows.make_step(tx)(*carry, batch), None)
        return jax.lax.scan(body, (PARAMS, tx.init(PARAMS)), STACKED)[0][0]

    expected = [expected_run(alpha=alpha) for alpha in (0.0, 0.9)]
    assert_close(
        jax.vmap(train)(np.float32([0, 0.9])), jax.tree.map(lambda *x: np.stack(x), *expected)
    )


def test_derivatives_pass_through_the_window(platform):
    """After g0 and g1 are recorded, the first step's update is g2 - a (g1 - g0) / 2."""

    def third(alpha, grads):
        tx = svrg.windowed_svrg(optax.identity(), alpha, 2)
        state = tx.init(grads[0])
        for g in grads:
            update, state = tx.update(g, state)
        return update.sum()

    by_alpha, by_grads = jax.jit(jax.grad(third, (0, 1)))(0.5, np.float32([[4, 8], [1, 2], [1, 2]]))
    assert_close((by_alpha, by_grads), (4.5, np.outer([0.25, -0.25, 1], [1, 1])))


def test_donation_spares_the_status():
    tx = windows.tx()
    step = jax.jit(lambda p, s, b, _: windows.make_step(tx)(p, s, b), donate_argnums=(0, 1))
    params, state = jax.tree.map(jnp.array, PARAMS), tx.init(PARAMS)
    for batch in calls():
        status = svrg.window_status(state)
        params, state = step(params, state, batch, status.step)
    assert status == (False, 5, 0)
    assert_close(params, expected_run())


@pytest.mark.extra
@pytest.mark.parametrize("dtype", [jnp.float32, jnp.bfloat16, jnp.int8, jnp.int4])
@pytest.mark.parametrize("base", [optax.adamw(0.1), optax.contrib.muon(0.1)], ids=["adamw", "muon"])
def test_the_rows_are_written_in_place(base, dtype):
    params = {"w": jax.ShapeDtypeStruct((256, 256), jnp.float32)}

    def temporaries(window):
        tx = svrg.windowed_svrg(base, 0.5, window, dtype=dtype)
        step = jax.jit(tx.update, donate_argnums=1)
        with jax.numpy_rank_promotion("allow"):
            lowered = step.lower(params, jax.eval_shape(tx.init, params), params)
        return lowered.compile().memory_analysis().temp_size_in_bytes / (4 * 256**2)

    assert abs(temporaries(1000) - temporaries(10)) < 0.1


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.complex64])
@pytest.mark.parametrize("wrap", [jax.jit, eager], ids=["jit", "eager"])
def test_half_precision_complex_and_integer_leaves(platform, dtype, wrap):
    values = np.random.default_rng(0).normal(size=(3, 16))
    grads = (values * (1 + 2j if dtype == jnp.complex64 else 1)).astype(dtype)
    tx, exact = windows.tx(optax.identity()), grads.astype(complex)
    state, update = tx.init({"p": grads[0], "n": np.int32(3)}), wrap(tx.update)
    for g in (*grads[::-1], *grads):
        updates, state = update({"p": g, "n": np.zeros((), jax.dtypes.float0)}, state)
        assert (updates["p"].dtype, updates["n"].dtype) == (dtype, jax.dtypes.float0)
    expected = exact[2] - 0.6 * (exact[2] - exact.mean(axis=0))
    assert_close(updates["p"], expected, max(float(jnp.finfo(dtype).eps), 1e-5))


def test_an_optimizer_may_widen_its_state(platform):
    tx, params = windows.tx(optax.adam(0.1)), jnp.zeros(2, jnp.bfloat16)
    state, update = tx.init(params), jax.jit(tx.update)
    for _ in range(4):
        updates, state = update(np.float32([1, -2]), state)
    assert_close(updates, np.float32([-0.1, 0.1]))


def test_injected():
    inject = lambda *static: optax.inject_hyperparams(svrg.windowed_svrg, static_args=static)
    assert_close(run(inject("window", "dtype")(SGD, 0.6, 3))[0], expected_run())
    with pytest.raises(TypeError, match="name both in `static_args`"):
        inject("window")(SGD, 0.6, 3).init(PARAMS)


def test_a_stock_train_state():
    state = TrainState.create(apply_fn=None, params=PARAMS, tx=windows.tx())
    step = jax.jit(lambda s, batch: s.apply_gradients(grads=oracles.grad_fn(batch)(s.params)))
    for batch in calls():
        state = step(state, batch)
    assert_close(state.params, expected_run())
    assert (state.step, svrg.window_status(state)) == (12, (True, 8, 0))


@pytest.mark.parametrize("wrap", [nnx.jit, eager], ids=["jit", "eager"])
def test_nnx(wrap):
    model = nnx.Linear(8, 4, rngs=nnx.Rngs(0))
    model.kernel[...], model.bias[...] = jnp.array(PARAMS["w"]), jnp.array(PARAMS["b"])
    optimizer = nnx.Optimizer(model, windows.tx(dtype=jnp.int8), wrt=nnx.Param)
    plain = lambda m: {"w": m.kernel[...], "b": m.bias[...]}

    @wrap
    def step(model, optimizer, batch):
        optimizer.update(model, nnx.grad(lambda m: oracles.loss(plain(m), batch))(model))
        return svrg.window_status(optimizer)

    statuses = [step(model, optimizer, batch) for batch in calls()]
    assert_close(plain(model), expected_run(levels=127))
    assert statuses[-1] == svrg.window_status(optimizer.opt_state) == (True, 8, 0)
    assert_close(svrg.applied_coefficient(optimizer.opt_state), 0.6)


def test_nnx_s_dropout_with_the_manual_s_line():
    rngs = nnx.Rngs(0)
    model = nnx.Sequential(nnx.Dropout(0.5, rngs=rngs), nnx.Linear(8, 4, rngs=rngs))
    optimizer = nnx.Optimizer(model, windows.tx(), wrt=nnx.Param)

    @nnx.jit
    def step(model, optimizer, batch):
        key = jax.random.fold_in(jax.random.key(1), svrg.window_status(optimizer).step)
        nnx.reseed(model, default=key)
        optimizer.update(model, nnx.grad(lambda m: (m(batch["x"]) ** 2).mean())(model))

    with jax.numpy_rank_promotion("allow"):
        for batch in calls():
            step(model, optimizer, batch)
    assert svrg.window_status(optimizer) == (True, 8, 0)


@pytest.mark.parametrize("wrap", [jax.jit, eager], ids=["jit", "eager"])
def test_lookahead_with_its_pair_of_parameters(wrap):
    def train(tx, batches):
        params = optax.LookaheadParams.init_synced(PARAMS)
        state, update = tx.init(params), wrap(tx.update)
        for batch in batches:
            updates, state = update(oracles.grad_fn(batch)(params.fast), state, params)
            params = optax.apply_updates(params, updates)
        return params, state

    lookahead = optax.lookahead(SGD, 2, 0.5)
    params, state = train(windows.tx(lookahead, alpha=0.0), calls())
    assert_close(params, train(lookahead, BATCHES)[0])
    assert len(state.table) == 2
    assert svrg.window_status(state).rejected == 0


@pytest.mark.extra
@pytest.mark.parametrize("dtype", ["float32", "int8"])
def test_the_program_grows_linearly_and_stays_near_adamw_s(dtype):
    def lines(tx, arrays):
        params = arrays * [jax.ShapeDtypeStruct((16, 16), "float32")]
        lowered = jax.jit(tx.update).lower(params, jax.eval_shape(tx.init, params), params)
        return lowered.compile().as_text().count("\n")

    adamw = optax.adamw(1e-3)
    few, more, most = (lines(windows.tx(adamw, dtype=dtype), n) for n in (5, 15, 45))
    assert (most - more) / 30 < 1.1 * (more - few) / 10
    assert dtype == "int8" or most < 4 * lines(adamw, 45)


@pytest.mark.extra
@pytest.mark.parametrize("guide_class", [autoguide.AutoDelta, autoguide.AutoNormal])
def test_numpyro_s_svi(guide_class):
    """The posterior of a normal's mean is known in closed form."""
    y = np.random.default_rng(0).normal(2, 3, size=(4, 8)).astype("f4")

    def model(batch):
        mean = numpyro.sample("mean", dist.Normal(0, 1))
        with numpyro.plate("data", y.size, subsample_size=len(batch)):
            numpyro.sample("y", dist.Normal(mean, 1), obs=batch)

    def step(state, batch):
        key = jax.random.fold_in(jax.random.key(1), svrg.window_status(state).step)
        return svi.update(state._replace(rng_key=key), batch)

    tx = svrg.windowed_svrg(optax.sgd(0.2 / y.size), 1.0, 4)
    svi = SVI(model, guide_class(model), tx, Trace_ELBO(num_particles=256))
    with jax.numpy_rank_promotion("allow"):
        batches = np.stack(list(svrg.replay(np.tile(y, (50, 1)), 4)))
        state, _ = jax.lax.scan(step, svi.init(jax.random.key(0), y[0]), batches)
    tolerance = 1e-5 if guide_class is autoguide.AutoDelta else 0.02
    assert_close(svi.get_params(state)["mean_auto_loc"], y.sum() / (y.size + 1), tolerance)
    assert svrg.window_status(state) == (True, 203, 0)


@pytest.mark.extra
def test_pmap():
    tx = windows.tx()

    @lambda f: jax.pmap(f, "data")
    def step(params, state, batch):
        updates, state = tx.update(jax.lax.pmean(oracles.grad_fn(batch)(params), "data"), state)
        return optax.apply_updates(params, updates), state

    stack = lambda tree: jax.tree.map(lambda p: np.stack(8 * [p]), tree)
    params, state = stack(PARAMS), jax.pmap(tx.init)(stack(PARAMS))
    for batch in calls():
        params, state = step(params, state, jax.tree.map(lambda x: x[:, None], batch))
    assert_close(params, stack(expected_run()))
    np.testing.assert_array_equal(svrg.window_status(state), np.outer([1, 8, 0], np.ones(8)))


@pytest.mark.extra
@spread.every_axis_type
@every_format
def test_parameters_that_are_split_over_a_mesh(axis_type, dtype, levels):
    mesh = jax.make_mesh((2, 4), ("data", "model"), 2 * (axis_type,))
    shardings = {"w": NamedSharding(mesh, P(None, "model")), "b": NamedSharding(mesh, P())}
    params = jax.device_put(PARAMS, shardings)
    batches = jax.device_put(calls(), NamedSharding(mesh, P("data")))
    with jax.set_mesh(mesh) if axis_type == AxisType.Explicit else contextlib.nullcontext():
        trained, state = run(windows.tx(dtype=dtype), batches, params)
    assert_close(trained, expected_run(levels=levels))
    assert spread.share(jax.tree.leaves(state.table[1])[0]) == 1 / 4


@pytest.mark.extra
@spread.every_axis_type
@every_format
@pytest.mark.parametrize("platform", ["cpu", "cuda"], indirect=True)
def test_a_spread_state(platform, axis_type, dtype, levels):
    initial, batches = spread.problem(45, 80)
    tx = windows.tx(spread.BASE, dtype=dtype)
    with spread.eight_devices(axis_type) as (mesh, put):
        params = put(initial)
        state, step = spread.start(tx, params, mesh, windows.make_step(tx))
        for batch in calls(2 * batches):
            params, state = step(params, state, put(batch, "data"))
    assert_close(params, expected_run(spread.BASE, initial, 2 * batches, levels=levels), 1e-4)
    assert spread.share(state) < 0.2


@pytest.mark.extra
@every_format
@pytest.mark.parametrize("platform", ["cpu", "cuda"], indirect=True)
def test_inside_shard_map_all_parts_agree(platform, dtype, levels):
    specs, tx = {"w": P("d"), "b": P()}, windows.tx(dtype=dtype)
    with jax.set_mesh(jax.make_mesh((4,), ("d",), (AxisType.Explicit,))):
        params, state = PARAMS, tx.init(jax.device_put(PARAMS, specs))
        layout = specs, jax.tree.map(lambda x: x.sharding.spec, state)
        update = jax.jit(jax.shard_map(tx.update, in_specs=layout, out_specs=layout))
        for batch in calls():
            grads = jax.tree.map(np.float32, oracles.gradient(params, batch))
            updates, state = update(jax.device_put(grads, specs), state)
            params = jax.tree.map(np.add, params, jax.device_get(updates))
        for call in range(4):
            grads["w"][-1] = 100 * call  # On the last device alone.
            _, state = update(jax.device_put(jax.tree.map(np.array, grads), specs), state)
    assert_close(params, expected_run(levels=levels))
    assert [int(shard.data) for shard in state.rejected.addressable_shards] == 4 * [1]


@pytest.mark.extra
@every_format
@pytest.mark.parametrize("done", [2, 3, 4, 7], ids=lambda done: f"after {done} calls")
def test_a_checkpoint_resumes_in_either_phase(done, dtype, levels, tmp_path):
    tx = windows.tx(dtype=dtype)
    saved, blank = run(tx, calls()[:done]), (PARAMS, tx.init(PARAMS))
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "state", saved)
        checkpointer.wait_until_finished()
        copies = [checkpointer.restore(tmp_path / "state", jax.device_put(blank))]
    copies.append(flax.serialization.from_bytes(blank, flax.serialization.to_bytes(saved)))
    for params, state in copies:
        assert_identical(run(tx, calls()[done:], params, state), run(tx))


def test_stored_states_open_whole_and_continue():
    """Never regenerate this file. A change of format needs a migration."""
    stored = pickle.loads((Path(__file__).parents[1] / "data/windowed_svrg-v1.pickle").read_bytes())
    for name, (dtype, levels) in FORMATS.items():
        (params, state), tx = stored[name], windows.tx(optax.scale(-0.05), dtype=dtype)
        state = state._replace(inner_state=optax.EmptyState())
        assert jax.tree.structure(state) == jax.tree.structure(tx.init(PARAMS))
        trained, _ = run(tx, calls()[4:], params, state)
        assert_close(trained, expected_run(optax.scale(-0.05), levels=levels))


def test_misuse():
    state = windows.tx().init(PARAMS)
    with pytest.raises(TypeError, match="`inner` must be an optimizer"):
        svrg.windowed_svrg(0.5, SGD, 3)
    with pytest.raises(ValueError, match="`window` must be"):
        svrg.windowed_svrg(SGD, 0.5, 0)
    with pytest.raises(TypeError, match="`throw` must be"):
        windows.tx(throw="no")
    with pytest.raises(TypeError, match="`dtype` must be"):
        windows.tx(dtype=jnp.int16)
    with pytest.raises(ValueError, match=r"3 rows, but .* `window=4`"):
        svrg.windowed_svrg(SGD, 0.5, 4).update(PARAMS, state)
    for reader in (svrg.snapshot_params, svrg.snapshot_status, svrg.table_status):
        with pytest.raises(ValueError, match=r"[uU]se `window_status`"):
            reader(state)
    with pytest.raises(ValueError, match="no window"):
        svrg.window_status(svrg.alpha_svrg(1.0).init(PARAMS))
    with pytest.raises(ValueError, match="without a target"):
        svrg.window_status(state._asdict())
