"""Training on eight devices."""

import contextlib

import jax
import numpy as np
import optax
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import svrg_optax as svrg
from tests.library import oracles
from tests.library.oracles import assert_close

PARAMS, BATCHES = oracles.problem((16, 16, 16))
SGD = optax.sgd(0.05, 0.9)


@pytest.mark.parametrize("axis_type", [AxisType.Auto, AxisType.Explicit], ids=["auto", "explicit"])
@pytest.mark.parametrize("layout", ["data", "model", "fully_sharded"])
def test_sharded_training_matches_one_device(method, axis_type, layout):
    shape = (2, 4) if layout == "model" else (8, 1)
    mesh = jax.make_mesh(shape, ("data", "model"), axis_types=(axis_type, axis_type))
    specs = {
        "data": {"w": P(), "b": P()},
        "model": {"w": P(None, "model"), "b": P("model")},
        "fully_sharded": {"w": P("data"), "b": P()},
    }[layout]
    shardings = {name: NamedSharding(mesh, spec) for name, spec in specs.items()}
    params = jax.device_put(PARAMS, shardings)
    batches = jax.device_put(BATCHES, NamedSharding(mesh, P("data")))
    tx = optax.chain(method.tx(), SGD)
    with jax.set_mesh(mesh) if axis_type == AxisType.Explicit else contextlib.nullcontext():
        full_grad = svrg.full_grad(oracles.loss, mesh=mesh)
        actual, state = oracles.run(tx, params, batches, full_grad=full_grad)
        fresh = svrg.take_snapshot(jax.jit(tx.init)(params), params, full_grad(params, BATCHES))
    assert_close(actual, oracles.expected_run(method.oracle(), SGD, PARAMS, BATCHES))
    for tree in (fresh[0].snapshot, fresh[0].full_grad, state[0].snapshot, state[0].full_grad):
        for name, leaf in tree.items():
            assert leaf.sharding.is_equivalent_to(shardings[name], leaf.ndim)


def test_pmapped_step_matches_one_device(method):
    tx = optax.chain(method.tx(), SGD)

    @lambda f: jax.pmap(f, "data")
    def step(params, state, batch):
        fn = lambda p: jax.lax.pmean(jax.grad(oracles.loss)(p, batch), "data")
        updates, state = tx.update(fn(params), state, params, snapshot_grad_fn=fn)
        return optax.apply_updates(params, updates), state

    snapshot = jax.pmap(svrg.take_snapshot, in_axes=(0, 0, None))
    full_grad = svrg.pmap_full_grad(oracles.loss)
    params = jax.tree.map(lambda p: np.stack(8 * [p]), PARAMS)
    state = jax.pmap(tx.init)(params)
    for _ in range(2):
        one = jax.tree.map(lambda p: np.asarray(p)[0], params)
        state = snapshot(state, params, full_grad(one, BATCHES))
        for batch in BATCHES:
            params, state = step(params, state, jax.tree.map(lambda x: x.reshape(8, 2, -1), batch))
    expected = oracles.expected_run(method.oracle(), SGD, PARAMS, BATCHES)
    assert_close(params, jax.tree.map(lambda p: np.stack(8 * [p]), expected))


def test_step_inside_shard_map_matches_one_device(method):
    mesh, tx = jax.make_mesh((8,), ("data",), (AxisType.Auto,)), optax.chain(method.tx(), SGD)

    @jax.jit
    @jax.shard_map(mesh=mesh, in_specs=(P(), P(), P("data")), out_specs=P())
    def step(params, state, batch):
        fn = jax.grad(lambda p: jax.lax.pmean(oracles.loss(p, batch), "data"))
        updates, state = tx.update(fn(params), state, params, snapshot_grad_fn=fn)
        return optax.apply_updates(params, updates), state

    params, state = PARAMS, tx.init(PARAMS)
    for _ in range(2):
        state = svrg.take_snapshot(state, params, oracles.FULL_GRAD(params, BATCHES))
        for batch in BATCHES:
            params, state = step(params, state, batch)
    assert_close(params, oracles.expected_run(method.oracle(), SGD, PARAMS, BATCHES))
