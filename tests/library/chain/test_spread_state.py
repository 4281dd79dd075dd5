"""`state_shardings`: the parameters stay replicated, and the state is split over eight devices."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import svrg_optax as svrg
from tests.library import oracles, tables
from tests.library.oracles import assert_close, assert_identical

BASE = optax.sgd(0.002, 0.5)
every_axis_type = pytest.mark.parametrize(
    "axis_type", [AxisType.Auto, AxisType.Explicit], ids=["auto", "explicit"]
)


def problem(inputs, outputs):
    rng = np.random.default_rng(0)
    draw = lambda *shape: rng.normal(size=shape).astype("f4")
    params = {"w": draw(inputs, outputs) / 10, "b": draw(outputs)}
    return params, [{"x": draw(16, inputs), "y": draw(16, outputs)} for _ in range(3)]


@contextlib.contextmanager
def eight_devices(axis_type):
    mesh = jax.make_mesh((8,), ("data",), (axis_type,))
    with jax.set_mesh(mesh) if axis_type == AxisType.Explicit else contextlib.nullcontext():
        yield mesh, lambda tree, *spec: jax.device_put(tree, NamedSharding(mesh, P(*spec)))


def share(tree):
    """The part of a tree's bytes that one device holds."""
    leaves = jax.tree.leaves(tree)
    return sum(x.addressable_data(0).nbytes for x in leaves) / sum(x.nbytes for x in leaves)


def start(tx, params, mesh, step):
    """Returns the spread state, and `step` compiled to keep it so."""
    shardings = svrg.state_shardings(jax.eval_shape(tx.init, params), mesh)
    jitted = jax.jit(step, out_shardings=(NamedSharding(mesh, P()), shardings))
    state = jax.jit(tx.init, out_shardings=shardings)(params)
    return state, lambda *args: jax.block_until_ready(jitted(*args))


@pytest.mark.extra
@every_axis_type
@pytest.mark.parametrize("method", tables.METHODS.values(), ids=tables.METHODS)
@pytest.mark.parametrize(
    ("shape", "dtype", "levels"),
    [((40, 48), None, None), ((48, 45), jnp.int8, 127), ((45, 80), jnp.int4, 7)],
    ids=["float32", "int8", "int4"],
)
def test_saga_follows_numpy(axis_type, method, shape, dtype, levels):
    initial, batches = problem(*shape)
    tx = optax.chain(method.tx(dtype=dtype), BASE)
    with eight_devices(axis_type) as (mesh, put):
        params = put(initial)
        state, step = start(tx, params, mesh, tables.make_step(tx))
        for index in tables.ORDER:
            params, state = step(params, state, put(batches[index], "data"), index)
    expected = tables.expected_run(method.oracle(levels=levels), BASE, initial, batches)
    assert_close(params, expected, 1e-4 if levels else 1e-5)  # A value may round to the other side.
    assert share(params) == 1
    assert share(state) < 0.17


@every_axis_type
@pytest.mark.parametrize("cached", [False, True], ids=["recomputed", "cached"])
def test_svrg_follows_numpy(axis_type, method, cached):
    initial, batches = problem(40, 48)
    tx = optax.chain(method.tx(), BASE)

    def update(params, state, batch, entry):
        fn = oracles.grad_fn(batch)
        keywords = {"snapshot_grads": entry} if cached else {"snapshot_grad_fn": fn}
        updates, state = tx.update(fn(params), state, params, **keywords)
        return optax.apply_updates(params, updates), state

    with eight_devices(axis_type) as (mesh, put):
        params, fill = put(initial), svrg.cached_full_grad(oracles.loss, mesh=mesh)
        state, step = start(tx, params, mesh, update)
        for _ in range(2):
            full, cache = fill(params, batches)
            state = svrg.take_snapshot(state, params, full)
            assert share(state) < 0.17
            for batch, entry in zip(batches, cache, strict=True):
                params, state = step(params, state, put(batch, "data"), entry)
    assert_close(params, oracles.expected_run(method.oracle(), BASE, initial, batches))
    assert share(cache) < 0.17


@pytest.mark.extra
@every_axis_type
@pytest.mark.parametrize("factory", [svrg.mars, svrg.exact_mars])
def test_mars_follows_one_device(axis_type, factory):
    initial, batches = problem(40, 48)
    tx = optax.chain(factory(), optax.adam(0.01))
    expected = initial, tx.init(initial)
    with eight_devices(axis_type) as (mesh, put):
        params = put(initial)
        state, step = start(tx, params, mesh, oracles.make_step(tx))
        for batch in batches:
            params, state = step(params, state, put(batch, "data"))
    for batch in batches:
        expected = oracles.make_step(tx)(*expected, batch)
    assert_close((params, state), expected)
    assert share(state) < 0.17


