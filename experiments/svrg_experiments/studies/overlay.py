"""The paper's published curves, and a study's distance from them.

paper-curves.csv was read from the vector figures on the project page of Yin, Xu, Li, Darrell and
Liu, "A Coefficient Makes SVRG Effective". Each value is a curve's mean over an epoch.
"""

import csv
import functools
from pathlib import Path

import numpy as np

from svrg_experiments.studies.design import Study
from svrg_experiments.studies.records import Record


@functools.cache
def _curves() -> dict[tuple[str, str], list[float]]:
    curves: dict[tuple[str, str], list[float]] = {}
    for row in csv.DictReader(
        Path(__file__).with_name("paper-curves.csv").read_text().splitlines()
    ):
        curves.setdefault((row["quantity"], row["line"]), []).append(float(row["value"]))
    return curves


def published(study: Study, run: Record, metric: str) -> list[float] | None:
    """The paper's values for the epochs that `run` has, if it drew this line."""
    if metric == "optimal_coefficient":
        metric += "_" + run.settings["optimizer"]
    curve = _curves().get((metric, study.paper.get(run.line, "")))
    return curve and curve[: len(run.rows)]


def gap(study: Study, runs: list[Record], metric: str) -> str:
    """The mean over epochs of the seeds' mean's distance: a ratio for variances."""
    theirs = published(study, runs[0], metric)
    if not theirs or any(run.diverged for run in runs):
        return ""
    rows = [run.rows[: len(theirs)] for run in runs]
    ours = np.mean([[row.get(metric, np.nan) for row in seed] for seed in rows], axis=0)
    if metric.startswith("variance"):
        return f"{np.exp(np.nanmean(np.log(ours / theirs))):.2f}x"
    return f"{np.nanmean(np.abs(ours - theirs)):.3f}"
