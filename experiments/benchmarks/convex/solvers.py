"""Each solver as a function from iterations to a solution, or None if it cannot apply."""

import dataclasses
import functools
import importlib.util
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import optax
import scipy.linalg
import scipy.optimize
from jax.experimental import sparse
from sklearn import linear_model
from threadpoolctl import ThreadpoolController

import svrg_optax as svrg
from benchmarks.convex.problems import Problem

Fit = Callable[[int], Any]
_TAKES_ALPHA = "alpha" in linear_model.LogisticRegression().get_params()  # From version 1.10.
_MANY = 5000  # Examples or parameters.


def minimize(problem: Problem, **options: Any) -> svrg.Solution:
    start, prox = problem.start(), None
    if problem.l1:
        prox = svrg.prox.l1(np.r_[np.full(len(start) - 1, problem.l1), 0])
    elif problem.kind == "nonnegative":
        prox = svrg.prox.nonnegative()
    return svrg.minimize(problem.loss, start, (problem.x, problem.y), prox=prox, **options)


def ours(problem: Problem) -> Fit:
    return lambda epochs: minimize(problem, max_epochs=epochs).params


def scikit(solver: str, problem: Problem) -> Fit | None:
    """`solver` is one of scikit-learn's for generalised linear models."""
    if problem.kind == "squared" or (problem.l1 and solver not in ("saga", "liblinear")):
        return None
    if solver == "saga" and not (problem.l1 or problem.l2):
        return None
    # LIBLINEAR penalises the intercept, and less so if its column is large.
    extra = {"intercept_scaling": 100} if solver == "liblinear" else {}

    # NumPy and SciPy each bring a pool of threads, and L-BFGS is faster without them.
    @ThreadpoolController().wrap(limits=1 if solver == "lbfgs" else None, user_api="blas")
    def fit(iterations: int) -> np.ndarray:
        options = {"solver": solver, "max_iter": iterations, "tol": 1e-15}
        if problem.kind == "nonnegative":
            model = linear_model.Ridge(0.0, positive=True, fit_intercept=False, **options)
            return model.fit(problem.x, problem.y).coef_
        if problem.kind == "poisson":
            model = linear_model.PoissonRegressor(alpha=0.0, **options)
        else:
            alpha, share = len(problem.y) * (problem.l1 + problem.l2), float(problem.l1 > 0)
            strength = {"alpha": alpha} if _TAKES_ALPHA else {"C": 1 / alpha}
            model = linear_model.LogisticRegression(
                l1_ratio=share, random_state=0, **strength, **options, **extra
            )
        model.fit(problem.x, problem.y)
        return _joined(model.coef_.T, model.intercept_)

    return fit


def liblinear(problem: Problem) -> Fit | None:
    is_suited = problem.kind == "logistic" and (problem.is_sparse or len(problem.y) < _MANY)
    return scikit("liblinear", problem) if is_suited else None


def coordinate_descent(problem: Problem) -> Fit | None:
    """scikit-learn's lasso, on the Gram matrix if that is the smaller."""
    if problem.kind != "squared":
        return None
    options = {"tol": 1e-15, "precompute": problem.x.shape[0] > problem.x.shape[1]}
    return _fitter(lambda count: linear_model.Lasso(problem.l1, max_iter=count, **options), problem)


def skglm(problem: Problem) -> Fit | None:
    """Working sets, with Anderson's acceleration for the lasso and proximal Newton otherwise."""
    if not problem.l1 or not importlib.util.find_spec("skglm"):
        return None
    from skglm import Lasso, SparseLogisticRegression

    model = Lasso if problem.kind == "squared" else SparseLogisticRegression
    by_columns = problem.x.tocsc() if problem.is_sparse else np.asfortranarray(problem.x)
    problem = dataclasses.replace(problem, x=by_columns)  # Its own layout, at no charge.
    return _fitter(lambda count: model(alpha=problem.l1, max_iter=count, tol=1e-12), problem)


def glum(problem: Problem) -> Fit | None:
    """Iteratively reweighted least squares, which holds a matrix of the parameters."""
    families = {"logistic": "binomial", "poisson": "poisson", "squared": "normal"}
    if problem.kind not in families or problem.is_sparse or not importlib.util.find_spec("glum"):
        return None
    from glum import GeneralizedLinearRegressor

    options = {"alpha": problem.l1 + problem.l2, "l1_ratio": float(problem.l1 > 0)}
    options |= {"family": families[problem.kind], "gradient_tol": 1e-12}  # type: ignore[dict-item]
    return _fitter(lambda count: GeneralizedLinearRegressor(max_iter=count, **options), problem)


def newton_cg(problem: Problem) -> Fit | None:
    """Where there are many parameters for the examples."""
    is_suited = problem.kind == "multinomial" or problem.is_sparse
    return scikit("newton-cg", problem) if is_suited else None


