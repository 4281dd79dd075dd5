"""Logistic regression with an L2 penalty, scored by its distance from the exact minimum."""

import functools
import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import optimize, special

from evidence.claims import mlp, using
from evidence.lab import Lab
from svrg_experiments import console, data
from svrg_experiments.settings import Settings
from svrg_experiments.studies.runner import Outcome
from svrg_experiments.training.evaluation import evaluate
from svrg_experiments.training.run import load_data
from svrg_experiments.training.trainer import Trainer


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
            raise ValueError(f"L-BFGS stopped short of the minimum, at a slope of {slope:.1e}")
        self.minimum = float(best.fun)

    def gap(self, params: Any) -> float:
        weights = np.vstack([params["head"]["kernel"], params["head"]["bias"]]).astype(float)
        return self._at(weights.ravel())[0] - self.minimum

    def _at(self, flat: np.ndarray) -> tuple[float, np.ndarray]:
        weights = flat.reshape(self._inputs.shape[1], -1)
        scores = special.log_softmax(self._inputs @ weights, axis=1)
        value = -(scores * self._targets).sum(1).mean() + (self._penalty * weights**2).sum() / 2
        slope = self._inputs.T @ (np.exp(scores) - self._targets) / len(scores)
        return float(value), (slope + self._penalty * weights).ravel()


_problem = functools.lru_cache(maxsize=1)(
    lambda settings: Problem(load_data(settings), settings.weight_decay)
)


def solve(settings: Settings) -> Outcome:
    """Trains in memory. Each row's `train_loss` is the objective's excess over its minimum."""
    trainer = Trainer(settings, load_data(settings))
    problem = _problem(Settings(weight_decay=settings.weight_decay, **settings.data_options()))
    state, seconds = trainer.initial_state(), 0.0
    rows: list[dict[str, Any]] = []
    for number in range(1, settings.epochs + 1):
        state, result = trainer.epoch(state, number - 1)
        if not math.isfinite(gap := problem.gap(state.params)):
            return Outcome(rows, diverged=True)
        seconds += result.seconds
        val = evaluate(trainer.programs.network, state, trainer.dataset, "val", 1000)
        row = {"epoch": number, "train_loss": gap, "val_top1": val.top1, "seconds": seconds}
        rows.append(row | {"gradient_evaluations": trainer.plan.gradient_evaluations(number)})
    console.note(f"{settings.method}, rate {settings.learning_rate:g}: {gap:.2g} from the minimum")
    return Outcome(rows, diverged=False)


def convex(lab: Lab) -> None:
    """The batch size divides the data, so that the snapshot's gradient leaves no example out."""
    lab.train = solve
    small = replace(mlp(lab, "logistic", "SGD", epochs=30), image_size=8, batch_size=100)
    for penalty in (1e-1, 1e-2, 1e-3):
        panel, cosine = f"penalty {penalty:g}", replace(small, weight_decay=penalty)
        constant = replace(cosine, rate_schedule="constant")
        lab.run_tuned(panel, "baseline", replace(cosine, epochs=60))
        lab.run_tuned(panel, "constant", replace(constant, epochs=60))
        lab.run_tuned(panel, "svrg", using("svrg", constant))
        lab.run_tuned(panel, "alpha", using("alpha", cosine))
        lab.run_tuned(panel, "adaptive", using("adaptive", constant))
