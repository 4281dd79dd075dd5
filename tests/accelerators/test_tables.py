"""A table's step on one chip: in place, whatever the shape of a leaf and the number of rows."""

import math

import jax
import jax.numpy as jnp
import optax
import pytest
from benchmarks import compilers
from benchmarks.accelerators import update

import svrg_optax as svrg

# A TPU lays its tiles over the leaf's axes, or puts the rows along their height or their width.
CASES = {
    "attention": ((768, 12, 64), 96, "float32 bfloat16 float16 int8 int4"),
    "convolution": ((3, 3, 256, 512), 312, "bfloat16 int4"),
    "odd matrix": ((1001, 999), 97, "float32 int8 int4"),
    "long vector": ((1_000_003,), 312, "bfloat16 int8"),
    "rows along the height": ((1000, 1001), 960, "int4"),
    "rows along the width": ((4099, 1031), 128, "bfloat16 int8"),
    "rows along the width, small": ((192, 3, 64), 5004, "bfloat16 int8"),
    "rows along the width, transposed": ((384, 4099), 256, "int4"),
}


def saga(rows, dtype, factory=svrg.adaptive_saga):
    return factory(rows, dtype=jnp.dtype(dtype), max_bytes=2**40)


@pytest.mark.parametrize(
    ("shape", "rows", "dtype"),
    [
        pytest.param(shape, rows, dtype, id=f"{name}-{dtype}")
        for name, (shape, rows, dtypes) in CASES.items()
        for dtype in dtypes.split()
    ],
)
def test_a_step_needs_less_than_two_trees(chip, shape, rows, dtype):
    program, values = update(saga(rows, dtype), [shape], chip), math.prod(shape)
    assert program.temporaries < 2 * 4 * values
    assert max(program.copies, default=0) < 3 * values
    assert program.memory.alias_size_in_bytes >= svrg.cache_bytes(
        jax.ShapeDtypeStruct(shape, "float32"), rows, dtype=jnp.dtype(dtype)
    )
    assert program.memory.generated_code_size_in_bytes < 10 * 2**20


@pytest.mark.parametrize("dtype", ["float32", "int8"])
def test_several_leaves_need_no_more(chip, dtype):
    shapes = [(768, 3072), (768, 12, 64), (7, 7, 1, 384), (768,), ()]
    program = update(saga(96, dtype), shapes, chip)
    assert program.temporaries < 1.5 * 4 * sum(map(math.prod, shapes))


def test_a_fixed_coefficient_needs_no_more(chip):
    tx = saga(96, "bfloat16", lambda *args, **options: svrg.alpha_saga(0.5, *args, **options))
    assert update(tx, [(768, 12, 64)], chip).temporaries < 4 * 768 * 12 * 64


@pytest.mark.parametrize(("dtype", "most"), [("bfloat16", 3), ("int4", 4)])
def test_a_tpu_s_estimated_cycles(dtype, most):
    """A copy of the table, or one more pass over the leaf, would show here."""
    ours, adamw = (update(tx, [(768, 12, 64)], "v5e") for tx in (saga(96, dtype), optax.identity()))
    assert adamw.cycles < ours.cycles < most * adamw.cycles


@pytest.mark.parametrize("dtype", ["float32", "int4"])
def test_the_host_of_an_h100_waits_once_for_all_leaves(dtype):
    """It does at every loop of unknown length, and at every branch."""
    program = update(saga(8, dtype), [(64, 48), (4096,), ()], "h100")
    assert (len(program.sizes("while")), program.sizes("conditional")) == (1, [])


@pytest.mark.parametrize("dtype", ["bfloat16", "float16"])
def test_the_mean_and_the_overflow_guard_see_rounded_values(chip, dtype):
    """A cast and back would be dropped. `test_table_forms.py` checks the values of this form."""
    tx, grads = saga(8, dtype), jnp.ones(4096)
    args = compilers.placed(
        (grads, jax.eval_shape(tx.init, grads), jnp.int32(0)), compilers.mesh(chip)
    )
    for field in ("mean", "rejected"):

        def alone(grads, state, index, field=field):
            return getattr(tx.update(grads, state, batch_index=index)[1], field)

        assert compilers.compiled(alone, *args).sizes("reduce-precision")
