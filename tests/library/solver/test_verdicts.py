"""Every verdict against the truth: a planted minimum, or a problem known to have none."""

import jax.numpy as jnp
import numpy as np
import optax
import pytest
from sklearn import datasets, linear_model

import svrg_optax as svrg
from tests.library.solver import planted, problems
from tests.library.solver.problems import (
    assert_solved,
    flat,
    logistic,
    newton,
    poisson,
    predict,
    sample,
    squared,
    zeros,
)

pytestmark = pytest.mark.usefixtures("x64")
X, Y = sample(squared)
DTYPES = pytest.mark.parametrize("dtype", ["float64", "float32"])
PENALTIES = pytest.mark.parametrize("penalty", planted.PENALTIES, ids=lambda p: p.__name__)


def solve(loss, x, y, dtype, **options):
    data = x.astype(dtype), y.astype(dtype)
    return svrg.minimize(loss, zeros(x.shape[1], dtype), data, **options)


def count_converged(cases, penalty, dtype, **shape):
    verdicts = []
    for loss, seed in cases:
        problem = planted.draw(seed, loss, penalty, dtype, **shape)
        result = svrg.minimize(loss, problem.start, problem.data, prox=problem.prox)
        excess = problem.objective(flat(result.params)) - problem.minimum
        problems.assert_is_true(result, excess / abs(problem.minimum), dtype)
        verdicts.append(result.converged)
    return sum(verdicts)


@DTYPES
@PENALTIES
def test_ill_conditioned_problems_are_solved(penalty, dtype):
    assert count_converged([(squared, 0), (logistic, 1), (poisson, 2)], penalty, dtype) == 3


@pytest.mark.exhaustive
@DTYPES
@PENALTIES
def test_many_more_are_solved_and_none_is_misjudged(penalty, dtype):
    cases = [(loss, seed) for loss in planted.MEANS for seed in range(3, 23)]
    assert count_converged(cases, penalty, dtype) >= 0.98 * len(cases)


@pytest.mark.exhaustive
@DTYPES
@pytest.mark.parametrize("penalty", [planted.lasso, planted.box], ids=lambda p: p.__name__)
def test_more_features_than_examples(penalty, dtype):
    cases = [(loss, seed) for loss in planted.MEANS for seed in range(4)]
    assert count_converged(cases, penalty, dtype, rows=50, columns=200, hardest=2) == len(cases)


@pytest.mark.parametrize("penalty", [planted.nothing, planted.lasso, planted.groups])
@pytest.mark.parametrize("epochs", [1, 2])
def test_the_gap_is_near_the_true_one(penalty, epochs):
    problem = planted.draw(0, logistic, penalty, "float64")
    result = svrg.minimize(logistic, *problem[:2], prox=problem.prox, max_epochs=epochs)
    assert result.reason == "max_epochs"
    assert result.gap == pytest.approx(result.objective - problem.minimum, rel=0.3)


GROUP = np.arange(len(X)) % 3
COUNTS = sample(poisson)[1]
DUMMIES = np.c_[X[:, :6], GROUP == 1, GROUP == 2]
NO_MINIMUM = {
    "linear": (lambda p, batch: jnp.mean(predict(p, batch[0]) * batch[1]), X, Y),
    "wrong sign": (lambda p, batch: -squared(p, batch), X, Y),
    "in one parameter": (lambda p, batch: squared(p | {"b": 0.0}, batch) + p["b"], X, Y),
    "a logarithm": (lambda p, batch: squared(p | {"b": 0.0}, batch) - jnp.log1p(p["b"]), X, Y),
    "separable classes": (logistic, X, X[:, 0] + X[:, 1] > 0.5),
    "a category of one class": (logistic, DUMMIES, (Y > 0) | (GROUP == 2)),
    "a category of zeros": (poisson, DUMMIES, COUNTS * (GROUP != 1)),
    "a base category of zeros": (poisson, DUMMIES, COUNTS * (GROUP != 0)),
}


@DTYPES
@pytest.mark.parametrize("name", NO_MINIMUM)
def test_a_problem_without_a_minimum_is_unbounded(name, dtype):
    result = solve(*NO_MINIMUM[name], dtype)
    assert (result.reason, result.converged, result.gap) == ("unbounded", False, np.inf)
    assert result.epochs <= 64
    assert np.isfinite(flat(result.params)).all()


def test_a_constraint_bounds_a_linear_loss():
    result = solve(*NO_MINIMUM["linear"], "float64", prox=svrg.prox.box(-1e6, 1e6))
    assert_solved(result, -1e6 * np.sign(np.r_[X.T @ Y, Y.sum()]), atol=0)


