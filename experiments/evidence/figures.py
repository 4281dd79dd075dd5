"""The pages' figures. A curve is the mean over seeds, and its band the sample deviation."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from evidence.groups import PRECISION, Group, load, variance_runs
from svrg_experiments.plots import Curve, Panel

Figure = tuple[str, list[Panel], int]  # The title, the panels and the number of columns.

_COLORS = {
    line: f"C{index}"
    for lines in (
        "baseline svrg alpha adaptive early optimal constant rare sampled",
        "logistic mlp2 mlp4",
    )
    for index, line in enumerate(lines.split())
}
_AXES = {
    "epoch": ("epoch", 1),
    "gradient_evaluations": ("gradient evaluations (thousands)", 1000),
    "seconds": ("seconds", 1),
}


def _band(x: np.ndarray, y: np.ndarray, color: str, dashed: bool) -> Curve:
    deviation = y.std(axis=0, ddof=1).tolist() if len(y) > 1 else None
    return Curve(x.tolist(), y.mean(axis=0).tolist(), deviation, color, dashed)


def _curves(groups: list[Group], key: str, axis: str = "epoch") -> dict[str, Curve]:
    """A baseline with more epochs than the shortest contender is dashed."""
    tracked, curves = key not in groups[0].runs[0].curves, {}
    shades = iter(("C0", "C9", "navy", "black"))
    for group in groups:
        longer = group.settings.epochs > min(g.settings.epochs for g in groups)
        x, y = np.median(group.curves(axis, tracked), axis=0), group.curves(key, tracked)
        label = group.label + f", {group.settings.epochs} epochs" * longer
        color = _COLORS[group.line]
        if longer and group.line == "baseline":
            color = next(shades)
        y = np.maximum(y, PRECISION) if key == "train_loss" else y
        curves[label] = _band(x / _AXES[axis][1], y, color, longer)
    return curves


def _loss(
    title: str, groups: list[Group], axis: str = "epoch", name: str = "training loss"
) -> Panel:
    return Panel(title, _AXES[axis][0], name, _curves(groups, "train_loss", axis))


def _variances(title: str, groups: list[Group]) -> list[Panel]:
    groups = [group for group in groups if group.settings.track_variance]
    panels = [
        Panel(title, "epoch", f"{name} variance", _curves(groups, f"variance_{name}"))
        for name in ("directional", "total", "spectral")
    ]
    return [*panels, _loss(title, groups)]


def variance(folder: Path) -> Figure:
    panels = [p for title, runs in variance_runs(folder).items() for p in _variances(title, runs)]
    return "Gradient variance and loss under SGD, by model and number of images", panels, 4


def depth(folder: Path) -> Figure:
    runs = load(folder, "depth")
    runs["SGD, constant rate, mid-epoch only"] = [
        replace(load(folder, "no-decay")["mlp4"][0], line="mlp4")
    ]
    curves = {title: _curves(groups, "optimal_coefficient") for title, groups in runs.items()}
    panels = [Panel(k, "epoch", "optimal coefficient", v, log_y=False) for k, v in curves.items()]
    return "The optimal coefficient at the start, middle and end of each epoch", panels, 2


def optimal(folder: Path) -> Figure:
    runs = load(folder, "optimal")
    panels = [_loss(title, groups) for title, groups in runs.items()]
    return "mlp4 on 1,280 images", [*panels, _variances("SGD", runs["SGD"])[1]], 3


def _by_cost(title: str, runs: dict[str, list[Group]]) -> Figure:
    return title, [_loss(k, groups, axis) for k, groups in runs.items() for axis in _AXES], 3


def methods(folder: Path) -> Figure:
    return _by_cost("mlp4 on 10,000 images", load(folder, "methods"))


def convnext(folder: Path) -> Figure:
    return _by_cost("convnext_femto on 5,000 images", load(folder, "convnext"))


def convex(folder: Path) -> Figure:
    panels = [
        _loss(title, groups, "gradient_evaluations", "above the minimum")
        for title, groups in load(folder, "convex").items()
    ]
    return "Logistic regression with an L2 penalty", panels, 3


def search(folder: Path) -> Figure:
    panels = [
        _loss(title, groups, "seconds" if name == "pipeline" else "gradient_evaluations")
        for name in ("cheaper", "constant-rate", "noisy-labels", "pipeline")
        for title, groups in load(folder, name).items()
    ]
    return "mlp2 on 5,000 images under AdamW", panels, 2


def summary(folder: Path) -> Figure:
    pick = lambda groups: [g for g in groups if g.line in ("baseline", "svrg", "alpha")]
    mlp, small = (
        pick(load(folder, "methods")["AdamW"]),
        pick(load(folder, "convex")["penalty 0.01"]),
    )
    panels = [
        _loss("mlp4 under AdamW, by epoch", mlp),
        _loss("The same, by cost", mlp, "gradient_evaluations"),
        _loss("A convex problem, by cost", small, "gradient_evaluations", "above the minimum"),
    ]
    return "10,000 JPEG-compressed CIFAR-10 images, three seeds", panels, 3


FIGURES = (variance, depth, optimal, methods, convnext, convex, search, summary)
