"""`minimize` against closed forms, scikit-learn and SciPy."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize
from sklearn import datasets, linear_model

import svrg_optax as svrg
from tests.library.solver.problems import (
    ROWS,
    WEIGHTS,
    assert_solved,
    classifier,
    flat,
    logistic,
    newton,
    poisson,
    ridged,
    sample,
    squared,
    zeros,
)

pytestmark = pytest.mark.usefixtures("x64")
X, Y = sample(squared)
EXACT = {"tol": 1e-14, "max_iter": 100_000}


def of(model):
    return np.r_[model.coef_.ravel(), model.intercept_]


def plain(w, batch):
    return jnp.mean((batch[0] @ w - batch[1]) ** 2) / 2


def test_ridge_matches_its_closed_form():
    centred = X - X.mean(0)
    w = np.linalg.solve(centred.T @ centred / ROWS + 0.1 * np.eye(8), centred.T @ Y / ROWS)
    result = svrg.minimize(ridged(squared), zeros(), (X, Y), args=(0.1,))
    assert_solved(result, np.r_[w, Y.mean() - X.mean(0) @ w])
    assert result.epochs < 40


@pytest.mark.parametrize("ratio", [1.0, 0.4])
def test_lasso_and_elastic_net_match_with_the_same_zeros(ratio):
    expected = of(linear_model.ElasticNet(0.15, l1_ratio=ratio, **EXACT).fit(X, Y))
    make = svrg.prox.l1 if ratio == 1 else functools.partial(svrg.prox.elastic_net, l1_ratio=ratio)
    result = svrg.minimize(squared, zeros(), (X, Y), prox=make(0.15, mask=WEIGHTS))
    assert_solved(result, expected)
    assert (expected == 0).any()
    np.testing.assert_array_equal(flat(result.params) == 0, expected == 0)
    w = expected[:-1]
    penalty = 0.15 * (ratio * abs(w).sum() + (1 - ratio) / 2 * w @ w)
    assert result.objective == pytest.approx(np.mean((X @ w + expected[-1] - Y) ** 2) / 2 + penalty)


def test_a_lasso_that_is_strong_enough_stays_at_zero_and_takes_no_epoch():
    result = svrg.minimize(plain, np.zeros(8), (X, Y), prox=svrg.prox.l1(10.0))
    assert_solved(result, 0, atol=0)
    assert result.epochs == 0


def test_the_positive_lasso():
    prox = svrg.prox.combine(svrg.prox.nonnegative(mask=WEIGHTS), svrg.prox.l1(0.02, mask=WEIGHTS))
    expected = of(linear_model.Lasso(0.02, positive=True, **EXACT).fit(X, Y))
    assert_solved(svrg.minimize(squared, zeros(), (X, Y), prox=prox), expected)


@pytest.mark.parametrize(
    "prox",
    [svrg.prox.nonnegative(), optax.projections.projection_non_negative],
    ids=["own", "optax"],
)
def test_nonnegative_least_squares_from_an_infeasible_start(prox):
    expected = optimize.nnls(X, Y)[0]
    result = svrg.minimize(plain, -np.ones(8), (X, Y), prox=prox)
    assert_solved(result, expected)
    np.testing.assert_array_equal(result.params == 0, expected == 0)


def test_a_box_holds_exactly():
    bounds = np.linspace(-0.3, 0.01, 8), 0.3
    result = svrg.minimize(plain, np.zeros(8), (X, Y), prox=svrg.prox.box(*bounds))
    assert_solved(result, optimize.lsq_linear(X, Y, bounds, method="bvls", tol=1e-14).x)
    assert (result.params >= bounds[0]).all()
    assert result.params.max() == 0.3


def test_the_simplex_with_unequal_features():
    x = X * np.geomspace(0.3, 3, 8)
    expected = optimize.minimize(
        lambda w: (np.mean((x @ w - Y) ** 2) / 2, x.T @ (x @ w - Y) / ROWS),
        np.full(8, 0.25),
        jac=True,
        bounds=[(0, None)] * 8,
        constraints=optimize.LinearConstraint(np.ones(8), 2, 2),
        method="SLSQP",
        tol=1e-15,
    ).x
    prox = svrg.prox.projection(optax.projections.projection_simplex, 2.0)
    assert_solved(svrg.minimize(plain, np.zeros(8), (x, Y), prox=prox), expected, atol=1e-6)


def test_group_lasso_matches_the_multi_task_lasso():
    y = np.c_[Y, X[:, 0] - Y, sample(squared, 1)[1]]
    loss = lambda w, batch: jnp.mean(jnp.sum((batch[0] @ w - batch[1]) ** 2, axis=1)) / 2
    expected = linear_model.MultiTaskLasso(0.15, fit_intercept=False, **EXACT).fit(X, y).coef_.T
    result = svrg.minimize(loss, np.zeros((8, 3)), (X, y), prox=svrg.prox.group_lasso(0.15))
    assert_solved(result, expected)
    assert (expected == 0).any()
    np.testing.assert_array_equal(result.params == 0, expected == 0)


def test_labelled_groups_of_unequal_features_meet_their_optimality_conditions():
    x, groups = X * np.geomspace(0.3, 3, 8), np.array(list("aabbbccc"))
    prox = svrg.prox.group_lasso([0.05, 0.1, 0.9], groups)
    result = svrg.minimize(plain, np.zeros(8), (x, Y), prox=prox)
    w = np.asarray(result.params)
    grad = x.T @ (x @ w - Y) / ROWS
    assert result.converged
    for label, strength in {"a": 0.05, "b": 0.1}.items():
        part = w[groups == label]
        expected = -strength * part / np.linalg.norm(part)
        np.testing.assert_allclose(grad[groups == label], expected, atol=1e-7)
    assert not w[5:].any()
    assert np.linalg.norm(grad[5:]) < 0.9


def test_a_penalty_of_the_user_s_own():
    prox = svrg.prox.custom(
        lambda p, step: {"w": p["w"] / (1 + 0.3 * step), "b": None},
        lambda p: 0.15 * p["w"] @ p["w"],
        mask=WEIGHTS,
    )
    assert_solved(svrg.minimize(squared, zeros(), (X, Y), prox=prox), newton(squared, X, Y, 0.3))


def test_a_penalty_that_calls_out_of_jax():
    def prox_fn(w, step):
        shrink = lambda w, step: np.asarray(w - np.clip(w, -0.15 * step, 0.15 * step))
        return jax.pure_callback(shrink, jax.ShapeDtypeStruct(w.shape, w.dtype), w, step)

    prox = svrg.prox.custom(prox_fn, lambda w: 0.15 * jnp.abs(w).sum())
    expected = linear_model.Lasso(0.15, fit_intercept=False, **EXACT).fit(X, Y).coef_
    assert_solved(svrg.minimize(plain, np.zeros(8), (X, Y), prox=prox), expected)


def test_on_a_sphere_it_finds_the_top_eigenvector():
    loss, sphere = lambda w, x: -jnp.mean((x @ w) ** 2), optax.projections.projection_l2_sphere
    top = np.linalg.eigh(X.T @ X)[1][:, -1]
    assert_solved(svrg.minimize(loss, np.eye(8)[0], X, prox=sphere), top * np.sign(top[0]), 1e-6)


def test_binary_logistic_regression_on_unscaled_real_data():
    """Its features' sizes span five orders of magnitude, and some are almost collinear."""
    x, y = datasets.load_breast_cancer(return_X_y=True)
    model = classifier(x, y, 0.01, "newton-cholesky")
    result = svrg.minimize(ridged(logistic), zeros(30), (x, y), args=(0.01,))
    assert_solved(result, of(model), atol=1e-4)


