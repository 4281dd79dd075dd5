"""The full gradient, the cache and the diagnostics, for a small network on four chips."""

import jax
import jax.numpy as jnp
import optax
import pytest
from benchmarks import compilers

import svrg_optax as svrg
from svrg_optax._passes import local, rounds
from svrg_optax._passes.loss import Inputs, Loss

array = jax.ShapeDtypeStruct
PARAMS = {
    "attention": array((768, 12, 64), "float32"),
    "head": array((768, 1001), "float32"),
}
VALUES = sum(leaf.size for leaf in PARAMS.values())
BATCH = array((32, 768), "float32")


def loss(params, batch):
    hidden = jnp.tanh(jnp.einsum("bi,ihd->bhd", batch, params["attention"]))
    return jnp.mean((hidden.reshape(len(batch), -1) @ params["head"]) ** 2)


def over_two_batches(function, mesh):
    params, batches = compilers.placed(PARAMS, mesh), compilers.placed(2 * [BATCH], mesh, "data")
    return compilers.compiled(function, params, batches)


def test_a_partitioned_pass(chip):
    mesh = compilers.mesh(chip, 4)
    program = over_two_batches(svrg.full_grad(loss, mesh=mesh), mesh)
    assert program.temporaries < 2.5 * 4 * VALUES
    assert program.collectives
    assert not program.sizes("all-gather", "all-gather-start")


def test_a_local_pass_communicates_only_at_its_end(chip):
    """These two programs are also those of `pmap_full_grad`."""
    mesh = compilers.mesh(chip, 4)
    kernel = local.mesh_kernel(Loss(loss, False, None), jax.NamedSharding(mesh, jax.P("data")))
    sums = jax.tree.map(lambda x: array((4, *x.shape), x.dtype), PARAMS)
    pieces = rounds.Round(array((4, 8, 768), "float32"), array((4,), "int32"), array((4,), bool))
    sums, pieces = compilers.placed((sums, pieces), mesh, "data")
    inputs = Inputs(compilers.placed(PARAMS, mesh), (), None)
    per_batch = compilers.compiled(kernel, sums, pieces, inputs, donate_argnums=0)
    assert not per_batch.collectives
    assert per_batch.temporaries < 1.5 * 4 * VALUES
    assert compilers.compiled(local.sum_rows(mesh), sums).collectives


@pytest.mark.parametrize("dtype", ["float32", "bfloat16", "int8", "int4"])
def test_each_chip_holds_a_quarter_of_a_spread_cache(chip, dtype):
    mesh, dtype = compilers.mesh(chip, 4), jnp.dtype(dtype)
    fill = svrg.cached_full_grad(loss, dtype=dtype, mesh=mesh)
    program = over_two_batches(lambda params, batches: fill(params, batches)[1], mesh)
    assert program.memory.output_size_in_bytes < 1.2 * svrg.cache_bytes(PARAMS, 2, dtype=dtype) / 4
    assert program.temporaries < 3 * 4 * VALUES


@pytest.mark.parametrize("cached", [False, True])
@pytest.mark.parametrize(
    "first", [svrg.alpha_svrg(0.5), svrg.adaptive_svrg()], ids=["alpha", "adaptive"]
)
@pytest.mark.parametrize("steps", [8, 200])
def test_the_host_of_an_h100_waits_for_nothing_inside_an_epoch(first, cached, steps):
    """It would wait at a branch, and at each turn of a loop whose length it does not know."""
    tx = optax.chain(first, optax.adamw(1e-3))
    inputs = PARAMS, jax.eval_shape(tx.init, PARAMS), array((steps, *BATCH.shape), "float32")
    epoch = svrg.train_epoch(loss, tx, cached=cached)
    program = compilers.compiled(epoch, *compilers.placed(inputs, compilers.mesh("h100")))
    assert not program.sizes("conditional")
    assert "callback" not in program.text
    assert len(program.sizes("while")) == program.text.count('"known_trip_count"') == 2
    assert program.temporaries < (cached * steps + 8) * 4 * VALUES


def test_the_optimal_coefficient(chip):
    statistics = svrg.coefficient_statistics(loss)
    coefficient = lambda params, batches: statistics(params, params, batches).coefficient
    program = over_two_batches(coefficient, compilers.mesh(chip, 4))
    assert program.memory.output_size_in_bytes >= 4 * VALUES
    assert program.temporaries < 8 * 4 * VALUES


def test_gradient_variance(chip):
    grads = jax.tree.map(lambda x: array((8, *x.shape), x.dtype), PARAMS)
    program = compilers.compiled(
        svrg.gradient_variance, compilers.placed(grads, compilers.mesh(chip))
    )
    assert program.temporaries < 2.5 * 8 * 4 * VALUES  # The gradients take 8 trees.
