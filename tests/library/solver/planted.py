"""Hard problems whose minimum is known, because the targets are made to fit it.

The residuals are drawn first, and they fix the loss's gradient. Then a penalty and a point are
chosen whose subgradient cancels it. No solver is involved.
"""

from typing import Any, NamedTuple

import numpy as np
import optax
from scipy import special

import svrg_optax as svrg
from tests.library.solver import problems
from tests.library.solver.problems import WEIGHTS, logistic, poisson, squared

MEANS = {squared: lambda z: z, logistic: special.expit, poisson: np.exp}


class Planted(NamedTuple):
    start: Any
    data: tuple[np.ndarray, np.ndarray]
    prox: Any
    objective: Any  # Of a flat vector, in float64.
    minimum: float


def features(rng, rows, columns, hardest):
    """Correlated, uncentred and in unlike units, each by a factor of up to `10**hardest`."""
    spread, offset, unit = 10 ** rng.uniform(0, hardest, 3)
    basis = np.linalg.qr(rng.normal(size=(columns, columns)))[0]
    x = rng.normal(size=(rows, columns)) * np.geomspace(1, 1 / spread, columns) @ basis
    x = x / x.std(0) + offset * rng.normal(size=columns) * (rng.random(columns) < 0.3)
    return x * unit ** rng.uniform(-1, 1, columns)


# Each takes the gradient, typical sizes of the weights and random numbers from 0 to 1. It returns
# the weights, the `prox` that makes them optimal, and its value as a function.
def lasso(grad, sizes, draws):
    strengths = np.abs(grad) * np.where(draws < 0.5, 1, 1.001 + 4 * (draws - 0.5))
    w = -np.sign(grad) * sizes * (draws < 0.5)
    return w, svrg.prox.l1(strengths, mask=WEIGHTS), lambda w: strengths @ np.abs(w)


def elastic_net(grad, sizes, draws):
    w = -np.sign(grad) * sizes * (draws < 0.5)
    strengths = np.abs(grad) * np.where(draws < 0.5, 2 / (1 + np.abs(w)), 3)
    value = lambda w: strengths @ (np.abs(w) + w**2 / 2) / 2
    return w, svrg.prox.elastic_net(strengths, mask=WEIGHTS), value


def box(grad, sizes, draws):
    w = sizes * (draws - 0.5)
    lower, upper = np.where(grad > 0, w, -np.inf), np.where(grad < 0, w, w + 3 * sizes)
    return w, svrg.prox.box(lower, upper, mask=WEIGHTS), lambda w: 0.0


def groups(grad, sizes, draws):
    labels = np.arange(len(grad)) // 3
    norms = lambda v: np.sqrt(np.bincount(labels, v**2))
    is_on = draws[::3] < 0.6
    strengths = norms(grad) * np.where(is_on, 1, 1.5)
    w = -grad * (is_on / norms(grad / sizes))[labels]
    return w, svrg.prox.group_lasso(strengths, labels, mask=WEIGHTS), lambda w: strengths @ norms(w)


def ball(grad, sizes, draws):
    w = -grad / np.linalg.norm(grad / sizes)
    radius = float(np.linalg.norm(w))
    prox = svrg.prox.projection(optax.projections.projection_l2_ball, radius, mask=WEIGHTS)
    return w, prox, lambda w: 0.0


def simplex(grad, sizes, draws):
    w = sizes.min() * draws * (grad < 0.999 * grad.min())
    prox = svrg.prox.projection(optax.projections.projection_simplex, float(w.sum()), mask=WEIGHTS)
    return w, prox, lambda w: 0.0


def nothing(grad, sizes, draws):
    return sizes * (draws - 0.5), None, lambda w: 0.0


PENALTIES = nothing, lasso, elastic_net, box, groups, ball, simplex


def draw(seed, loss, penalty, dtype, rows=120, columns=12, hardest=None):
    rng, rounded = np.random.default_rng(seed), lambda a: a.astype(dtype).astype(float)
    x = features(rng, rows, columns, hardest or (3 if dtype == "float32" else 5))
    residuals, draws = 0.3 * rng.normal(size=rows), rng.random(columns)
    residuals -= residuals.mean()
    if penalty is simplex:  # The gradient is equal, and least, wherever a weight is above 0.
        grad = x.T @ residuals / rows
        x = x * np.where(draws > 0.4, -np.abs(grad).max() / grad, draws)
    x = rounded(x)
    centred = x - x.mean(0)
    if penalty is nothing:
        basis = np.linalg.qr(np.c_[np.ones(rows), centred])[0]
        residuals -= basis @ (basis.T @ residuals)
    sizes = 1 / x.std(0) / np.sqrt(columns)
    w, prox, value = penalty(centred.T @ residuals / rows, sizes, draws)
    best = np.r_[w, 0.3 - x.mean(0) @ w]
    y = rounded(MEANS[loss](centred @ w + 0.3) - residuals)
    objective = lambda theta: problems.value(loss, theta, x, y) + value(theta[:-1])
    start = problems.zeros(columns, dtype)
    if prox is not None and loss is poisson:  # A feasible start, at which `exp` does not overflow.
        start["w"] = np.asarray(prox(start, 1.0)["w"])
        start["b"] = np.asarray(-x.mean(0) @ start["w"], dtype)
    return Planted(start, (x.astype(dtype), y.astype(dtype)), prox, objective, objective(best))
