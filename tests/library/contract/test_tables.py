"""The contract of the transformations that keep a table, each against its NumPy twin."""

import contextlib
import pickle
from pathlib import Path

import equinox as eqx
import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from flax import nnx
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import svrg_optax as svrg
from tests.library import oracles, tables
from tests.library.contract.test_optax import BASES
from tests.library.oracles import assert_close, assert_identical
from tests.library.storage.test_window_formats import FORMATS, every_format
from tests.library.tables import ORDER, expected_run, run

PARAMS, BATCHES = oracles.problem()
SGD = optax.sgd(0.01, 0.5)  # Slow enough for the rows to predict the gradients.
STORED = Path(__file__).parents[1] / "data"


@pytest.fixture(params=tables.METHODS.values(), ids=tables.METHODS)
def method(request):
    return request.param


def assert_trained(method, params, **options):
    assert_close(params, expected_run(method.oracle(**options), SGD, PARAMS, BATCHES))


def test_the_suite_covers_every_export():
    assert {name for name in svrg.__all__ if name.endswith("_saga")} == set(tables.METHODS)


@pytest.mark.parametrize("name", ["adamw", "muon", "clipping", "partition", "multi_steps"])
def test_chained_before(method, name):
    with jax.numpy_rank_promotion("allow"):  # Muon broadcasts.
        actual, _ = run(optax.chain(method.tx(), BASES[name]), PARAMS, BATCHES)
        assert_close(actual, expected_run(method.oracle(), BASES[name], PARAMS, BATCHES))


@every_format
def test_formats(method, dtype, levels):
    with jax.numpy_dtype_promotion("strict"):
        params, state = run(optax.chain(method.tx(dtype=dtype), SGD), PARAMS, BATCHES)
    assert_trained(method, params, levels=levels)
    size = sum(leaf.nbytes for leaf in jax.tree.leaves(state[0].table))
    assert (
        size == svrg.cache_bytes(PARAMS, 3, dtype=dtype) == 3 * {None: 144, 127: 56, 7: 38}[levels]
    )
    assert 0 < svrg.applied_coefficient(state) <= 1
    assert svrg.table_status(state) == (3, 0)


def test_injected(method):
    inject = optax.inject_hyperparams(method.factory, static_args="num_batches")
    params, _ = run(optax.chain(inject(num_batches=3, **method.hyperparams), SGD), PARAMS, BATCHES)
    assert_trained(method, params)


@pytest.mark.extra
def test_scan_and_vmap(method):
    (name,) = method.hyperparams
    stacked = jax.tree.map(lambda *x: jnp.stack(x), *BATCHES)

    def train(value, order):
        tx = optax.chain(method.factory(num_batches=3, **{name: value}), SGD)
        batch = lambda index: jax.tree.map(lambda x: x[index], stacked)
        body = lambda carry, index: (tables.make_step(tx)(*carry, batch(index), index), None)
        return jax.lax.scan(body, (PARAMS, tx.init(PARAMS)), order)[0][0]

    values, orders = np.float32([0.3, 0.9]), np.array([ORDER, ORDER[::-1]])
    expected = [
        expected_run(method.oracle_class(value), SGD, PARAMS, BATCHES, order)
        for value, order in zip(values, orders, strict=True)
    ]
    assert_close(jax.vmap(train)(values, orders), jax.tree.map(lambda *x: np.stack(x), *expected))


def test_nnx(method):
    model = nnx.Linear(8, 4, rngs=nnx.Rngs(0))
    model.kernel[...], model.bias[...] = jnp.array(PARAMS["w"]), jnp.array(PARAMS["b"])
    optimizer = nnx.Optimizer(model, optax.chain(method.tx(dtype=jnp.int4), SGD), wrt=nnx.Param)
    loss = lambda m, batch: oracles.loss({"w": m.kernel[...], "b": m.bias[...]}, batch)

    @nnx.jit
    def step(model, optimizer, batch, index):
        optimizer.update(model, nnx.grad(loss)(model, batch), batch_index=index)

    for index in ORDER:
        step(model, optimizer, BATCHES[index], index)
    assert_trained(method, {"w": model.kernel[...], "b": model.bias[...]}, levels=7)
    assert 0 < svrg.applied_coefficient(optimizer.opt_state) <= 1
    assert svrg.table_status(optimizer.opt_state) == (3, 0)


