"""A table is split as Flax's annotations split its parameter, and is stored as any other."""

import pickle

import flax.linen as nn
import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from flax import nnx
from jax.sharding import Mesh

import svrg_optax as svrg
from tests.library import windows
from tests.library.oracles import assert_close, assert_identical

MESH = Mesh(np.array(jax.devices()[:4]), ("model",))
GRADS = np.random.default_rng(0).normal(size=(3, 32, 64)).astype("f4")
INIT = nn.initializers.lecun_normal()
# With each, what one device holds of the kernel's rows.
TABLES = {
    "saga": (svrg.alpha_saga(1.0, 3), [(3, 32, 16)]),
    "window": (windows.tx(optax.identity(), 1.0, dtype=jnp.int8), [(3, 32, 16), (3, 1, 16)]),
}
every_table = pytest.mark.parametrize(("tx", "parts"), TABLES.values(), ids=TABLES)
held = lambda state: [x.addressable_data(0).shape for x in jax.tree.leaves(state.table[1])]


def linen_start(tx, annotate=nn.with_partitioning, name="model"):
    model = nn.Dense(64, kernel_init=annotate(INIT, (None, name)))
    params = model.init(jax.random.key(0), jnp.ones((1, 32)))
    return params, tx.init(params)


def like(params, grad):
    return jax.tree.map(lambda p: jnp.asarray(grad if p.ndim == 2 else grad[0]), params)


@every_table
@pytest.mark.parametrize("logical", [False, True])
def test_linen(tx, parts, logical):
    options = (nn.with_logical_partitioning, "wide") if logical else ()
    abstract = jax.eval_shape(start := lambda: linen_start(tx, *options))
    if logical:
        specs = nn.get_partition_spec(abstract)
        shardings = nn.logical_to_mesh_sharding(specs, MESH, [("wide", "model")])
    else:
        shardings = nn.get_sharding(abstract, MESH)
    params, state = jax.jit(start, out_shardings=shardings)()
    update = jax.jit(lambda g, s, i: tx.update(g, s, batch_index=i), out_shardings=shardings)
    for index in (2, 1, 0, 0):
        assert held(state) == parts
        updates, state = jax.block_until_ready(update(like(params, GRADS[index]), state, index))
    assert_close(jax.tree.leaves(updates)[1], GRADS.mean(axis=0), 0.02)
    assert jax.tree.structure(svrg.state_shardings(state, MESH, "model")) == jax.tree.structure(
        state
    )


@every_table
def test_nnx(tx, parts):
    def start():
        init = nnx.with_partitioning(INIT, (None, "model"))
        model = nnx.Linear(32, 64, kernel_init=init, rngs=nnx.Rngs(0))
        return model, nnx.Optimizer(model, tx, wrt=nnx.Param)

    step = nnx.jit(lambda m, optimizer, g, index: optimizer.update(m, g, batch_index=index))
    with jax.set_mesh(MESH):
        model, optimizer = start()
        state = nnx.state(optimizer)
        nnx.update(optimizer, jax.device_put(state, nnx.get_named_sharding(state, MESH)))
        assert held(optimizer.opt_state) == parts
        for index in (2, 1, 0, 0):
            before = np.asarray(model.kernel[...])
            step(model, optimizer, like(nnx.state(model), GRADS[index]), index)
    assert_close(np.asarray(model.kernel[...]) - before, GRADS.mean(axis=0), 0.02)


def test_a_state_that_was_stored_with_a_plain_tuple_opens(tmp_path):
    tx, _ = TABLES["saga"]
    params, blank = linen_start(tx)
    _, state = tx.update(like(params, GRADS[0]), blank, batch_index=1)
    stored = state._replace(table=tuple(state.table))
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "state", stored)
        checkpointer.wait_until_finished()
        assert_identical(checkpointer.restore(tmp_path / "state", blank), state)
    assert flax.serialization.to_bytes(state) == flax.serialization.to_bytes(stored)
    assert_identical(
        flax.serialization.from_bytes(blank, flax.serialization.to_bytes(stored)), state
    )
    assert_identical(pickle.loads(pickle.dumps(state)), state)
    assert_identical(nn.unbox(state).table, stored.table)
