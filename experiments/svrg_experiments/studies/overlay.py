"""The paper's published curves, and a study's distance from them.

paper-curves.csv was read from the vector figures on the project page of Yin, Xu, Li, Darrell and
Liu, "A Coefficient Makes SVRG Effective". Each value is a curve's mean over an epoch.
"""

import csv
import dataclasses
import functools
from pathlib import Path

import numpy as np

from svrg_experiments.settings import flag
from svrg_experiments.studies import design
from svrg_experiments.studies.design import Study
from svrg_experiments.studies.records import TRACKING, Record, shareable
from svrg_experiments.training.plan import Plan

_EXAMPLES = 50_000  # In CIFAR-10's training set.
# These leave the curves as they are. Data have any name, so they are known by their size.
_HARMLESS = ("seed", "data", "cached", "val_examples", "eval_every", "keep_best", "ema", *TRACKING)


def unlike_the_paper(study: Study, records: list[Record]) -> list[str]:
    """The flags in which any run differs from the study's own settings, which are the paper's."""
    own = {cell[:3]: cell.settings for cell in design.cells(study, {})} if study.paper else {}
    names: set[str] = set()
    for run in records if study.paper else []:
        if run.place not in own:  # The user's own model renames the lines.
            return [flag("model")]
        found = list(run.differences(shareable(own[run.place]), _HARMLESS))
        if not found and run.rows:
            plan = Plan(
                dataclasses.replace(own[run.place], cached=run.settings["cached"]), _EXAMPLES
            )
            ratio = run.rows[0]["gradient_evaluations"] / plan.gradient_evaluations(1)
            found = [] if abs(ratio - 1) < 1e-5 else ["data"]  # A row has six digits.
        names.update(found)
    return sorted(map(flag, names))


def if_like_the_paper(study: Study, records: list[Record]) -> Study:
    """The study, without the paper's curves if these runs cannot be set beside them."""
    if not unlike_the_paper(study, records):
        return study
    question = study.question.removesuffix(", over the paper's curves")
    return dataclasses.replace(study, question=question, paper={})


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
