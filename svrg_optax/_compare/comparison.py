"""The result of `compare`: its rows, and their table in a terminal and in a notebook."""

import html
import math
from typing import Any

import numpy as np

from svrg_optax._compare import figure, verdict
from svrg_optax._compare.contenders import BASE
from svrg_optax._compare.verdict import Criterion, Result


class Comparison:
    """What :func:`compare` found. It prints as a table and two lines of verdict.

    Attributes:
        rows: A dict for each contender at its best learning rate, with these keys.

            * `name`, `alpha` (0 for the base optimizer, and None where it is estimated), `window`.
            * `rate`, and `rate_at_edge`: whether it is the lowest or the highest of `rates`.
            * `steps`, `gradients` (per example) and `seconds` (without compiling), for one run.
            * `metrics` and `held_out_metrics`: dicts of final values, as means over the seeds.
              Each has a `"loss"`, which is infinite if a seed diverged. The second may be None.
            * `loss` and `held_out_loss`: those two losses again. `spread`: the first's deviation.
            * `params` and `model_state`: as the first reported seed ended.
    """

    def __init__(self, results: list[Result], criterion: Criterion, missing: list[str]) -> None:
        self._results, self._criterion, self._missing = results, criterion, missing
        self.rows: list[dict[str, Any]] = list(map(_row, results))

    def __repr__(self) -> str:
        table = self._table()
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = ["   ".join(map(str.ljust, row, widths)).rstrip() for row in table]
        return "\n".join([*lines, *self._notes(), "", *self._verdict()])

    def _repr_html_(self) -> str:
        tagged = lambda tag, texts: "".join(f"<{tag}>{html.escape(x)}</{tag}>" for x in texts)
        header, *rows = self._table()
        body = "".join(f"<tr>{tagged('th', row[:1])}{tagged('td', row[1:])}</tr>" for row in rows)
        table = (
            f"<table><thead><tr>{tagged('th', header)}</tr></thead><tbody>{body}</tbody></table>"
        )
        return f"<div>{table}{tagged('p', [*self._notes(), *self._verdict()])}</div>"

    def plot(self) -> Any:
        """Returns a Matplotlib figure of the runs, and of the variance that SVRG could remove."""
        return figure.draw(self._results, self._criterion)

    def _table(self) -> list[list[str]]:
        first = self._results[0].runs[0].points[0]
        columns = [Criterion(name) for name in first.metrics]
        columns += [Criterion(name, held_out=True) for name in first.held_out or ()]
        table = [["", "learning rate", "steps", "gradients", "seconds", *map(str, columns)]]
        for result in self._results:
            rate = f"{result.rate:g}{'*' if result.at_edge else ''}"
            costs = f"{result.steps:,}", f"{result.gradients:,}", f"{result.seconds:,.2f}"
            table.append(
                [result.contender.name, rate, *costs, *(_cell(result, x) for x in columns)]
            )
        return table

    def _notes(self) -> list[str]:
        notes = []
        if any(result.at_edge for result in self._results):
            notes.append(
                "* This learning rate is at the edge of `rates`, so a better one may lie beyond."
            )
        if sum(result.contender.shape.method != BASE for result in self._results) > 1:
            notes.append("The verdicts are about the methods that did best on the tuning seed.")
        if self._missing:
            notes.append(f"Interrupted. These did not finish: {'; '.join(self._missing)}.")
        return notes

    def _verdict(self) -> list[str]:
        better = "higher" if self._criterion.higher_is_better else "lower"
        heading = f"By {self._criterion}, where {better} is better:"
        return [heading, *verdict.lines(self._results, self._criterion)]


def _final(result: Result, column: Criterion) -> tuple[float, float]:
    """The mean and the deviation over the seeds."""
    values = np.array([column.of(run.points[-1]) for run in result.runs])
    if not np.isfinite(values).all():
        return math.inf if column.metric == "loss" else math.nan, math.nan
    return float(values.mean()), float((values - values[0]).std(ddof=len(values) > 1))


def _cell(result: Result, column: Criterion) -> str:
    mean, spread = _final(result, column)
    if math.isinf(mean):
        return "diverged"
    spread = 0 if spread < 1e-6 * abs(mean) else spread  # It is only rounding.
    return f"{mean:.4g} ± {spread:.2g}" if len(result.runs) > 1 else f"{mean:.4g}"


def _row(result: Result) -> dict[str, Any]:
    first, contender = result.runs[0], result.contender
    means = lambda names, held_out: {x: _final(result, Criterion(x, held_out))[0] for x in names}
    metrics = means(first.points[0].metrics, False)
    held_out = means(first.points[0].held_out or (), True)
    params, model_state = first.model or (None, None)
    return {
        "name": contender.name,
        "alpha": contender.alpha,
        "window": contender.window,
        "rate": result.rate,
        "rate_at_edge": result.at_edge,
        "steps": result.steps,
        "gradients": result.gradients,
        "seconds": result.seconds,
        "loss": metrics["loss"],
        "spread": _final(result, Criterion("loss"))[1],
        "held_out_loss": held_out.get("loss"),
        "metrics": metrics,
        "held_out_metrics": held_out or None,
        "params": params,
        "model_state": model_state,
    }
