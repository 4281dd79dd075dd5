"""With the large parts of a state in `pinned_host`, as docs/guides/memory.md puts them."""

import functools
import math
import re

import jax
import jax.numpy as jnp
import optax
import pytest
from benchmarks import compilers

import svrg_optax as svrg

SHAPES = [(768, 3072), (768, 12, 64), (768,)]
ON_HOST = sum(map(math.prod, SHAPES[:2]))  # Values in a row.
TREE, ROWS, ADAMW = 4 * sum(map(math.prod, SHAPES)), 96, optax.adamw(1e-3)
window = functools.partial(svrg.windowed_svrg, ADAMW, 0.5, throw=False)
TABLES = {
    "window": window(ROWS),
    "window-bfloat16": window(ROWS, dtype=jnp.bfloat16),
    "saga-bfloat16": optax.chain(svrg.adaptive_saga(ROWS, dtype=jnp.bfloat16), ADAMW),
}


def offloaded(path, leaf, sharding):
    fields = {getattr(key, "name", None) for key in path}
    rows = "table" in fields and math.prod(leaf.shape[1:]) >= 2**16
    large = rows or fields & {"snapshot", "full_grad"}
    return sharding.with_memory_kind("pinned_host") if large else sharding


def compiled_step(tx, shapes=SHAPES):
    mesh, params = compilers.mesh("v5e"), [jax.ShapeDtypeStruct(x, "float32") for x in shapes]
    state = jax.eval_shape(tx.init, params)
    params, index = compilers.placed((params, jnp.int32(0)), mesh)
    shardings = jax.tree.map_with_path(offloaded, state, svrg.state_shardings(state, mesh))

    def step(params, state, grads, index):
        keywords = {"batch_index": index, "snapshot_grad_fn": lambda p: optax.tree.mul(p, grads)}
        updates, state = tx.update(grads, state, params, **keywords)
        return optax.apply_updates(params, updates), state

    args = params, compilers.placed(state, shardings), params, index
    outputs = index.sharding, shardings
    return compilers.compiled(step, *args, donate_argnums=(0, 1), out_shardings=outputs)


def crossings(program):
    """The values that a usual step moves to the chip, and to the host, whose space is S(5)."""
    lines = [x for x in program.text.partition("\nENTRY")[2].splitlines() if "S(5)" in x]
    moved = {"dynamic-slice-start": 0, "dynamic-update-slice-start": 0}
    for line in filter(lambda line: "-start(" in line, lines):
        kind = re.search(r" ([a-z-]+-start)\(", line)[1]  # Any other kind is a KeyError.
        shapes = re.findall(r"\[([\d,]+)\]\{([^}]*)\}", line.partition(f" {kind}(")[0])
        (on_chip,) = {shape for shape, layout in shapes if "S(5)" not in layout}
        moved[kind] += math.prod(map(int, on_chip.split(",")))
    return tuple(moved.values())


@pytest.mark.parametrize("name", TABLES)
def test_the_rows_stay_off_a_tpu_and_one_crosses_each_way(name):
    program = compiled_step(TABLES[name])
    memory = program.memory
    assert memory.host_alias_size_in_bytes == memory.host_argument_size_in_bytes >= ROWS * ON_HOST
    assert memory.host_temp_size_in_bytes == 0
    assert memory.argument_size_in_bytes < 5.1 * TREE  # Parameters, gradient, mean and moments.
    assert memory.temp_size_in_bytes < 2 * TREE
    assert crossings(program) == (ON_HOST, ON_HOST)


def test_a_snapshot_stays_off_a_tpu_between_steps():
    memory = compiled_step(optax.chain(svrg.alpha_svrg(0.5), ADAMW)).memory
    assert memory.host_alias_size_in_bytes >= 2 * 4 * ON_HOST
    assert memory.argument_size_in_bytes < 4.1 * TREE
    assert memory.temp_size_in_bytes < 3 * TREE


@pytest.mark.parametrize(("rows", "dtype"), [(128, "float32"), (32, "bfloat16")])
def test_the_compiler_refuses_rows_that_lie_within_its_tiles(rows, dtype):
    """The manual states this limit and the next, and can drop each when its test fails."""
    with pytest.raises(jax.errors.JaxRuntimeError, match=r"(Lane|Sublane) slic"):
        compiled_step(window(rows, dtype=jnp.dtype(dtype)), [(1001, 999)])


def test_the_compiler_copies_a_whole_table_of_bytes():
    program = compiled_step(window(ROWS, dtype=jnp.int8))
    assert program.memory.host_temp_size_in_bytes >= ROWS * ON_HOST
