"""Units must not matter, and `converged` must never be true away from the optimum."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn import linear_model

import svrg_optax as svrg
from tests.library.solver import problems
from tests.library.solver.problems import (
    FAMILIES,
    WEIGHTS,
    assert_solved,
    flat,
    logistic,
    newton,
    poisson,
    sample,
    squared,
    zeros,
)

pytestmark = pytest.mark.usefixtures("x64")
SEEDED = settings(max_examples=12, derandomize=True, deadline=None, database=None)
POWERS = st.lists(st.integers(-6, 6), min_size=9, max_size=9).map(lambda p: 10.0 ** np.array(p))
DTYPES = pytest.mark.parametrize("dtype", ["float64", "float32"])
LOSSES = pytest.mark.parametrize("loss", FAMILIES, ids=lambda loss: loss.__name__)


def solve(loss, x, y, dtype, factor=1.0, start=None, **options):
    """Also returns the objective's excess, on the data as they were rounded."""
    x, y = x.astype(dtype), y.astype(dtype)
    start = zeros(x.shape[1], dtype) if start is None else start
    scaled = lambda params, batch, factor: factor * loss(params, batch)
    result = svrg.minimize(scaled, start, (x, y), args=(np.asarray(factor, dtype),), **options)
    at = lambda theta: problems.value(loss, theta, x, y)
    return result, at(flat(result.params)) - at(newton(loss, x, y))


@pytest.mark.extra
@DTYPES
@LOSSES
@SEEDED
@given(scales=POWERS, seed=st.integers(0, 99))
def test_any_units_of_the_loss_and_the_features(loss, dtype, scales, seed):
    x, y = sample(loss, seed)
    result, excess = solve(loss, x * scales[:8], y, dtype, scales[8])
    assert result.converged, result.message
    assert excess < (1e-13 if dtype == "float64" else 1e-7)
    assert result.epochs < 80


@SEEDED
@given(scales=POWERS)
def test_any_units_under_a_lasso(scales):
    x, y = sample(squared)
    model = linear_model.Lasso(0.15, tol=1e-14).fit(x, y)
    prox = svrg.prox.l1(0.15 * scales[:8] * scales[8], mask=WEIGHTS)
    result = svrg.minimize(squared, zeros(), (x * scales[:8], y * scales[8]), prox=prox)
    assert result.converged, result.message
    found = result.params["w"] * scales[:8] / scales[8]
    np.testing.assert_allclose(found, model.coef_, rtol=1e-6)


@DTYPES
@LOSSES
@pytest.mark.parametrize("offset", [1e1, 1e2, 1e3, 1e4, 1e6])
def test_an_uncentred_feature_is_solved_or_reported(loss, dtype, offset):
    """As a year is. No diagonal scaling helps: the feature is almost the intercept."""
    x, y = sample(loss)
    result, excess = solve(loss, x + offset * np.eye(8)[0], y, dtype, max_epochs=300)
    if offset <= (1e6 if dtype == "float64" else 1e3):
        assert result.converged, result.message
    if not result.converged:
        assert "Use float64" in result.message
    else:
        assert excess < (1e-8 if dtype == "float64" else 1e-5)
    assert result.reason != "unbounded"


@DTYPES
@pytest.mark.parametrize(("loss", "size"), [(squared, 1e8), (logistic, 1e3), (poisson, 3)])
def test_a_far_start_does_not_loosen_the_tolerance(loss, size, dtype):
    start = {"w": np.full(8, size, dtype), "b": np.zeros((), dtype)}
    result, excess = solve(loss, *sample(loss), dtype, start=start)
    assert result.converged, result.message
    assert excess < (1e-13 if dtype == "float64" else 1e-7)


def test_a_saturated_start_at_the_edge_of_a_box():
    x, y = sample(logistic)
    start = {"w": np.full(8, 500.0), "b": np.array(500.0)}
    result = svrg.minimize(logistic, start, (x, y), prox=svrg.prox.box(-500.0, 500.0))
    assert_solved(result, newton(logistic, x, y))


@DTYPES
def test_a_rare_feature_and_an_outlier(dtype):
    x, y = sample(squared, rows=6000)
    x[:, 6] = np.isin(np.arange(6000), [17, 4000])
    x[5, 7] = 300
    result, excess = solve(squared, x, y + 50 * x[:, 6], dtype)
    assert result.converged, result.message
    assert excess < (1e-13 if dtype == "float64" else 1e-7)


@DTYPES
@pytest.mark.parametrize("size", [0.0, 1.0])
def test_a_model_that_fits_every_example(dtype, size):
    x, truth = sample(squared)[0].astype(dtype), size * np.arange(9.0)
    start = {"w": np.ones(8, dtype), "b": np.ones((), dtype)}
    result = svrg.minimize(squared, start, (x, (x @ truth[:8] + truth[8]).astype(dtype)))
    assert_solved(result, truth, atol=1e-9 if dtype == "float64" else 1e-5)


@DTYPES
def test_constant_and_repeated_features_leave_the_fit_unique(dtype):
    x, y = sample(squared)
    wide = np.c_[x[:, :6], np.zeros(len(x)), x[:, 0]].astype(dtype)
    result = svrg.minimize(squared, zeros(8, dtype), (wide, y.astype(dtype)))
    theta = flat(result.params)
    assert result.converged, result.message
    found = np.r_[theta[0] + theta[7], theta[1:6], theta[8]]
    np.testing.assert_allclose(found, newton(squared, x[:, :6], y), atol=1e-4)


def test_a_large_constant_in_the_loss_hides_nothing():
    x, y = sample(squared)
    result = svrg.minimize(lambda p, batch: squared(p, batch) + 1e15, zeros(), (x, y))
    assert_solved(result, newton(squared, x, y))


@pytest.mark.parametrize(("dtype", "atol"), [("float64", 1e-14), ("float32", 1e-6)])
def test_a_tolerance_of_zero_reaches_what_the_dtype_allows(dtype, atol):
    x, y = (a.astype(dtype) for a in sample(squared))
    result, _ = solve(squared, x, y, dtype, tol=0)
    assert_solved(result, newton(squared, x, y), atol)
    assert "rounding" in result.message
