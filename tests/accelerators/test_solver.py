"""The programs that `minimize` runs on four CPU devices, compiled again for four chips."""

import functools
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from benchmarks import compilers

import svrg_optax as svrg
from svrg_optax._solver import arrays, curvature

ROWS, COLUMNS = 16_384, 512
SHARE = 4 * ROWS * COLUMNS // 4  # A chip's bytes of dense data.
KERNELS = "evaluate", "products", "solve", "add_products", "power_step", "svrg_step"


def loss(w, batch):
    logits = batch[0] @ w
    return jnp.mean(jnp.logaddexp(0.0, logits) - batch[1] * logits)


@functools.cache
def calls(form, rows=ROWS):
    """The last call of each kernel in a whole solve, with a penalty and without a matrix."""
    rng, seen = np.random.default_rng(0), {}
    x = rng.normal(size=(rows, COLUMNS))
    data = scipy.sparse.csr_array(x * (x > 2)) if form == "sparse" else x, 1.0 * (x[:, 0] > x[:, 1])

    def spy(program):
        def call(kernel, *inputs):
            seen[kernel.__name__] = program, kernel, *inputs
            return program(kernel, *inputs)

        return call

    mesh = jax.sharding.Mesh(np.array(jax.devices("cpu")[:4]), ("data",))
    with (
        mock.patch.multiple(arrays, _run=spy(arrays._run), _fold=spy(arrays._fold)),
        mock.patch.object(curvature, "_LARGEST_MATRIX", 0),
    ):
        result = svrg.minimize(loss, jnp.zeros(COLUMNS), data, prox=svrg.prox.l1(0.01), mesh=mesh)
    assert result.converged, result.message
    return seen


def compiled(chip, program, kernel, shares, loss, data, *rest):
    mesh = compilers.mesh(chip, 4)
    loss, rest = compilers.placed(jax.tree.map(jnp.asarray, (loss, rest)), mesh)
    on_chips = functools.partial(program, kernel, shares._replace(mesh=mesh))
    return compilers.compiled(on_chips, loss, compilers.placed(data, mesh, "data"), *rest)


@pytest.mark.parametrize("kernel", KERNELS)
def test_dense_data_stay_on_their_chips(chip, kernel):
    program = compiled(chip, *calls("dense")[kernel])
    assert program.temporaries < 1.1 * SHARE  # The GPU's compiler stores the terms of one product.
    assert 0 < max(program.collectives) <= 256 * COLUMNS


@pytest.mark.parametrize("kernel", ["evaluate", "svrg_step"])
def test_sparse_data_are_not_gathered(chip, kernel):
    program = compiled(chip, *calls("sparse")[kernel])
    assert 0 < max(program.collectives) <= ROWS


def test_rows_that_the_chips_do_not_divide_cost_at_most_one_more_copy(chip):
    program = compiled(chip, *calls("dense", ROWS + 1)["evaluate"])
    assert program.temporaries < 1.1 * SHARE
