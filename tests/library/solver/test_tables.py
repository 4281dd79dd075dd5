"""The real tables that scikit-learn and statsmodels ship, in their own units."""

import functools

import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
import statsmodels.datasets
from sklearn import datasets, preprocessing

import svrg_optax as svrg
from tests.library.solver import problems
from tests.library.solver.problems import WEIGHTS, flat, logistic, poisson, predict, squared, zeros

pytestmark = pytest.mark.usefixtures("x64")
DTYPES = pytest.mark.parametrize("dtype", ["float64", "float32"])


def of_statsmodels(name, target=None):
    data = getattr(statsmodels.datasets, name).load_pandas()
    if target is None:
        return pd.DataFrame(data.exog).to_numpy(float), pd.DataFrame(data.endog).iloc[:, 0].values
    return pd.get_dummies(data.data.drop(columns=target)).to_numpy(float), data.data[target].values


def first_column(load):
    x = load(return_X_y=True)[0]
    return x[:, 1:], x[:, 0]


def interactions():
    """One column is an exact function of two others."""
    x, y = datasets.load_diabetes(return_X_y=True, scaled=False)
    return preprocessing.PolynomialFeatures(include_bias=False).fit_transform(x[:, :5]), y


NAMES = "anes96 cancer ccard committee copper cpunish engel fair longley randhie scotland stackloss"
TABLES = {
    **{n: functools.partial(of_statsmodels, n) for n in [*NAMES.split(), "star98", "statecrime"]},
    "macrodata": lambda: of_statsmodels("macrodata", "realgdp"),
    "grunfeld": lambda: of_statsmodels("grunfeld", "invest"),  # With a dummy for every firm.
    "diabetes": lambda: datasets.load_diabetes(return_X_y=True, scaled=False),
    "interactions": interactions,
    "breast cancer": lambda: first_column(datasets.load_breast_cancer),
    "wine": lambda: first_column(datasets.load_wine),
}
QUICK = "longley", "grunfeld", "breast cancer"
EVERY_TABLE = pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[] if n in QUICK else pytest.mark.slow) for n in TABLES]
)


def load(name, dtype):
    return [np.asarray(a, dtype).astype(float) for a in TABLES[name]()]


def solve(loss, x, y, dtype, **options):
    data = x.astype(dtype), y.astype(dtype)
    result = svrg.minimize(loss, zeros(x.shape[1], dtype), data, **options)
    assert result.converged, result.message
    return result


@DTYPES
@EVERY_TABLE
@pytest.mark.parametrize("loss", [squared, poisson], ids=lambda loss: loss.__name__)
def test_regression(loss, name, dtype):
    x, y = load(name, dtype)
    u, sizes, _ = np.linalg.svd(preprocessing.scale(x), full_matrices=False)
    basis = u[:, sizes > 1e-10 * sizes[0]]  # It spans the same models, and is easy to solve in.
    minimum = problems.value(loss, problems.newton(loss, basis, y), basis, y)
    result = solve(loss, x, y, dtype)
    excess = problems.value(loss, flat(result.params), x, y) - minimum
    problems.assert_is_true(result, abs(excess / minimum), dtype)


@DTYPES
@EVERY_TABLE
def test_the_lasso_meets_its_dual_bound(name, dtype):
    """The residuals of a float64 solution, once feasible for the dual, bound the minimum."""
    x, y = load(name, dtype)
    x0, y0 = x - x.mean(0), y - y.mean()
    strength = float(np.float32(0.1 * np.median(np.abs(y0 @ x0)) / len(y)))
    fit = functools.partial(solve, squared, x, y, prox=svrg.prox.l1(strength, mask=WEIGHTS))
    residuals = y0 - x0 @ np.asarray(fit("float64").params["w"])
    residuals /= max(1, np.abs(residuals @ x0).max() / len(y) / strength)
    bound = np.mean(residuals * (y0 - residuals / 2))
    theta = flat(fit(dtype).params)
    value = problems.value(squared, theta, x, y) + strength * np.abs(theta[:-1]).sum()
    assert value == pytest.approx(bound, rel=1e-6 if dtype == "float64" else 2e-5)