def test_equinox(method):
    model = eqx.nn.MLP(8, 4, width_size=0, depth=0, key=jax.random.key(0))
    layer = lambda m: (m.layers[0].weight, m.layers[0].bias)
    model = eqx.tree_at(layer, model, (jnp.array(PARAMS["w"].T), jnp.array(PARAMS["b"])))
    plain = lambda m: {"w": layer(m)[0].T, "b": layer(m)[1]}
    tx = optax.chain(method.tx(), SGD)

    @eqx.filter_jit
    def step(model, state, batch, index):
        grads = eqx.filter_grad(lambda m: oracles.loss(plain(m), batch))(model)
        updates, state = tx.update(grads, state, batch_index=index)
        return eqx.apply_updates(model, updates), state

    state = tx.init(eqx.filter(model, eqx.is_inexact_array))
    for index in ORDER:
        model, state = step(model, state, BATCHES[index], jnp.array(index))
    assert_trained(method, plain(model))


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.complex64])
def test_half_precision_complex_and_integer_leaves(method, dtype):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(3, 16))[list(ORDER)] + 0.1 * rng.normal(size=(12, 16))
    grads = (values * (1 + 2j if dtype == jnp.complex64 else 1)).astype(dtype)
    tx, oracle = method.tx(dtype=jnp.float32), method.oracle()
    state, update = tx.init({"p": grads[0], "n": np.int32(3)}), jax.jit(tx.update)
    for g, index in zip(grads, ORDER, strict=True):
        given = {"p": g, "n": np.zeros((), jax.dtypes.float0)}
        updates, state = update(given, state, batch_index=index)
        assert (updates["p"].dtype, updates["n"].dtype) == (dtype, jax.dtypes.float0)
        expected = oracle({"p": g.astype(complex)}, index)["p"]
        assert_close(updates["p"], expected, max(float(jnp.finfo(dtype).eps), 1e-5))
    assert state.table[0] is None


@pytest.mark.extra
@pytest.mark.parametrize("dtype", [None, jnp.int4], ids=["float32", "int4"])
@pytest.mark.parametrize("axis_type", [AxisType.Auto, AxisType.Explicit], ids=["auto", "explicit"])
def test_the_table_is_sharded_like_the_parameters(method, axis_type, dtype):
    mesh = jax.make_mesh((2, 4), ("data", "model"), 2 * (axis_type,))
    specs = {"w": P("data", "model") if axis_type == AxisType.Auto else P(None, "model"), "b": P()}
    params = jax.device_put(PARAMS, {k: NamedSharding(mesh, spec) for k, spec in specs.items()})
    tx = optax.chain(method.tx(dtype=dtype), SGD)
    with jax.set_mesh(mesh) if axis_type == AxisType.Explicit else contextlib.nullcontext():
        starts = tx.init(params), jax.jit(tx.init)(params)
        trained, end = run(tx, params, BATCHES, state=starts[0])
    assert_trained(method, trained, levels=dtype and 7)
    for state in (*starts, end):
        rows = jax.tree.leaves(state[0].table[1])[0]
        assert rows.sharding.is_equivalent_to(NamedSharding(mesh, P(None, *specs["w"])), 3)


@pytest.mark.extra
@pytest.mark.parametrize("dtype", [None, jnp.bfloat16, jnp.int8, jnp.int4])
def test_the_table_is_updated_in_place(method, dtype):
    params = {"w": jax.ShapeDtypeStruct((256, 256), jnp.float32)}

    def temporaries(rows):
        tx = optax.chain(method.tx(rows, dtype=dtype), optax.adam(0.1))

        def step(params, state, x, index):
            grads = jax.grad(lambda p: jnp.tanh(x @ p["w"]).sum())(params)
            updates, state = tx.update(grads, state, batch_index=index)
            return optax.apply_updates(params, updates), state

        lowered = jax.jit(step, donate_argnums=(0, 1)).lower(
            params, jax.eval_shape(tx.init, params), np.ones((4, 256), "f4"), 0
        )
        return lowered.compile().memory_analysis().temp_size_in_bytes / (4 * 256**2)

    few, many = temporaries(10), temporaries(1000)
    assert abs(many - few) < 0.1
    assert many < 5  # In trees, with the gradient itself.


def interrupted(method, dtype):
    tx = optax.chain(method.tx(dtype=dtype), SGD)
    finish = lambda saved: run(tx, saved[0], BATCHES, ORDER[5:], saved[1])
    return run(tx, PARAMS, BATCHES, ORDER[:5]), (PARAMS, tx.init(PARAMS)), finish


