"""A study's table and figure, from its records alone: the mean and deviation over seeds."""

import itertools
import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from svrg_experiments import console, plots
from svrg_experiments.errors import UsageError
from svrg_experiments.runs.folder import write_whole
from svrg_experiments.settings import WITH_SNAPSHOTS
from svrg_experiments.studies import overlay, speed_up
from svrg_experiments.studies.design import Study, shown
from svrg_experiments.studies.paper import VARIANCES
from svrg_experiments.studies.records import Record

# Runs that differ only in their seed, by panel, x and line.
Groups = dict[tuple[str, float | None, str], list[Record]]

_MOST_COLUMNS = 5  # More would be too small to read across a page.

_NAMES = {
    "train_loss": "training loss",
    "batch_loss": "batch loss",
    "val_top1": "validation top-1",
    "variance_directional": "directional variance",
    "variance_total": "total variance",
    "variance_spectral": "spectral variance",
    "gradient_evaluations": "gradient evaluations (thousands)",
}


def write(study: Study, records: list[Record], out: Path) -> None:
    write_whole(out / "table.md", markdown(study, records))
    if flags := overlay.unlike_the_paper(study, records):
        console.note(
            "The paper's curves are left out, since these runs differ from the paper's in "
            f"{', '.join(flags)}."
        )
    study = overlay.if_like_the_paper(study, records)
    header, *rows = _table(study, _groups(study, records))
    console.table(header, rows, labels=header.index("line") + 1)
    console.say(f"{what_ran(records)}.")
    draw(study, records, out / "figure.png")


def what_ran(records: list[Record]) -> str:
    names = lambda key: ", ".join(dict.fromkeys(str(run.settings.get(key)) for run in records))
    count = records[0].settings.get("train_examples")
    subset = f"up to {count:,} examples of " if isinstance(count, int) else ""
    return f"Trained {names('model')} on {subset}{names('data')}"


def draw(study: Study, records: list[Record], path: Path) -> None:
    study, groups = overlay.if_like_the_paper(study, records), _groups(study, records)
    fewest, seeds = min(map(len, groups.values())), max(map(len, groups.values()))
    count = seeds if fewest == seeds else f"{fewest} to {seeds}"
    spread = "one seed" if seeds == 1 else f"mean and deviation of {count} seeds"
    if seeds > 1 and study.tracked_seed is not None:
        spread += "; gradient variance from one seed"
    title = f"{study.question}. {what_ran(records)} ({spread})"
    if study.speed_up:
        plots.draw(path, title, [by_budget(records)], columns=1)
        return
    flattering = _flattering(study, records)
    metrics = list(study.metrics)
    if not study.paper:  # The accuracy is drawn in its place.
        metrics = list(dict.fromkeys("val_top1" if x in flattering else x for x in metrics))
    views = [(metric, "epoch") for metric in metrics]
    if study.cost:
        views = views[:1] + [(metric, study.cost) for metric in metrics]
    titles = dict.fromkeys(panel for panel, _, _ in groups)
    panels = [_panel(study, groups, title, *view) for title in titles for view in views]
    panels = [panel for panel in panels if panel.curves]
    columns = _columns(len(panels), len(views))
    if study.paper and metrics[0] in flattering:
        panels = [*_line_by_line(study, panels[0]), *panels[1:]]
        columns = 3
    plots.draw(path, title, panels, columns)


def _flattering(study: Study, records: list[Record]) -> set[str]:
    """The metrics whose curves over training must not set the lines side by side.

    In mid-run, an epoch's mean batch loss flatters a method whose snapshot has seen those batches.
    """
    if study.x or not any(run.settings.get("method") in WITH_SNAPSHOTS for run in records):
        return set()
    if any(run.settings.get("train_loss") == "batches" for run in records):
        return {"batch_loss", "train_loss"}
    return {"batch_loss"}


def _line_by_line(study: Study, panel: plots.Panel) -> list[plots.Panel]:
    """A panel for each line, in which it is compared with the paper's curve alone."""
    panels = []
    for line in filter(panel.curves.__contains__, study.lines):
        pair = {k: curve for k, curve in panel.curves.items() if k in (line, f"{line}, the paper")}
        panels.append(panel._replace(title=line, curves=pair))
    return panels