@pytest.mark.exhaustive
@DTYPES
@pytest.mark.parametrize("name", ["iris", "wine", "digits"])
def test_multinomial_regression(name, dtype):
    x, y = getattr(datasets, f"load_{name}")(return_X_y=True)
    model = problems.classifier(x, y, 2e-3, "newton-cholesky")

    def loss(params, batch):
        logits = batch[0] @ params["w"] + params["b"][None]
        entropy = optax.softmax_cross_entropy_with_integer_labels(logits, batch[1])
        return entropy.mean() + 1e-3 * jnp.sum(params["w"] ** 2)

    start = {"w": np.zeros(model.coef_.T.shape, dtype), "b": np.zeros(len(model.coef_), dtype)}
    result = svrg.minimize(loss, start, (x.astype(dtype), y))
    assert result.converged, result.message
    minimum = loss({"w": model.coef_.T, "b": model.intercept_}, (x, y))
    problems.assert_is_true(result, abs(loss(result.params, (x, y)) / minimum - 1), dtype)


@DTYPES
def test_a_straight_line_in_the_calendar_year(dtype):
    co2 = statsmodels.datasets.co2.load_pandas().data.dropna()
    x, y = (co2.index.year + co2.index.day_of_year / 365).to_numpy()[:, None], co2["co2"].to_numpy()
    found = predict(solve(squared, x, y, dtype).params, x)
    np.testing.assert_allclose(found, np.polyval(np.polyfit(x[:, 0], y, 1), x[:, 0]), rtol=1e-5)


@DTYPES
@pytest.mark.extra
def test_the_simplex_on_features_of_unlike_sizes(dtype):
    """At the minimum, no vertex is downhill. How far the best one is bounds the gap."""
    x, y = load("breast cancer", dtype)
    prox = svrg.prox.projection(optax.projections.projection_simplex, mask=WEIGHTS)
    exact = flat(solve(squared, x, y, "float64", prox=prox).params)
    x0 = x - x.mean(0)
    grad = (x0 @ exact[:-1] - y + y.mean()) @ x0 / len(y)
    bound = problems.value(squared, exact, x, y) - (grad @ exact[:-1] - grad.min())
    found = flat(solve(squared, x, y, dtype, prox=prox).params)
    assert problems.value(squared, found, x, y) == pytest.approx(bound, rel=1e-5)
    assert (found[:-1].min(), found[:-1].sum()) == (0, pytest.approx(1))


@DTYPES
def test_sorted_rows_with_a_dummy_for_every_level(dtype):
    """Sorted, the gradient's partial sums are large, and so is its rounding."""
    rng = np.random.default_rng(0)
    level = np.sort(rng.integers(7, size=20_000))
    x = np.eye(7)[level]
    y = np.sort(rng.normal(size=len(x)) + 100 * level)
    result = solve(squared, x, y, dtype)
    means = np.bincount(level, y) / np.bincount(level)
    np.testing.assert_allclose(predict(result.params, np.eye(7)), means, atol=0.01)
    assert np.abs(flat(result.params)).max() < means.max()


@pytest.mark.extra
def test_a_sum_plus_a_penalty_is_as_quick_as_a_mean():
    x, y = datasets.load_breast_cancer(return_X_y=True)
    x, ridge = preprocessing.scale(x), problems.ridged(logistic)
    each = lambda p, batch: optax.sigmoid_binary_cross_entropy(predict(p, batch[0]), batch[1])
    total = lambda p, batch: each(p, batch).sum() + 10 * p["w"] @ p["w"] / 2
    best = problems.newton(logistic, x, y, 10 / len(x))
    for options in ({}, {"batch_size": 4}):
        as_mean = solve(ridge, x, y, "float64", args=(10 / len(x),), **options)
        as_sum = solve(total, x, y, "float64", **options)
        problems.assert_solved(as_sum, best, atol=1e-6)
        path = lambda result: np.array([p.objective for p in result.history[:4]])
        np.testing.assert_allclose(path(as_sum) / len(x), path(as_mean), rtol=1e-6)