@DTYPES
def test_a_weak_penalty_gives_separable_classes_a_minimum(dtype):
    y, l2 = 1.0 * NO_MINIMUM["separable classes"][2], 1e-7
    result = solve(problems.ridged(logistic), X, y, dtype, args=(l2,))
    assert result.converged, result.message
    np.testing.assert_allclose(flat(result.params), newton(logistic, X, y, l2), atol=0.1)


@DTYPES
@pytest.mark.parametrize("power", [2, 3])
def test_a_smooth_hinge_reaches_its_minimum_of_zero(power, dtype):
    x, y = datasets.load_iris(return_X_y=True)
    loss = lambda p, batch: jnp.mean(jnp.maximum(0, 1 - batch[1] * predict(p, batch[0])) ** power)
    result = solve(loss, x, np.where(y == 0, 1, -1), dtype)
    assert result.converged, result.message
    assert result.objective < 1e-10


@DTYPES
@pytest.mark.parametrize("seed", range(3))
def test_a_deviance_that_cancels_to_zero(seed, dtype):
    gamma = lambda z, y: jnp.mean(z + y * jnp.exp(-z) - jnp.log(y) - 1)
    x, truth = sample(squared, seed, rows=30)[0] / 4, np.linspace(-1, 1, 9)
    y = np.exp(x @ truth[:8] + truth[8])
    result = solve(lambda p, batch: gamma(predict(p, batch[0]), batch[1]), x, y, dtype)
    assert_solved(result, truth, atol=1e-7 if dtype == "float64" else 1e-4)


def test_next_to_a_barrier_a_small_decrement_is_not_taken_for_the_minimum():
    loss = lambda w, x: jnp.sum(w * jnp.log(w)) + jnp.mean(x @ w)
    assert_solved(svrg.minimize(loss, np.full(8, 1e-25), X), np.exp(-1 - X.mean(0)))


def test_huber_s_loss_is_no_kink_however_narrow():
    x, y = datasets.load_diabetes(return_X_y=True, scaled=False)
    loss = lambda p, batch: optax.huber_loss(predict(p, batch[0]), batch[1]).mean()
    result = solve(loss, x, 1000 * y, "float64")
    errors = np.abs(linear_model.QuantileRegressor(alpha=0).fit(x, 1000 * y).predict(x) - 1000 * y)
    assert result.converged, result.message
    assert errors.mean() - 0.5 <= result.objective <= optax.huber_loss(errors).mean()


KINKS = {
    "a lasso in the loss": (
        lambda p, batch: squared(p, batch) + 0.15 * jnp.abs(p["w"]).sum(),
        linear_model.Lasso(0.15, tol=1e-12),
    ),
    "absolute errors": (
        lambda p, batch: jnp.abs(predict(p, batch[0]) - batch[1]).mean(),
        linear_model.QuantileRegressor(alpha=0),
    ),
}


@pytest.mark.extra
@DTYPES
@pytest.mark.parametrize(("loss", "model"), KINKS.values(), ids=KINKS)
def test_a_kink_ends_soon_with_its_cause_and_near_the_minimum(loss, model, dtype):
    result, model = solve(loss, X, Y, dtype), model.fit(X, Y)
    assert (result.converged, result.reason) == (False, "stalled")
    assert "kink" in result.message
    assert result.epochs < 40
    best = loss({"w": model.coef_, "b": model.intercept_}, (X, Y)).item()
    assert result.objective == pytest.approx(best, rel=1e-3)


@pytest.mark.parametrize(
    ("w", "dtype"),
    [(np.zeros(8), "float64"), (np.zeros(8, "float32"), "float32"), (None, "float64")],
)
def test_a_python_float_takes_the_dtype_of_the_other_parameters(w, dtype):
    start = {"w": jnp.full(8, 0.0) if w is None else w, "b": 0.0}
    result = svrg.minimize(squared, start, (X.astype(dtype), Y.astype(dtype)))
    assert result.params["w"].dtype == result.params["b"].dtype == dtype
    assert_solved(result, newton(squared, X, Y), atol=1e-12 if dtype == "float64" else 1e-5)


def test_a_column_that_float32_cannot_tell_from_the_intercept_stalls():
    times = 3e7 + 2 * np.round(2 * X[:, :1])  # Exact in float32.
    x, y = np.c_[times, X[:, 1:]], Y + X[:, 0]
    assert solve(squared, x, y, "float32").reason == "stalled"
    centred = solve(squared, x - x.mean(0), y, "float32")
    assert_solved(centred, newton(squared, x - x.mean(0), y), atol=1e-4)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_repeated_columns_converge(dtype):
    result = solve(squared, np.c_[X, X[:, 0]], Y, dtype)
    assert result.converged, result.message
    assert result.objective == pytest.approx(problems.value(squared, newton(squared, X, Y), X, Y))