def _columns(panels: int, views: int) -> int:
    """Four or five panels make two rows. Else a contest's views share a row, if they are few."""
    if panels in (4, 5):
        return math.ceil(panels / 2)
    return views if 1 < views <= _MOST_COLUMNS else min(3, panels)


def markdown(study: Study, records: list[Record]) -> str:
    return as_markdown(_table(overlay.if_like_the_paper(study, records), _groups(study, records)))


def as_markdown(table: list[list[str]]) -> str:
    header, *rows = table
    return "".join(f"| {' | '.join(row)} |\n" for row in [header, ["---"] * len(header), *rows])


def _groups(study: Study, records: list[Record]) -> Groups:
    groups: Groups = {}
    for run in records:
        if not run.tuning:
            groups.setdefault(run.place, []).append(run)
    groups = {place: _comparable(runs) for place, runs in groups.items()}
    finished = [run for runs in groups.values() for run in runs if not run.diverged]
    if any((run.x is None) != (study.x is None) for run in records) or any(
        not _expected(study, run) <= {key for row in run.rows for key in row} for run in finished
    ):
        raise UsageError("These records are from another study. Name the one that made them")
    return groups


def _comparable(runs: list[Record]) -> list[Record]:
    """Of a line's runs, those that one mean may cover: at its latest rate, and furthest along."""
    runs = [
        run for run in runs if run.settings["learning_rate"] == runs[-1].settings["learning_rate"]
    ]
    longest = max(len(run.rows) for run in runs)
    return [run for run in runs if not run.is_unfinished or len(run.rows) == longest]


def _expected(study: Study, run: Record) -> set[str]:
    """A study may track on one seed only, and a line may opt out of tracking."""
    if study.tracked_seed not in (None, run.settings.get("seed")):
        return set(study.metrics[:1])
    if study.lines.get(run.line, {}).get("track_variance") is False:
        return set(study.metrics) - set(VARIANCES)
    return set(study.metrics)


def _name(study: Study, key: str) -> str:
    if key == "train_loss" and study.base.get("train_loss") == "excess":
        return "excess over the minimum"
    return _NAMES.get(key, key.replace("_", " "))


def _measuring(runs: list[Record], metric: str) -> list[Record]:
    """Some runs may not have tracked the metric."""
    return [run for run in runs if run.diverged or metric in run.rows[-1]]


def _spread(values: Any) -> tuple[Any, Any]:
    """The mean and the sample deviation over axis 0. One seed has no deviation."""
    offsets = np.subtract(values, values[0])  # Equal values then give exactly 0.
    return np.mean(values, axis=0), np.std(offsets, axis=0, ddof=1) if len(values) > 1 else None


def _final(runs: list[Record], metric: str) -> tuple[Any, Any]:
    return _spread([run.final(metric) for run in runs])


def _finals(x: list[Any], groups: Iterable[list[Record]], metric: str) -> plots.Curve:
    """A curve through each group's final value."""
    means, deviations = zip(*(_final(runs, metric) for runs in groups), strict=True)
    return plots.Curve(x, means, None if None in deviations else deviations)


