"""Columns that float32 cannot tell apart, solved with JAX's default of no float64."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import svrg_optax as svrg
from tests.library.solver import problems
from tests.library.solver.problems import WEIGHTS, flat, logistic, squared, zeros

ROWS = 400
LOSSES = pytest.mark.parametrize("loss", [squared, logistic], ids=lambda loss: loss.__name__)
# What stands in column 0, given column 1 and a hidden feature, on which the targets depend.
NEARLY = {
    "timestamps": lambda other, hidden: 1.7e9 + 100 * hidden,
    "timestamps that round to one value": lambda other, hidden: 1.7e9 + 5 * hidden,
    "a copy": lambda other, hidden: other + 3e-8 * hidden,
}
EXACTLY = {
    "a copy": lambda x: x[:, 1:2],
    "a sum": lambda x: x[:, 1:2] + x[:, 2:3],
    "other units": lambda x: x[:, 1:2] / 0.3048,
    "every dummy": lambda x: np.eye(3)[np.arange(ROWS) % 3],
}


def sample(loss, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(ROWS, 8))
    return x, problems.FAMILIES[loss][1](rng, 2 * x[:, 0] + x[:, 1] - x[:, 5]).astype(float)


def nearly_dependent(loss, kind, seed=0):
    """The data, and their minimum, which is that of the hidden feature's own column."""
    x, y = sample(loss, seed)
    minimum = problems.value(loss, problems.newton(loss, x, y), x, y)
    return np.c_[NEARLY[kind](x[:, 1], x[:, 0]), x[:, 1:]], y, minimum


def exactly_dependent(loss, kind):
    x, y = sample(loss)
    more = EXACTLY[kind](x)
    independent = np.c_[x, more[:, 1:]]
    minimum = problems.value(loss, problems.newton(loss, independent, y), independent, y)
    return np.c_[x, more], y, minimum


def assert_is_refused(result):
    assert result.reason == "stalled"
    assert "too few digits" in result.message


def assert_reaches(result, loss, x, y, minimum):
    assert result.converged, result.message
    assert result.params["w"].dtype == np.float32
    assert problems.value(loss, flat(result.params), x, y) == pytest.approx(minimum, rel=1e-5)


@LOSSES
@pytest.mark.parametrize("kind", NEARLY)
@pytest.mark.parametrize("prox", [None, svrg.prox.box(-1e9, 1e12)], ids=["free", "bounded"])
def test_a_difference_that_float32_cannot_see_is_not_called_converged(loss, kind, prox):
    for seed in range(4):
        x, y, minimum = nearly_dependent(loss, kind, seed)
        result = svrg.minimize(loss, zeros(8, "float32"), (x, y), prox=prox)
        assert problems.value(loss, flat(result.params), x, y) > 1.0001 * minimum
        assert_is_refused(result)


def test_the_gap_is_then_the_true_one():
    x, y, minimum = nearly_dependent(squared, "a copy")
    result = svrg.minimize(squared, zeros(8, "float32"), (x, y))
    assert result.gap == pytest.approx(result.objective - minimum, rel=0.05)


@LOSSES
@pytest.mark.parametrize("kind", EXACTLY)
def test_columns_that_repeat_converge(loss, kind):
    x, y, minimum = exactly_dependent(loss, kind)
    assert_reaches(svrg.minimize(loss, zeros(x.shape[1], "float32"), (x, y)), loss, x, y, minimum)


def test_a_penalty_that_rules_the_difference_out_converges():
    x, y, _ = nearly_dependent(squared, "a copy")
    prox = svrg.prox.l1(1e-3, mask=WEIGHTS)
    result = svrg.minimize(squared, zeros(8, "float32"), (x, y), prox=prox)
    without = svrg.minimize(squared, zeros(7, "float32"), (x[:, 1:], y), prox=prox)
    assert result.converged, result.message
    assert result.objective == pytest.approx(without.objective, rel=1e-5)


def in_float32(params, batch):
    return logistic(*jax.tree.map(lambda leaf: leaf.astype("float32"), (params, batch)))


FORMS = {
    "a loss that casts": lambda x, y: {"loss_fn": in_float32, "data": (x, y)},
    "a stream": lambda x, y: {"data": lambda: zip(np.split(x, 4), np.split(y, 4), strict=True)},
    "a sparse matrix": lambda x, y: {"data": (scipy.sparse.csr_array(x), y)},
    "a mesh": lambda x, y: {"data": (x, y), "mesh": jax.make_mesh((2,), ("data",))},
}


@pytest.mark.extra
@pytest.mark.parametrize("form", FORMS)
def test_each_form_of_problem_tells_the_two_apart(form):
    def solve(x, y):
        options = {"loss_fn": logistic} | FORMS[form](x, y)
        return svrg.minimize(params=zeros(x.shape[1], "float32"), **options)

    assert_is_refused(solve(*nearly_dependent(logistic, "a copy")[:2]))
    x, y, minimum = exactly_dependent(logistic, "every dummy")
    assert_reaches(solve(x, y), logistic, x, y, minimum)


def test_a_loader_never_runs_in_float64():
    x, y, minimum = exactly_dependent(squared, "a copy")
    dtypes = set()

    def loader():
        for batch in zip(np.split(x, 2), np.split(y, 2), strict=True):
            dtypes.add(jnp.result_type(float))
            yield batch

    assert_reaches(svrg.minimize(squared, zeros(9, "float32"), loader), squared, x, y, minimum)
    assert dtypes == {jnp.result_type(float)} == {np.dtype("float32")}


def test_a_loss_that_cannot_run_in_float64_leaves_the_doubt_open():
    def scanned(params, batch):
        add = lambda total, part: (total + squared(params, part), None)
        halves = jax.tree.map(lambda leaf: leaf.reshape(2, ROWS // 2, *leaf.shape[1:]), batch)
        return jax.lax.scan(add, jnp.float32(0), halves)[0] / 2

    x, y, _ = nearly_dependent(squared, "a copy")
    result = svrg.minimize(scanned, zeros(8, "float32"), (x, y))
    assert (result.reason, result.gap) == ("stalled", np.inf)
    assert "check in float64 failed" in result.message
    assert svrg.minimize(scanned, zeros(8, "float32"), sample(squared)).converged