@pytest.mark.extra
def test_multinomial_logistic_regression():
    x, y = datasets.load_digits(return_X_y=True)

    def loss(params, batch):
        logits = batch[0] @ params["w"] + params["b"][None]
        entropy = optax.softmax_cross_entropy_with_integer_labels(logits, batch[1])
        return entropy.mean() + 0.05 * jnp.sum(params["w"] ** 2)

    model = classifier(x, y, 0.1, "newton-cg")
    result = svrg.minimize(loss, {"w": np.zeros((64, 10)), "b": np.zeros(10)}, (x, y))
    assert result.converged
    np.testing.assert_allclose(result.params["w"], model.coef_.T, atol=1e-6)
    bias = result.params["b"]
    np.testing.assert_allclose(bias - bias.mean(), model.intercept_, atol=1e-4)


def test_poisson_regression():
    x, y = sample(poisson)
    model = linear_model.PoissonRegressor(alpha=0.01, solver="newton-cholesky", tol=1e-13)
    assert_solved(
        svrg.minimize(ridged(poisson), zeros(), (x, y), args=(0.01,)), of(model.fit(x, y))
    )


def test_a_loss_that_is_straight_at_the_start():
    """Huber's, with every residual far outside its quadratic part."""
    y = Y + 1e4
    loss = lambda p, batch: optax.huber_loss(batch[0] @ p["w"] + p["b"], batch[1]).mean()
    design = np.c_[X, np.ones(ROWS)]
    expected = optimize.root(
        lambda t: (design @ t - Y).clip(-1, 1) @ design, np.zeros(9), tol=1e-12
    ).x
    assert_solved(svrg.minimize(loss, zeros(), (X, y)), expected + 1e4 * np.eye(9)[-1], atol=1e-5)


