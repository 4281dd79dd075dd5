"""Problems with too many parameters for a matrix, or enough examples for SVRG."""

import jax
import numpy as np
import pytest
import scipy.sparse
from sklearn import linear_model, preprocessing

import svrg_optax as svrg
from svrg_optax._solver import curvature
from tests.library.solver import planted, problems
from tests.library.solver.problems import WEIGHTS, flat, logistic, ridged, squared, zeros

pytestmark = pytest.mark.usefixtures("x64")
DTYPES = pytest.mark.parametrize("dtype", ["float64", "float32"])


@pytest.fixture
def no_matrix(monkeypatch):
    monkeypatch.setattr(curvature, "_LARGEST_MATRIX", 0)


@DTYPES
@pytest.mark.parametrize("penalty", planted.PENALTIES[:5], ids=lambda p: p.__name__)
@pytest.mark.usefixtures("no_matrix")
def test_products_alone_reach_a_planted_minimum(penalty, dtype):
    problem = planted.draw(0, logistic, penalty, dtype, hardest=2)
    result = svrg.minimize(logistic, problem.start, problem.data, prox=problem.prox)
    assert result.converged, result.message
    excess = problem.objective(flat(result.params)) / problem.minimum - 1
    problems.assert_is_true(result, excess, dtype)


@pytest.mark.usefixtures("no_matrix")
@pytest.mark.extra
def test_products_alone_on_a_stream():
    x, y = problems.sample(logistic)
    result = svrg.minimize(logistic, zeros(), lambda: [(x[:300], y[:300]), (x[300:], y[300:])])
    problems.assert_solved(result, problems.newton(logistic, x, y))


def test_a_wide_lasso_has_the_same_zeros_as_coordinate_descent():
    rng = np.random.default_rng(0)
    x = preprocessing.scale(rng.normal(size=(40, 1500)) + rng.normal(size=(40, 1)))
    y = x[:, :10].sum(1) + rng.normal(size=40)
    model = linear_model.Lasso(0.1, tol=1e-14, max_iter=10**6).fit(x, y)
    result = svrg.minimize(squared, zeros(1500), (x, y), prox=svrg.prox.l1(0.1, mask=WEIGHTS))
    problems.assert_solved(result, np.r_[model.coef_, model.intercept_])
    np.testing.assert_array_equal(result.params["w"] == 0, model.coef_ == 0)


@DTYPES
def test_a_weak_lasso_finds_the_few_features_that_fit_exactly(dtype):
    rng = np.random.default_rng(0)
    x, truth = rng.normal(size=(128, 256)), np.r_[rng.normal(size=12), np.zeros(245)]
    data = x.astype(dtype), (x @ truth[:-1]).astype(dtype)
    result = svrg.minimize(squared, zeros(256, dtype), data, prox=svrg.prox.l1(1e-5))
    problems.assert_solved(result, truth, atol=1e-4)


@pytest.mark.slow
@DTYPES
def test_sparse_text(dtype):
    rng, shape = np.random.default_rng(0), (3000, 8000)
    words = np.minimum(rng.zipf(1.3, 20 * shape[0]), shape[1]) - 1
    x = scipy.sparse.csr_array((np.full(len(words), 0.25), (np.arange(len(words)) // 20, words)))
    y = 1.0 * (x @ rng.normal(size=shape[1]) > rng.logistic(size=shape[0]))
    model = problems.classifier(x, y, 1 / shape[0], "newton-cg")
    data, start = (x.astype(dtype), y.astype(dtype)), zeros(shape[1], dtype)
    result = svrg.minimize(ridged(logistic), start, data, args=(1 / shape[0],))
    best = np.r_[model.coef_[0], model.intercept_]
    problems.assert_solved(result, best, atol=1e-6 if dtype == "float64" else 1e-3)
    assert result.passes < 600


@pytest.mark.slow
@DTYPES
def test_svrg_does_most_of_a_large_problem_in_few_round_trips(dtype, monkeypatch):
    rng = np.random.default_rng(0)
    x = (rng.normal(size=(12_000, 600)) / np.arange(1, 601) ** 0.5).astype(dtype)
    y = (x[:, :20].sum(1) > rng.logistic(size=len(x))).astype(dtype)
    model = problems.classifier(x.astype(float), y, 1e-4, "newton-cholesky")
    trips, fetch = [], jax.device_get
    monkeypatch.setattr(jax, "device_get", lambda tree: trips.append(1) or fetch(tree))
    result = svrg.minimize(ridged(logistic), zeros(600, dtype), (x, y), args=(1e-4,))
    best = np.r_[model.coef_[0], model.intercept_]
    problems.assert_solved(result, best, atol=1e-6 if dtype == "float64" else 1e-3)
    near = next(p for p in result.history if p.objective < (1 + 1e-4) * result.objective)
    assert near.passes < 50  # One Hessian would count as 1,200.
    assert len(trips) < 6 * result.epochs