def _table(study: Study, groups: Groups) -> list[list[str]]:
    def entry(runs: list[Record], metric: str) -> str:
        if not (runs := _measuring(runs, metric)):
            return ""
        if diverged := sum(run.diverged for run in runs):
            return f"{diverged} of {len(runs)} diverged"
        if study.floor and max(run.final(metric) for run in runs) < study.floor:
            return f"below {study.floor:g}"
        mean, deviation = _final(runs, metric)
        return f"{mean:#.4g}" + ("" if deviation is None else f" ± {deviation:.2g}")

    def row(panel: str, x: float | None, line: str, runs: list[Record]) -> dict[str, str]:
        cells = {"panel": panel} if any(panel for panel, _, _ in groups) else {}
        cells |= {_name(study, study.x[0]): f"{x:g}"} if study.x else {}
        stopped = [len(run.rows) for run in runs if run.is_unfinished]
        cells |= {"line": f"{shown(line)}, after epoch {stopped[0]}" if stopped else shown(line)}
        if len(set(map(len, groups.values()))) > 1:
            cells["seeds"] = str(len(runs))
        if study.tune:
            cells["learning rate"] = f"{runs[0].settings['learning_rate']:g}"
        if study.speed_up:
            cells["epochs"] = str(runs[0].settings["epochs"])
            gain = gains.get((panel, line))
            cells["speed-up in gradients"] = gain.text(gain.gradients) if gain else ""
        for key in ("gradient_evaluations", "seconds") if study.cost else ():
            spent = np.median([run.final(key) for run in runs])
            cells[key.replace("_", " ")] = "" if np.isnan(spent) else f"{spent:,.0f}"
        if study.paper:
            return cells | against_the_paper(runs)
        return cells | {f"final {_name(study, key)}": entry(runs, key) for key in study.metrics}

    def against_the_paper(runs: list[Record]) -> dict[str, str]:
        first = study.metrics[0]
        theirs = overlay.published(study, runs[0], first)
        cells = {f"final {_name(study, first)}": entry(runs, first)}
        cells["the paper's"] = f"{theirs[-1]:.3f}" if theirs else ""
        for key in study.metrics:
            title = "mean gap" if key == first else f"{_name(study, key)} / the paper's"
            measured = _measuring(runs, key)
            cells[title] = overlay.gap(study, measured, key) if measured else ""
        return cells

    gains = speed_up.of([r for runs in groups.values() for r in runs]) if study.speed_up else {}
    rows = [row(*place, runs) for place, runs in groups.items()]
    return [list(rows[0]), *(list(cells.values()) for cells in rows)]


def _panel(study: Study, groups: Groups, title: str, metric: str, axis: str) -> plots.Panel:
    curves = {}
    for index, line in enumerate(dict.fromkeys(line for _, _, line in groups)):
        own: Any = {x: runs for (p, x, name), runs in groups.items() if (p, name) == (title, line)}
        own = {x: runs for x, all_runs in own.items() if (runs := _measuring(all_runs, metric))}
        if not own:
            continue
        if study.x:
            curve = _finals(list(own), own.values(), metric)
        else:
            curve = _over_training(study, own[None], metric, axis)
        curves[shown(line)] = curve._replace(color=f"C{index}", dashed=line.endswith(" epochs"))
        if study.paper and (theirs := overlay.published(study, own[None][0], metric)):
            epochs = range(1, len(theirs) + 1)
            curves[f"{line}, the paper"] = plots.Curve(epochs, theirs, None, f"C{index}", True, "")
    swept = [x for _, x, _ in groups if x is not None]
    x_label = _name(study, study.x[0] if study.x else axis)
    log_x = bool(swept) and max(swept) > 10 * min(swept)
    log_y = False if metric in ("val_top1", "optimal_coefficient", "correlation") else None
    return plots.Panel(title, x_label, _name(study, metric), curves, log_x, log_y)


def by_budget(records: list[Record], title: str = "") -> plots.Panel:
    """Final losses against cost: a curve through a first line's lengths, and others' points."""
    curves, cost = {}, "gradient_evaluations"
    spent = lambda runs: runs[0].final(cost) / 1000
    for index, (panel, (lengths, rivals)) in enumerate(speed_up.contests(records).items()):
        lines = {lengths[0][0].line: lengths} | {line: [runs] for line, runs in rivals.items()}
        for marker, (line, groups) in zip(itertools.cycle("oDs^v"), lines.items()):
            groups = sorted(
                (runs for runs in groups if np.isfinite(speed_up.loss(runs))), key=spent
            )
            if groups:
                curve = _finals(list(map(spent, groups)), groups, "train_loss")
                label = ", ".join(filter(None, [panel, shown(line)]))
                curves[label] = curve._replace(color=f"C{index}", marker=marker)
    return plots.Panel(title, _NAMES[cost], "final training loss", curves)


def _over_training(study: Study, runs: list[Record], metric: str, axis: str) -> plots.Curve:
    """Tracked metrics have points within epochs. A curve ends where any seed diverged."""

    def points(rows: list[Any]) -> list[Any]:
        tracked = [point for row in rows for point in row.get("tracked", []) if metric in point]
        return (not study.paper and tracked) or [row for row in rows if metric in row]

    series = [points(run.rows) for run in runs]
    length = min(map(len, series))
    x, y = ([[point[key] for point in seed[:length]] for seed in series] for key in (axis, metric))
    unit = 1000 if axis == "gradient_evaluations" else 1
    return plots.Curve(np.median(x, axis=0) / unit, *_spread(np.maximum(y, study.floor or -np.inf)))
