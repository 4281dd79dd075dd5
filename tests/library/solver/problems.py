"""Generalised linear models, each as a JAX loss and as NumPy for Newton's method."""

import jax.numpy as jnp
import numpy as np
from scipy import special
from sklearn import linear_model

ROWS, COLUMNS = 603, 8  # No batch size or device count divides the rows.
WEIGHTS = {"w": True, "b": False}


def predict(params, x):
    return x @ params["w"] + params["b"]


def squared(params, batch):
    return jnp.mean((predict(params, batch[0]) - batch[1]) ** 2) / 2


def logistic(params, batch):
    z = predict(params, batch[0])
    return jnp.mean(jnp.logaddexp(0.0, z) - batch[1] * z)


def poisson(params, batch):
    z = predict(params, batch[0])
    return jnp.mean(jnp.exp(z) - batch[1] * z)


def ridged(loss):
    return lambda params, batch, l2: loss(params, batch) + l2 / 2 * params["w"] @ params["w"]


# An example's loss and its two derivatives in the prediction, and a draw of its target.
FAMILIES = {
    squared: (
        lambda z, y: ((z - y) ** 2 / 2, z - y, np.ones_like(z)),
        lambda rng, z: rng.normal(z),
    ),
    logistic: (
        lambda z, y: (np.logaddexp(0, z) - y * z, (p := special.expit(z)) - y, p * (1 - p)),
        lambda rng, z: rng.binomial(1, special.expit(z)),
    ),
    poisson: (
        lambda z, y: (np.exp(z) - y * z, np.exp(z) - y, np.exp(z)),
        lambda rng, z: rng.poisson(np.exp(z)),
    ),
}


def sample(loss, seed=0, rows=ROWS):
    """Correlated features, of which the last three do not matter."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(rows, COLUMNS)) + 0.7 * rng.normal(size=(rows, 1))
    truth = np.r_[0.6, -0.5, 0.4, -0.3, 0.2, 0, 0, 0]
    return x, FAMILIES[loss][1](rng, x @ truth + 0.3).astype(float)


def zeros(columns=COLUMNS, dtype=float):
    return {"w": np.zeros(columns, dtype), "b": np.zeros((), dtype)}


def flat(params):
    return np.r_[np.asarray(params["w"], float), float(params["b"])]


def value(loss, theta, x, y):
    return FAMILIES[loss][0](x.astype(float) @ theta[:-1] + theta[-1], y)[0].mean()


def newton(loss, x, y, l2=0.0, weights=None):
    """The minimiser, with the intercept last. It is found in standardised coordinates."""
    mean, deviation = x.mean(0, float), x.std(0, float)
    design = np.c_[(x - mean) / deviation, np.ones(len(x))]
    weights = np.full(len(x), 1 / len(x)) if weights is None else weights / weights.sum()
    ridge, theta = np.r_[l2 / deviation**2, 0], np.zeros(design.shape[1])
    for _ in range(60):
        _, first, second = FAMILIES[loss][0](design @ theta, y)
        hessian = design.T @ (design * (weights * second)[:, None]) + np.diag(ridge)
        step = np.linalg.solve(hessian, design.T @ (weights * first) + ridge * theta)
        theta -= step / max(1, np.abs(design @ step).max() / 5) if loss is poisson else step
    return np.r_[theta[:-1] / deviation, theta[-1] - theta[:-1] / deviation @ mean]


def classifier(x, y, l2, solver):
    """scikit-learn's logistic regression, for the mean loss plus `l2 / 2 * |w|^2`."""
    model, alpha = linear_model.LogisticRegression(solver=solver, tol=1e-12), l2 * len(y)
    strength = {"alpha": alpha} if "alpha" in model.get_params() else {"C": 1 / alpha}
    return model.set_params(**strength).fit(x, y)


def assert_solved(result, expected, atol=1e-7):
    assert result.converged, result.message
    found = flat(result.params) if isinstance(result.params, dict) else result.params
    np.testing.assert_allclose(found, expected, atol=atol, rtol=0)


def assert_is_true(result, excess, dtype):
    """For a smooth problem with a minimum, which the result misses by the share `excess`."""
    assert result.reason in ("converged", "stalled"), result.message
    assert "kink" not in result.message
    if result.converged:
        assert excess < (1e-10 if dtype == "float64" else 2e-5), result.message