def newton(problem: Problem) -> Fit | None:
    """scikit-learn's, by Cholesky's method. Or SciPy's `nnls` on the Gram matrix."""
    if problem.kind != "nonnegative":
        return scikit("newton-cholesky", problem) if problem.start().size < _MANY else None

    def fit(_: int) -> np.ndarray:
        root = scipy.linalg.cholesky(problem.x.T @ problem.x + 1e-12 * np.eye(problem.x.shape[1]))
        target = scipy.linalg.solve_triangular(root, problem.y @ problem.x, trans="T")
        return scipy.optimize.nnls(root, target)[0]

    return fit


def optax_lbfgs(problem: Problem) -> Fit | None:
    if problem.l1 or problem.kind == "nonnegative":
        return None
    tx = optax.lbfgs(memory_size=30)
    x = sparse.BCOO.from_scipy_sparse(problem.x) if problem.is_sparse else problem.x

    @jax.jit
    def run(theta: jax.Array, data: Any, iterations: jax.Array) -> jax.Array:
        loss = lambda theta: problem.loss(theta, data)

        def step(_: Any, carry: Any) -> Any:
            theta, state = carry
            value, grad = optax.value_and_grad_from_state(loss)(theta, state=state)
            updates, state = tx.update(grad, state, theta, value=value, grad=grad, value_fn=loss)
            return optax.apply_updates(theta, updates), state

        return jax.lax.fori_loop(0, iterations, step, (theta, tx.init(theta)))[0]

    return lambda iterations: run(problem.start(), (x, problem.y), iterations)


def cyanure(problem: Problem) -> Fit | None:
    """With the solver that it picks itself, and no time spent on duality gaps."""
    if problem.kind not in ("logistic", "multinomial") or not importlib.util.find_spec("cyanure"):
        return None
    from cyanure.estimators import Classifier

    def fit(iterations: int) -> np.ndarray:
        model = Classifier(
            loss="logistic" if problem.kind == "logistic" else "multiclass-logistic",
            penalty="l1" if problem.l1 else "l2",
            lambda_1=problem.l1 + problem.l2,
            max_iter=iterations,
            duality_gap_interval=iterations,
            tol=1e-15,
            verbose=False,
            safe=False,
        ).fit(problem.x, 2 * problem.y - 1 if problem.kind == "logistic" else problem.y)
        return _joined(model.coef_, model.intercept_)

    return fit


def nemos(problem: Problem, **settings: Any) -> Fit | None:
    """Its SVRG, on the large dense problems: it compiles for longer than the others take."""
    is_large = len(problem.y) >= _MANY and not problem.is_sparse
    if problem.kind == "nonnegative" or not is_large or not importlib.util.find_spec("nemos"):
        return None
    from nemos import glm

    def fit(iterations: int) -> np.ndarray:
        options: dict[str, Any] = {
            "solver_name": "ProxSVRG" if problem.l1 else "SVRG",
            "solver_kwargs": {"maxiter": iterations, "tol": 1e-15, **settings},
        }
        if strength := problem.l1 + problem.l2:
            options.update(
                regularizer="Lasso" if problem.l1 else "Ridge", regularizer_strength=strength
            )
        if problem.kind == "multinomial":
            model = glm.ClassifierGLM(n_classes=problem.start().shape[1], **options)
        else:
            model = glm.GLM("Poisson" if problem.kind == "poisson" else "Bernoulli", **options)
        model.fit(problem.x, problem.y)
        return _joined(model.coef_, model.intercept_)

    return fit


def tune_nemos(problem: Problem) -> dict[str, Any] | None:
    """Doubles or halves its step and batch while that lowers the objective after 12 epochs."""
    if nemos(problem) is None:
        return None

    @functools.cache
    def value(batch: int, power: int) -> float:
        fit: Any = nemos(problem, batch_size=batch, stepsize=2.0**power)
        try:
            return np.nan_to_num(problem.objective(fit(12)), nan=np.inf)
        except ValueError:  # It diverged.
            return np.inf

    # From about the inverse of an example's squared norm, which is too small.
    here = (32, round(-np.log2(np.mean(problem.x**2) * problem.x.shape[1])) - 2)
    while True:
        batch, power = here
        near = [(batch, power + 1), (batch, power - 1), (batch * 2, power + 1), (batch * 2, power)]
        near += [(batch // 2, power), (batch // 2, power - 1)] if batch > 1 else []
        here = next((point for point in near if value(*point) < value(*here)), here)
        if here == (batch, power):
            return {"batch_size": batch, "stepsize": 2.0**power}


def _fitter(make: Callable[[int], Any], problem: Problem) -> Fit:
    def fit(iterations: int) -> np.ndarray:
        model = make(iterations).fit(problem.x, problem.y)
        return _joined(model.coef_, model.intercept_)

    return fit


def _joined(weights: Any, intercept: Any) -> np.ndarray:
    return np.r_[np.ravel(weights), np.ravel(intercept)]


RIVALS: dict[str, Callable[[Problem], Fit | None]] = {
    "SAGA": functools.partial(scikit, "saga"),
    "L-BFGS": functools.partial(scikit, "lbfgs"),
    "optax.lbfgs": optax_lbfgs,
    "Cyanure": cyanure,
    "Newton": newton,
    "Newton-CG": newton_cg,
    "LIBLINEAR": liblinear,
    "coordinate descent": coordinate_descent,
    "skglm": skglm,
    "glum": glum,
}
