"""Parameters that are themselves split, under `jit` and inside `shard_map`, against NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import svrg_optax as svrg
from tests.library import oracles, tables
from tests.library.oracles import assert_close

FORMATS = {"float32": (None, None), "int8": (jnp.int8, 127), "int4": (jnp.int4, 7)}
every_format = pytest.mark.parametrize(("dtype", "levels"), FORMATS.values(), ids=FORMATS)
every_table = pytest.mark.parametrize("method", tables.METHODS.values(), ids=tables.METHODS)


def gradients(shapes):
    """One for each step of `tables.ORDER`. Those of one batch are alike."""
    rng = np.random.default_rng(0)
    draw = lambda shape: (
        rng.normal(size=(3, *shape))[list(tables.ORDER)] + 0.3 * rng.normal(size=(12, *shape))
    ).astype("f4")
    stacked = {name: draw(shape) for name, shape in shapes.items()}
    return [{name: x[step] for name, x in stacked.items()} for step in range(12)]


def specs_of(tree):
    return jax.tree.map(lambda x: x.sharding.spec, tree)


@pytest.mark.extra
@every_table
@every_format
@pytest.mark.parametrize("axis_type", [AxisType.Auto, AxisType.Explicit], ids=["auto", "explicit"])
def test_shards_of_odd_length(method, axis_type, dtype, levels):
    specs = {"bias": P("d"), "columns": P(None, "d"), "rows": P("d"), "short": P(None, "d")}
    grads = gradients({"bias": (1000,), "columns": (3, 24), "rows": (24, 5), "short": (6, 8)})
    tx, oracle = method.tx(dtype=dtype), method.oracle(levels=levels)
    with jax.set_mesh(jax.make_mesh((8,), ("d",), (axis_type,))):
        state, update = jax.jit(tx.init)(jax.device_put(grads[0], specs)), jax.jit(tx.update)
        for g, index in zip(grads, tables.ORDER, strict=True):
            updates, state = update(jax.device_put(g, specs), state, batch_index=index)
            assert_close(updates, oracle(g, index))


@pytest.mark.extra
@every_table
@every_format
def test_saga_inside_shard_map(method, dtype, levels):
    """Each device sees a part of a leaf, yet scales and coefficients are those of the whole."""
    mesh = jax.make_mesh((4,), ("d",), (AxisType.Explicit,))
    specs = {"bias": P("d"), "columns": P(None, "d"), "rows": P("d"), "whole": P()}
    grads = gradients({"bias": (16,), "columns": (6, 8), "rows": (8, 6), "whole": (5,)})
    tx, oracle = method.tx(dtype=dtype), method.oracle(levels=levels)
    with jax.set_mesh(mesh):
        state = tx.init(jax.device_put(grads[0], specs))
        layout = specs, specs_of(state)
        local = lambda g, state, index: tx.update(g, state, batch_index=index)
        update = jax.jit(jax.shard_map(local, in_specs=(*layout, P()), out_specs=layout))
        for g, index in zip(grads, tables.ORDER, strict=True):
            updates, state = update(jax.device_put(g, specs), state, jnp.int32(index))
            assert_close(updates, oracle(g, index))

        grads[0]["bias"][-1] = np.nan  # On the last device alone.
        _, after = update(jax.device_put(grads[0], specs), state, jnp.int32(0))
    assert svrg.table_status(after) == (3, 1)
    oracles.assert_identical(after.table, state.table)


@every_table
def test_saga_made_inside_shard_map(method):
    """With a state for each device, the parts of a leaf never meet."""
    grads = np.stack([g["p"] for g in gradients({"p": (8,)})])

    def train(grads):
        tx = method.tx()
        state, updates = tx.init(grads[0]), []
        for g, index in zip(grads, tables.ORDER[:5], strict=False):
            update, state = tx.update(g, state, batch_index=index)
            updates.append(update)
        return jnp.stack(updates)

    mesh, oracle = jax.make_mesh((4,), ("d",), (AxisType.Auto,)), method.oracle()
    mapped = jax.shard_map(train, mesh=mesh, in_specs=P(None, "d"), out_specs=P(None, "d"))
    expected = [oracle({"p": g}, i)["p"] for g, i in zip(grads, tables.ORDER[:5], strict=False)]
    assert_close(jax.jit(mapped)(grads), np.stack(expected))


def test_svrg_inside_shard_map(method):
    mesh = jax.make_mesh((4,), ("d",), (AxisType.Explicit,))
    specs = {"split": P("d"), "whole": P()}
    grads, tx, oracle = gradients({"split": (8, 6), "whole": (5,)}), method.tx(), method.oracle()
    put = lambda tree: jax.tree.map(
        lambda x, s: jax.device_put(x, NamedSharding(mesh, s)), tree, specs
    )
    full = jax.tree.map(lambda *x: np.mean(x, axis=0), *grads[:3])
    with jax.set_mesh(mesh):
        state = tx.init(put(full))
        layout = specs_of(state)
        snapshot = jax.shard_map(
            svrg.take_snapshot, in_specs=(layout, specs, specs), out_specs=layout
        )
        local = lambda g, state, h: tx.update(g, state, snapshot_grads=h)
        update = jax.shard_map(local, in_specs=(specs, layout, specs), out_specs=(specs, layout))
        state, update = jax.jit(snapshot)(state, put(full), put(full)), jax.jit(update)
        for g, index in zip(grads, tables.ORDER, strict=True):
            updates, state = update(put(g), state, put(grads[index]))
            assert_close(updates, oracle(g, grads[index], full))

        full["split"][-1] = np.nan  # On the last device alone.
        after = jax.jit(snapshot)(state, put(full), put(full))
    oracles.assert_identical(after.full_grad, state.full_grad)
    assert after.rejected == 1
