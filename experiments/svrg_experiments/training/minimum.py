"""The exact minimum of logistic regression with an L2 penalty, for `--train-loss excess`."""

import functools
from typing import Any

import numpy as np
from scipy import optimize, special

from svrg_experiments import data
from svrg_experiments.errors import UsageError


@functools.lru_cache(maxsize=1)
class Problem:
    """The objective that SGD with weight decay minimises, in NumPy's float64."""

    def __init__(self, dataset: data.Dataset, penalty: float) -> None:
        (whole,) = data.eval_batches(dataset, "train", len(dataset.train))
        pixels = whole["image"].reshape(len(dataset.train), -1).astype(float)
        self._inputs = np.c_[pixels, np.ones(len(pixels))]
        self._targets = np.eye(len(dataset.class_names))[whole["label"]]
        self._penalty = penalty * np.r_[np.ones(pixels.shape[1]), 0][:, None]  # Not on the bias.
        start = np.zeros(self._inputs.shape[1] * self._targets.shape[1])
        options = {"maxiter": 10_000, "maxcor": 50, "ftol": 0, "gtol": 1e-10}
        best = optimize.minimize(self._at, start, jac=True, method="L-BFGS-B", options=options)
        if (slope := np.abs(best.jac).max()) > 1e-7:
            raise UsageError(
                f"L-BFGS stopped short of the minimum, at a slope of {slope:.1e}. "
                "Raise --weight-decay, or drop --train-loss excess"
            )
        self._minimum = float(best.fun)

    def excess(self, params: Any) -> float:
        weights = np.vstack([params["head"]["kernel"], params["head"]["bias"]]).astype(float)
        return self._at(weights.ravel())[0] - self._minimum

    def _at(self, flat: np.ndarray) -> tuple[float, np.ndarray]:
        weights = flat.reshape(self._inputs.shape[1], -1)
        scores = special.log_softmax(self._inputs @ weights, axis=1)
        value = -(scores * self._targets).sum(1).mean() + (self._penalty * weights**2).sum() / 2
        slope = self._inputs.T @ (np.exp(scores) - self._targets) / len(scores)
        return float(value), (slope + self._penalty * weights).ravel()
