"""The other tests assert that things are absent. These show that they would be seen."""

import jax
import jax.numpy as jnp
from benchmarks import compilers

TABLE = jax.ShapeDtypeStruct((64, 1024, 1024), "float32")


def test_a_copy_is_seen(chip):
    write = lambda table, index: jax.lax.dynamic_update_index_in_dim(table, table[0] + 1, index, 0)
    args = compilers.placed((TABLE, jnp.int32(0)), compilers.mesh(chip))
    assert TABLE.size in compilers.compiled(write, *args).copies
    assert TABLE.size not in compilers.compiled(write, *args, donate_argnums=0).copies


def test_a_gathered_array_is_seen(chip):
    mesh = compilers.mesh(chip, 4)
    whole, split = jax.NamedSharding(mesh, jax.P()), compilers.placed(TABLE, mesh, "data")
    assert max(compilers.compiled(jnp.sin, split, out_shardings=whole).collectives) == TABLE.size


def test_a_loop_is_seen(chip):
    repeat = lambda x, count: jax.lax.fori_loop(0, count, lambda _, x: jnp.sin(x), x)
    args = compilers.placed((TABLE, jnp.int32(0)), compilers.mesh(chip))
    program = compilers.compiled(repeat, *args, donate_argnums=0)
    assert len(program.sizes("while")) == 1
    if chip == "v5e":
        assert program.cycles_outside_loops < program.cycles / 100
