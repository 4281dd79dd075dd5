"""Draws a comparison. Matplotlib is imported only for this."""

from typing import Any

import numpy as np

from svrg_optax._compare.contenders import BASE
from svrg_optax._compare.verdict import Criterion, Result

_HEADROOM = 2  # An axis reaches this many times the final values' range beyond them.


def draw(results: list[Result], criterion: Criterion) -> Any:
    from matplotlib import pyplot

    figure, grid = pyplot.subplots(2, 2, figsize=(10, 7), layout="constrained")
    by_steps, by_gradients, judged, variance = grid.flat
    loss, has_held_out = Criterion("loss"), bool(results[0].runs[0].points[0].held_out)
    _curves(by_steps, results, loss, "steps")
    _curves(by_gradients, results, loss, "gradients")
    if criterion.metric is None or criterion == loss:
        criterion = Criterion("loss", held_out=has_held_out)
    if criterion == loss:
        _curves(judged, results, loss, "seconds")
    else:
        _curves(judged, results, criterion, "gradients")

    shares = results[0].runs[0].removable
    variance.plot(list(shares), list(shares.values()), marker="o", color="black")
    variance.set(xlabel="steps since a snapshot, halfway through training", ylim=(0, 1.05))
    variance.locator_params(axis="x", integer=True)
    variance.set(ylabel="variance that the best alpha removes")
    figure.legend(handles=by_steps.lines, loc="outside upper center", ncols=4, frameon=False)
    return figure


def _curves(axes: Any, results: list[Result], shown: Criterion, cost: str) -> None:
    """Each contender's mean over the seeds, in a band from the lowest seed to the highest."""
    finals = []
    for index, result in enumerate(results):
        points, shape = result.runs[0].points, result.contender.shape
        x = [getattr(result, cost) * point.epoch / shape.epochs for point in points]
        seeds = np.array([list(map(shown.of, run.points)) for run in result.runs])
        seeds[~np.isfinite(seeds)] = np.nan
        style = {"color": f"C{index}", "linestyle": "--" if shape.method == BASE else "-"}
        label = result.contender.name
        axes.plot(x, seeds.mean(axis=0), label=label, marker="o", markevery=[-1], **style)
        axes.fill_between(
            x, seeds.min(axis=0), seeds.max(axis=0), color=f"C{index}", alpha=0.15, lw=0
        )
        if all(run.points[-1].metrics["loss"] < points[0].metrics["loss"] for run in result.runs):
            finals.append(seeds[:, -1].mean())  # A run that blew up would flatten all the others.
    axes.set(xlabel="per-example gradients" if cost == "gradients" else cost, ylabel=str(shown))
    axes.locator_params(axis="x", nbins=5)
    _zoom(axes, [value for value in finals if np.isfinite(value)])


def _zoom(axes: Any, finals: list[float]) -> None:
    """Lets the curves' beginnings leave the picture, so that their ends can be told apart."""
    if not finals or (low := min(finals)) == (high := max(finals)):
        return
    scale: Any = np.asarray
    unscale: Any = np.asarray
    if 0 < 3 * low < high and axes.dataLim.ymin > 0:
        axes.set_yscale("log")
        scale, unscale = np.log, np.exp
    (low, high), (least, most) = scale([low, high]), scale(axes.dataLim.intervaly)
    reach = _HEADROOM * (high - low)
    bottom, top = max(least, low - reach), min(most, high + reach)
    axes.set_ylim(unscale([bottom - (top - bottom) / 20, top + (top - bottom) / 20]))
