"""The budget that one contender needs, with a full schedule, to end at another's training loss."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from svrg_experiments.studies.design import relabelled
from svrg_experiments.studies.records import Record

Runs = list[Record]  # They differ only in their seed.

_FACTOR, _MOST_STEPS = 1.25, 4


class Needed(NamedTuple):
    epochs: float
    bound: str = ""  # "over" or "under" where no two lengths enclose the loss.


class Contest(NamedTuple):
    lengths: list[Runs]  # Of the first line, starting with its own.
    rivals: dict[str, Runs]


class SpeedUp(NamedTuple):
    """What the first line needs for a rival's loss, over what that rival took."""

    gradients: float
    epochs: float
    bound: str

    def text(self, ratio: float) -> str:
        return f"{self.bound} {ratio:.2f}".strip()


def loss(runs: Runs) -> float:
    mean = float(np.mean([run.final("train_loss") for run in runs]))
    return math.inf if math.isnan(mean) else mean


def enclose(first: Runs, rivals: list[Runs], run_for: Callable[[int], Runs]) -> None:
    """Lengthens and shortens `first` by a quarter at a time, until it passes every rival."""
    targets = list(filter(math.isfinite, map(loss, rivals)))
    if not targets or math.isinf(loss(first)):
        return
    for sign, target in ((1, min(targets)), (-1, max(targets))):
        epochs, reached = first[0].settings["epochs"], loss(first)
        for _ in range(_MOST_STEPS):
            epochs += sign * max(1, abs(round(epochs * _FACTOR**sign) - epochs))
            if sign * (reached - target) <= 0 or math.isinf(reached) or epochs < 1:
                break
            reached = loss(run_for(epochs))


def needed(lengths: list[Runs], target: float) -> Needed:
    """The fewest epochs that reach `target`, on straight lines between logarithms."""
    points = sorted((runs[0].settings["epochs"], loss(runs)) for runs in lengths)
    points = [(epochs, max(value, math.ulp(0))) for epochs, value in points if value < math.inf]
    if points[0][1] <= target:
        return Needed(points[0][0], "under" if points[0][1] < target else "")
    for (short, high), (long, low) in itertools.pairwise(points):
        if low <= target:
            share = math.log(high / target) / math.log(high / low)
            return Needed(short * (long / short) ** share)
    return Needed(points[-1][0], "over")


def contests(records: list[Record]) -> dict[str, Contest]:
    """The reported runs of each panel."""
    result: dict[str, Contest] = {}
    reported = (run for run in records if not run.tuning)
    for (panel, line), group in itertools.groupby(reported, lambda run: (run.panel, run.line)):
        runs, (lengths, rivals) = list(group), result.setdefault(panel, Contest([], {}))
        if not lengths or line == relabelled(lengths[0][0].line, runs[0].settings["epochs"]):
            lengths.append(runs)
        else:
            rivals[line] = runs
    return result


def of(records: list[Record]) -> dict[tuple[str, str], SpeedUp]:
    """By panel and line. There is none where the line diverged, or the first did."""
    return {
        (panel, line): _measure(lengths, runs)
        for panel, (lengths, rivals) in contests(records).items()
        for line, runs in rivals.items()
        if math.isfinite(loss(lengths[0]) + loss(runs))
    }


def _measure(lengths: list[Runs], rival: Runs) -> SpeedUp:
    first, (epochs, bound) = lengths[0], needed(lengths, loss(rival))
    own, theirs = (run.final("gradient_evaluations") for run in (first[0], rival[0]))
    gradients = own * epochs / first[0].settings["epochs"]
    return SpeedUp(gradients / theirs, epochs / rival[0].settings["epochs"], bound)
