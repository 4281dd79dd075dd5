"""Every transformation on one chip, and with its state spread over four."""

import functools
import math

import jax
import jax.numpy as jnp
import optax
import pytest
from benchmarks import compilers
from jax.sharding import PartitionSpec as P

import svrg_optax as svrg

PARAMS = {
    "attention": jax.ShapeDtypeStruct((768, 12, 64), "float32"),
    "convolution": jax.ShapeDtypeStruct((3, 3, 129, 256), "float32"),
    "odd": jax.ShapeDtypeStruct((1001,), "float32"),
}
SIZES = [math.prod(leaf.shape) for leaf in PARAMS.values()]
TREE, ROWS = 4 * sum(SIZES), 312
WITHOUT_A_TABLE = {
    "alpha_svrg": svrg.alpha_svrg(svrg.schedules.linear(0.5, 10, ROWS)),
    "adaptive_svrg": svrg.adaptive_svrg(),
    "mars": svrg.mars(),
    "exact_mars": svrg.exact_mars(),
    "prox": svrg.prox.transform(svrg.prox.l1(1e-3), 0.1),
}
TABLES = {
    "alpha_saga-bfloat16": svrg.alpha_saga(0.5, ROWS, dtype=jnp.bfloat16),
    "adaptive_saga-float32": svrg.adaptive_saga(ROWS),
    "adaptive_saga-int8": svrg.adaptive_saga(ROWS, dtype=jnp.int8),
    "adaptive_saga-int4": svrg.adaptive_saga(ROWS, dtype=jnp.int4),
    "windowed_svrg-int8": svrg.windowed_svrg(
        optax.adamw(1e-3), 0.5, 32, dtype=jnp.int8, throw=False
    ),
}


def step(tx):
    def update(params, state, grads, index):
        keywords = {"batch_index": index, "snapshot_grad_fn": lambda p: optax.tree.mul(p, grads)}
        updates, state = tx.update(grads, state, params, **keywords)
        return optax.apply_updates(params, updates), state

    return update


def compiled_step(link, mesh):
    wraps = isinstance(jax.eval_shape(link.init, PARAMS), svrg.WindowedSVRGState)
    tx = link if wraps else optax.chain(link, optax.adamw(1e-3))
    state = jax.eval_shape(tx.init, PARAMS)
    shardings = svrg.state_shardings(state, mesh)
    params, index = compilers.placed((PARAMS, jnp.int32(0)), mesh)
    return compilers.compiled(
        step(tx),
        *(params, compilers.placed(state, shardings), params, index),
        donate_argnums=(0, 1),
        out_shardings=(index.sharding, shardings),
    )


@functools.cache
def adamw_alone(chip):
    return compiled_step(optax.identity(), compilers.mesh(chip, 4))


def test_every_transformation_is_here():
    exported = {name for name in svrg.__all__ if name.endswith(("_svrg", "_saga", "mars"))}
    assert exported <= {name.partition("-")[0] for name in WITHOUT_A_TABLE | TABLES}


@pytest.mark.parametrize("name", WITHOUT_A_TABLE)
def test_on_one_chip(chip, name):
    program = compiled_step(WITHOUT_A_TABLE[name], compilers.mesh(chip))
    assert program.temporaries < 2.1 * TREE
    assert program.memory.output_size_in_bytes - program.memory.alias_size_in_bytes < TREE / 100


@pytest.mark.parametrize("name", [*WITHOUT_A_TABLE, *TABLES])
def test_spread_over_four_chips(chip, name):
    """Only single leaves travel: the updated parameters, and a snapshot to evaluate."""
    link = (WITHOUT_A_TABLE | TABLES)[name]
    program = compiled_step(link, compilers.mesh(chip, 4))
    whole = sum(
        x.size * x.dtype.itemsize for x in jax.tree.leaves(jax.eval_shape(link.init, PARAMS))
    )
    assert program.memory.argument_size_in_bytes < 2 * TREE + 1.5 * (whole + 2 * TREE) / 4
    assert program.temporaries < adamw_alone(chip).temporaries + TREE
    assert 0 < max(program.collectives) <= sum(SIZES)
    assert max(program.copies, default=0) <= max(SIZES)


@pytest.mark.parametrize("name", ["alpha_saga-bfloat16", "adaptive_saga-int4"])
def test_no_chip_holds_a_whole_table_in_init(chip, name):
    init, mesh = TABLES[name].init, compilers.mesh(chip, 4)
    state = jax.eval_shape(init, PARAMS)
    shardings = svrg.state_shardings(state, mesh)
    program = compilers.compiled(init, compilers.placed(PARAMS, mesh), out_shardings=shardings)
    whole = sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(state))
    assert program.memory.output_size_in_bytes < 1.5 * whole / 4
    assert program.temporaries < TREE


def test_a_snapshot_is_taken_in_place_and_without_gathering(chip):
    mesh, state = compilers.mesh(chip, 4), jax.eval_shape(svrg.adaptive_svrg().init, PARAMS)
    shardings, params = svrg.state_shardings(state, mesh), compilers.placed(PARAMS, mesh)
    program = compilers.compiled(
        svrg.take_snapshot,
        *(compilers.placed(state, shardings), params, params),
        donate_argnums=0,
        out_shardings=shardings,
    )
    assert program.temporaries < TREE / 2
    assert max(program.collectives, default=0) <= len(PARAMS)


def test_saga_inside_shard_map_exchanges_only_scales_and_sums(chip):
    mesh, tx = compilers.mesh(chip, 4), TABLES["adaptive_saga-int4"]
    grads = jax.ShapeDtypeStruct((1024, 384), "float32")
    state = jax.eval_shape(tx.init, grads)
    (entry,) = state.table
    specs = jax.tree.map(lambda _: P(), state)
    specs = specs._replace(
        table=(entry._replace(codes=P(None, "data"), scales=P()),), mean=P("data")
    )
    layout = P("data"), specs
    local = lambda g, state, index: tx.update(g, state, batch_index=index)
    mapped = jax.shard_map(local, mesh=mesh, in_specs=(*layout, P()), out_specs=layout)
    shardings = jax.tree.map(lambda spec: jax.NamedSharding(mesh, spec), (*layout, P()))
    args = compilers.placed((grads, state, jnp.int32(0)), shardings)
    program = compilers.compiled(mapped, *args, donate_argnums=(0, 1))
    assert 0 < max(program.collectives) < 2 * 384
    assert program.temporaries < 2 * 1024 * 384  # Two of a chip's parts of the tree.


def test_a_masked_table_compiles_under_vmap_and_grad():
    tx, grads = svrg.alpha_saga(0.5, 128), jax.ShapeDtypeStruct((2, 257, 129), "float32")

    def second_update(g):
        _, state = tx.update(g, tx.init(g), batch_index=0)
        return tx.update(2 * g, state, batch_index=0)[0].sum()

    abstract = compilers.placed(grads, compilers.mesh("v5e"))
    program = compilers.compiled(jax.vmap(jax.value_and_grad(second_update)), abstract)
    assert program.memory.output_size_in_bytes >= 4 * grads.size
