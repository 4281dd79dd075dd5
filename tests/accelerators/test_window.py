"""A window's call on one chip: in place, and without a branch unless the optimizer is costly."""

import math

import jax.numpy as jnp
import optax
import pytest
from benchmarks.accelerators import TREES, step_of, update

import svrg_optax as svrg

SHAPES = [(768, 12, 64), (768, 3072), (1001, 999), (768,), ()]
TREE = 4 * sum(map(math.prod, SHAPES))
ADAMW = optax.adamw(1e-3)


def windowed(inner, dtype="bfloat16"):
    """With `throw`, there would be one more branch, around the error."""
    return svrg.windowed_svrg(inner, 0.5, 32, dtype=jnp.dtype(dtype), throw=False)


@pytest.mark.parametrize("dtype", ["float32", "bfloat16", "int8", "int4"])
def test_adamw_needs_less_than_two_trees_and_no_branch(chip, dtype):
    program = step_of(windowed(ADAMW, dtype), SHAPES, chip)
    assert program.temporaries < 2 * TREE
    assert max(program.copies, default=0) <= 768 * 3072
    assert not program.sizes("while", "conditional")


def test_a_tpu_s_estimated_cycles():
    block = TREES["a block of ViT-B"]
    ours, adamw = step_of(windowed(ADAMW), block, "v5e"), update(optax.identity(), block, "v5e")
    assert adamw.cycles < ours.cycles < 3 * adamw.cycles


def test_muon_is_in_a_branch_and_the_rows_are_not(chip):
    program = step_of(windowed(optax.contrib.muon(1e-3)), SHAPES[:2], chip)
    (largest,) = program.sizes("conditional")
    assert largest == 768 * 3072
    assert max(program.copies, default=0) <= 768 * 3072
    assert "dot_general" in program.text
    assert "dot_general" not in program.text.partition("\nENTRY")[2]