@every_format
def test_saved_and_restored_bit_for_bit(method, dtype, levels, tmp_path):
    saved, blank, finish = interrupted(method, dtype)
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "state", saved)
        checkpointer.wait_until_finished()
        copies = [checkpointer.restore(tmp_path / "state", jax.device_put(blank))]
    copies.append(flax.serialization.from_bytes(blank, flax.serialization.to_bytes(saved)))
    for copy in copies:
        assert_identical(copy, saved)
    assert_identical(finish(copies[0]), finish(saved))


def test_stored_states_open_whole_and_continue(method):
    """Never regenerate these files. A change of format needs a migration."""
    stored = pickle.loads((STORED / f"{method.factory.__name__}-v1.pickle").read_bytes())
    for name, (dtype, levels) in FORMATS.items():
        _, (_, blank), finish = interrupted(method, dtype)
        params, state, momentum = stored[name]
        state = state, (blank[1][0]._replace(trace=momentum), blank[1][1])
        assert jax.tree.structure(state) == jax.tree.structure(blank)
        assert_trained(method, finish((params, state))[0], levels=levels)


@pytest.mark.extra
@pytest.mark.parametrize(
    ("index", "scale"), [(3, 1), (-1, 1), (np.uint32(2**32 - 1), 1), (1, np.nan), (1, np.inf)]
)
@pytest.mark.parametrize("dtype", [None, jnp.int4], ids=["float32", "int4"])
def test_a_bad_step_changes_no_row_and_is_counted(method, dtype, index, scale):
    tx = method.tx(dtype=dtype)
    _, state = run(optax.chain(tx, SGD), PARAMS, BATCHES, ORDER[:6])
    grads = PARAMS | {"b": PARAMS["b"] * np.float32(scale)}
    updates, after = jax.jit(tx.update)(grads, state[0], batch_index=index)
    if scale == 1:
        assert_identical(updates, grads)
    assert svrg.table_status(after) == (3, 1)
    counters = {name: getattr(state[0], name) for name in ("count", "rejected", "coefficients")}
    assert_identical(after._replace(**counters), state[0])


def test_a_row_that_overflows_its_format_is_not_stored(method):
    tx = method.tx(dtype=jnp.float16)
    _, state = tx.update(jnp.float32(1e6), tx.init(0.0), batch_index=0)
    assert (svrg.table_status(state), state.mean) == ((0, 1), 0)


@pytest.mark.parametrize(
    ("keywords", "error", "message"),
    [
        ({}, ValueError, "needs `batch_index`"),
        ({"batch_index": 3}, IndexError, "is 3, but the gradient table has rows 0 to 2"),
        ({"batch_index": np.int64(-1)}, IndexError, "is -1"),
        ({"batch_index": 1.0}, TypeError, "one integer"),
        ({"batch_index": np.arange(2)}, TypeError, "not its examples"),
    ],
)
def test_misused_update(method, keywords, error, message):
    with pytest.raises(error, match=message):
        method.tx().update(PARAMS, method.tx().init(PARAMS), **keywords)


def test_other_misuse(method):
    state = method.tx().init(PARAMS)
    with pytest.raises(ValueError, match=r"432 bytes .* over `max_bytes=431`"):
        jax.eval_shape(method.tx(max_bytes=431).init, PARAMS)
    with pytest.raises(ValueError, match="`num_batches` must be"):
        method.tx(0)
    with pytest.raises(TypeError, match="`dtype` must be"):
        method.tx(dtype=jnp.int16)
    with pytest.raises(ValueError, match=r"`opt_state` has shape \(4,\) at \['b'\]"):
        method.tx().update(PARAMS | {"b": np.ones(1, "f4")}, state, batch_index=0)
    with pytest.raises(ValueError, match="SAGA has no snapshot"):
        svrg.take_snapshot(state, PARAMS, PARAMS)
    with pytest.raises(ValueError, match="no table"):
        svrg.table_status(svrg.alpha_svrg(1.0).init(PARAMS))
    with pytest.raises(ValueError, match="without a target"):
        svrg.table_status(state._asdict())
    with pytest.raises(ValueError, match=r"inside `optax\.MultiSteps`"):
        svrg.table_status(optax.MultiSteps(method.tx(), 2).init(PARAMS))
