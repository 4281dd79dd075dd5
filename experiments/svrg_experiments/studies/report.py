"""A study's records, table and figure, with the mean and deviation over seeds."""

import dataclasses
import json
from pathlib import Path
from typing import Any

import numpy as np

from svrg_experiments import console, plots
from svrg_experiments.studies.design import Cell, Study
from svrg_experiments.studies.runner import Outcome
from svrg_experiments.training.folder import write_whole

Results = dict[Cell, list[Outcome]]

_NAMES = {
    "train_loss": "training loss",
    "val_top1": "validation top-1",
    "variance_directional": "directional variance",
    "variance_total": "total variance",
    "variance_spectral": "spectral variance",
}


def write(study: Study, results: Results, seeds: tuple[int, ...], out: Path) -> None:
    records = (
        {
            "panel": cell.panel,
            "x": cell.x,
            "line": cell.line,
            "settings": dataclasses.asdict(dataclasses.replace(cell.settings, seed=seed)),
            **outcome._asdict(),
        }
        for cell, outcomes in results.items()
        for seed, outcome in zip(seeds, outcomes, strict=True)
    )
    write_whole(out / "records.jsonl", "".join(json.dumps(record) + "\n" for record in records))

    header, rows = _table(study, results)
    lines = [header, ["---"] * len(header), *rows]
    write_whole(out / "table.md", "".join(f"| {' | '.join(line)} |\n" for line in lines))
    console.table(header, rows, labels=len(header) - len(study.metrics))

    panels = [_panel(study, results, p, metric) for p in study.panels for metric in study.metrics]
    columns = len(study.metrics) if len(study.metrics) > 1 else min(3, len(panels))
    title = f"{study.question} (mean and deviation of {len(seeds)} seed(s))"
    plots.draw(out / "figure.png", title, panels, columns)


def _name(key: str) -> str:
    return _NAMES.get(key, key.replace("_", " "))


def _spread(values: Any) -> tuple[Any, Any]:
    """The mean and the sample deviation over axis 0. One seed has no deviation."""
    return np.mean(values, axis=0), np.std(values, axis=0, ddof=1) if len(values) > 1 else None


def _final(outcomes: list[Outcome], metric: str) -> tuple[Any, Any]:
    return _spread([np.nan if o.diverged else o.rows[-1][metric] for o in outcomes])


def _table(study: Study, results: Results) -> tuple[list[str], list[list[str]]]:
    def entry(outcomes: list[Outcome], metric: str) -> str:
        if diverged := sum(outcome.diverged for outcome in outcomes):
            return f"{diverged} of {len(outcomes)} diverged"
        mean, deviation = _final(outcomes, metric)
        return f"{mean:#.4g}" + ("" if deviation is None else f" ± {deviation:.2g}")

    has_panels = any(study.panels)
    header = ["panel"] * has_panels + ([_name(study.x[0])] if study.x else []) + ["line"]
    rows = [
        [cell.panel] * has_panels
        + ([f"{cell.x:g}"] if study.x else [])
        + [cell.line, *(entry(outcomes, metric) for metric in study.metrics)]
        for cell, outcomes in results.items()
    ]
    return header + [f"final {_name(metric)}" for metric in study.metrics], rows


def _panel(study: Study, results: Results, panel: str, metric: str) -> plots.Panel:
    curves = {}
    for line in study.lines:
        group = [outcomes for c, outcomes in results.items() if (c.panel, c.line) == (panel, line)]
        if study.x:
            means, deviations = zip(*(_final(outcomes, metric) for outcomes in group), strict=True)
            curves[line] = plots.Curve(
                study.x[1], means, None if None in deviations else deviations
            )
        else:
            curves[line] = _over_epochs(group[0], metric)
    if not study.x:
        return plots.Panel(panel, "epoch", _name(metric), curves)
    setting, values = study.x
    return plots.Panel(panel, _name(setting), _name(metric), curves, max(values) > 10 * min(values))


def _over_epochs(outcomes: list[Outcome], metric: str) -> plots.Curve:
    """Tracked metrics have points within epochs. A curve ends where any seed diverged."""

    def points(rows: list[Any]) -> list[Any]:
        tracked = [point for row in rows for point in row.get("tracked", []) if metric in point]
        return tracked or rows

    series = [points(outcome.rows) for outcome in outcomes]
    length = min(map(len, series))
    values = [[point[metric] for point in seed[:length]] for seed in series]
    return plots.Curve([point["epoch"] for point in series[0][:length]], *_spread(values))