def test_a_loss_that_is_undefined_outside_its_constraint():
    rng = np.random.default_rng(0)
    x, truth = rng.uniform(0.1, 1, (ROWS, 8)) ** 3, np.r_[5.0, 0, 3, 0, 1, 0, 9, 2]
    y, expected = rng.poisson(x @ truth).astype(float), np.ones(8)
    for _ in range(20_000):  # Expectation-maximisation.
        expected *= x.T @ (y / (x @ expected)) / x.sum(0)
    loss = lambda w, batch: jnp.mean(batch[0] @ w - batch[1] * jnp.log(batch[0] @ w))
    result = svrg.minimize(loss, np.ones(8), (x, y), prox=svrg.prox.nonnegative())
    assert_solved(result, expected, atol=1e-6)


def test_a_loss_that_calls_out_of_jax():
    """It has neither a `vmap` nor a second derivative."""
    outside = lambda f, shape, *xs: jax.pure_callback(
        f, jax.ShapeDtypeStruct(shape, "float32"), *xs
    )
    product = jax.custom_vjp(lambda x, w: outside(np.dot, x.shape[:1], x, w))
    product.defvjp(
        lambda x, w: (product(x, w), x), lambda x, g: (None, outside(np.dot, x.shape[1:], g, x))
    )
    loss = lambda w, batch: jnp.mean((product(batch[0], w) - batch[1]) ** 2)
    data = X.astype("float32"), Y.astype("float32")
    result = svrg.minimize(loss, np.zeros(8, "float32"), data, batch_size=32)
    assert_solved(result, np.linalg.lstsq(X, Y)[0], atol=1e-4)


@pytest.mark.parametrize("rows", [1, 2, 5])
def test_a_handful_of_examples(rows):
    loss = lambda p, batch: jnp.mean((batch - p) ** 2)
    assert_solved(svrg.minimize(loss, 0.0, Y[:rows]), Y[:rows].mean())


def test_any_tree_keeps_its_structure_and_half_precision_is_widened():
    params = [{"a": jnp.zeros((2, 2), jnp.bfloat16), "none": None}, (np.zeros(3), np.zeros(0), 0.0)]
    vector = lambda p: jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(p)])
    result = svrg.minimize(
        lambda p, d: plain(vector(p), (d["x"], d["y"])), params, {"x": X, "y": Y}
    )
    assert jax.tree.structure(result.params) == jax.tree.structure(params)
    assert (result.params[0]["a"].dtype, result.params[1][0].dtype) == ("float32", "float64")
    assert result.converged
    np.testing.assert_allclose(vector(result.params), np.linalg.lstsq(X, Y)[0], atol=1e-4)