@pytest.mark.extra
@every_axis_type
@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.int4])
def test_no_device_holds_a_whole_table(axis_type, dtype):
    """Neither in `init` nor in a step. The limit is on one device's part too."""
    initial, batches = problem(64, 128)
    size = svrg.cache_bytes(initial, 800, dtype=dtype)
    tx = optax.chain(svrg.adaptive_saga(800, dtype=dtype, max_bytes=size // 4), optax.adam(0.1))
    with eight_devices(axis_type) as (mesh, put):
        params = put(initial)
        shardings = svrg.state_shardings(jax.eval_shape(tx.init, params), mesh)
        init = jax.jit(tx.init, out_shardings=shardings).lower(params).compile()
        step = jax.jit(
            tables.make_step(tx), out_shardings=(params["w"].sharding, shardings), donate_argnums=1
        )
        step = step.lower(params, init(params), put(batches[0], "data"), 0).compile()
        with pytest.raises(ValueError, match="spread the gradient table with `state_shardings`"):
            tx.init(params)
    for program in (init, step):
        memory = program.memory_analysis()
        assert memory.output_size_in_bytes + memory.temp_size_in_bytes < size / 3


def test_which_axis_is_split():
    mesh = jax.make_mesh((4, 2), ("data", "model"), 2 * (AxisType.Auto,))
    own = jax.device_put(np.zeros((64, 64), "f4"), NamedSharding(mesh, P("model")))
    shapes = {"last": (64, 64), "first": (64, 63), "none": (63, 63), "small": (8, 8), "scalar": ()}
    state = {name: jax.ShapeDtypeStruct(shape, "f4") for name, shape in shapes.items()}
    shardings = svrg.state_shardings(state | {"own": own, "number": 3}, mesh)
    assert {name: sharding.spec for name, sharding in shardings.items()} == {
        "last": P(None, "data"),
        "first": P("data"),
        "none": P(),
        "small": P(),
        "scalar": P(),
        "own": P("model"),
        "number": P(),
    }
    assert svrg.state_shardings(state, mesh, "model")["last"].spec == P(None, "model")
    with pytest.raises(ValueError, match="none is 'batch'"):
        svrg.state_shardings(state, mesh, "batch")


def test_a_table_is_never_split_across_its_rows():
    """Every step would then fetch its row from another device."""
    mesh = jax.make_mesh((8,), ("data",))
    state = jax.eval_shape(svrg.adaptive_saga(2048).init, {"b": np.zeros(63, "f4")})
    shardings = svrg.state_shardings(state, mesh)
    assert all(sharding.is_fully_replicated for sharding in jax.tree.leaves(shardings))


def test_a_state_is_spread_and_gathered_unchanged():
    params, batches = problem(80, 48)
    _, state = tables.run(optax.chain(svrg.adaptive_saga(3, dtype=jnp.int4), BASE), params, batches)
    spread = jax.device_put(state, svrg.state_shardings(state, jax.make_mesh((8,), ("data",))))
    assert share(spread) < 0.17
    assert_identical(spread, state)


def test_an_nnx_optimizer_is_spread():
    initial, batches = problem(40, 48)
    model, method = nnx.Linear(40, 48, rngs=nnx.Rngs(0)), tables.METHODS["adaptive_saga"]
    loss = lambda m, batch: oracles.loss({"w": m.kernel[...], "b": m.bias[...]}, batch)

    @nnx.jit
    def step(model, optimizer, batch, index):
        optimizer.update(model, nnx.grad(loss)(model, batch), batch_index=index)

    with eight_devices(AxisType.Auto) as (mesh, put):
        model.kernel[...], model.bias[...] = put(initial["w"]), put(initial["b"])
        optimizer = nnx.Optimizer(model, optax.chain(method.tx(), BASE), wrt=nnx.Param)
        shardings = svrg.state_shardings(optimizer.opt_state, mesh)
        optimizer.opt_state = jax.device_put(optimizer.opt_state, shardings)
        for index in tables.ORDER:
            step(model, optimizer, put(batches[index], "data"), index)
            jax.block_until_ready(model.kernel[...])
    trained = {"w": model.kernel[...], "b": model.bias[...]}
    assert_close(trained, tables.expected_run(method.oracle(), BASE, initial, batches))
    assert share(optimizer.opt_state[0].table) < 0.17
