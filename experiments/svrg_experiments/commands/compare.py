"""`svrg-optax compare`: a study with one seed and no tuning, whose lines come from its flags."""

import dataclasses
from pathlib import Path
from typing import Any

from svrg_experiments import console, plots, presets
from svrg_experiments.commands import findings, flags, runtime
from svrg_experiments.errors import UsageError
from svrg_experiments.machines import processes
from svrg_experiments.machines.hosts import ALONE, Hosts, join
from svrg_experiments.machines.resources import DEFAULT, Resources
from svrg_experiments.runs import folder
from svrg_experiments.settings import MethodName, Settings
from svrg_experiments.studies import records, runner
from svrg_experiments.studies.design import Cell, Study, relabelled
from svrg_experiments.studies.records import Record
from svrg_experiments.training.methods import METHODS
from svrg_experiments.training.stopwatch import Stopwatch

_LOSS_NAMES = {"whole": "training loss", "batches": "batch loss", "excess": "excess"}


@dataclasses.dataclass(frozen=True)
class Options:
    """Trains one model from one initialisation with several methods, and compares them."""

    out: Path | None = None
    """The folder for each method's run, records.jsonl and loss.png. None means a folder in runs/
    that is named for these settings."""
    methods: tuple[MethodName, ...] = ("baseline", "svrg", "alpha", "adaptive")
    """The methods to compare."""
    equal_cost: bool = False
    """Also train the base optimizer for as many gradients as each method takes."""
    also_window: int | None = None
    """Also train α-SVRG with a --window of this many batches."""
    preset: str | None = None
    """The settings of one of the paper's runs, as in `train`."""
    hosts: Hosts = ALONE
    resources: Resources = DEFAULT


def main(args: list[str]) -> None:
    options, overrides = flags.parse("compare", Options, args)
    if "method" in overrides or not options.methods:
        raise UsageError("Name the methods to compare with --methods")
    join(options.hosts)
    shared = presets.configure(options.preset, overrides)
    default = f"compare-{shared.model.rpartition(':')[2]}-{runner.digest(shared)}"
    out = options.out or Path("runs") / default
    kept = processes.found_by_first(lambda: records.kept_by(out))
    folders = _folders(options, kept | overrides)
    runtime.start()
    stopwatch = Stopwatch()
    outcomes: dict[str, runner.Outcome] = {}

    def train(settings: Settings) -> runner.Outcome:
        name, label = folders.get(settings), _label(settings)
        if name is None:
            name, label = f"baseline-{settings.epochs}", relabelled(label, settings.epochs)
        if label not in outcomes:
            outcomes[label] = runner.attempt(settings, out / name, label, 3, options.resources)
        return outcomes[label]

    # Stored runs go first, so that a folder with other settings is refused before it gains a run.
    begun = processes.found_by_first(
        lambda: [x for x in folders.values() if folder.has_work(out / x)]
    )
    for settings in (settings for settings, name in folders.items() if name in begun):
        train(settings)
    study = Study(
        "",
        lines={},
        seeds=(shared.seed,),
        cost="gradient_evaluations",
        equal_budgets=options.equal_cost,
    )
    cells = [Cell("", None, _label(settings), settings) for settings in folders]
    runs = runner.run(study, cells, lambda settings, _: train(settings))
    processes.on_first(lambda: records.add(out, runs))

    loss = _LOSS_NAMES[shared.train_loss]
    header = ["method", loss, "validation accuracy", "gradient evaluations", "seconds"]
    console.table(header, [[run.line, *_final(run)] for run in runs])
    console.note(f"Compiling took another {stopwatch.compiling:.1f} seconds in all.")
    name = records.last_name(shared.data)
    title = f"{shared.model} on {name if plots.fonts_for(name) is not None else 'your data'}"
    panels = _panels({run.line: outcomes[run.line].rows for run in runs}, shared.train_loss)
    processes.on_first(lambda: plots.draw(out / "loss.png", title, panels, columns=2))
    console.say(f"The records and loss.png are in {out}, with a folder for each method's run")
    if summary := findings.summary(runs, loss):
        console.say(f"\n{summary}")


def _folders(options: Options, overrides: dict[str, Any]) -> dict[Settings, str]:
    """The runs that the flags name, each with its folder. A study begins with its baseline."""
    configure = lambda **more: presets.configure(options.preset, overrides | more).resolved()
    methods = ("baseline", *options.methods) if options.equal_cost else options.methods
    folders: dict[Settings, str] = {configure(method=method): method for method in methods}
    if (window := options.also_window) is not None:
        folders.setdefault(configure(method="alpha", window=window), f"alpha-window-{window}")
    return folders


def _panels(lines: dict[str, list[folder.Row]], train_loss: str) -> list[plots.Panel]:
    """Those of variance and of the optimal coefficient are there if they were tracked."""
    first = ("train_loss", _LOSS_NAMES[train_loss])
    if train_loss == "batches":  # In mid-run it flatters SVRG.
        first = ("val_top1", "validation accuracy")
    views = [
        ("epoch", *first),
        ("gradient_evaluations", *first),
        ("epoch", "val_loss", "validation loss"),
        ("gradient_evaluations", "val_loss", "validation loss"),
        ("epoch", "variance_total", "total gradient variance"),
        ("epoch", "optimal_coefficient", "optimal coefficient"),
    ]
    panels = []
    for x, y, name in views:
        curves = {line: _curve(rows, x, y) for line, rows in lines.items()}
        if y == first[0] or any(curve.x for curve in curves.values()):
            x_label = x if x == "epoch" else "gradient evaluations (thousands)"
            log_y = False if y in ("optimal_coefficient", "val_top1") else None
            panels.append(plots.Panel("", x_label, name, curves, log_y=log_y))
    return panels


def _curve(rows: list[folder.Row], x: str, y: str) -> plots.Curve:
    points = [point for row in rows for point in row.get("tracked", []) if y in point]
    points, unit = points or [row for row in rows if y in row], 1 if x == "epoch" else 1000
    return plots.Curve([point[x] / unit for point in points], [point[y] for point in points])


def _label(settings: Settings) -> str:
    base = {"adamw": "AdamW", "nadamw": "NAdamW", "muon": "Muon", "sgd": "SGD"}[settings.optimizer]
    if settings.method == "baseline":
        return base
    method = METHODS[settings.method]
    label = f"{method.label} + {base}"
    windowed = settings.window and (method.snapshots or method.visits > 1)
    return f"{label}, window {settings.window}" if windowed else label


def _final(run: Record) -> list[str]:
    if run.diverged:
        return ["diverged", "", "", ""]
    row = run.rows[-1]
    return [
        f"{row['train_loss']:#.3g}",
        f"{row['val_top1']:.1%}",
        f"{row['gradient_evaluations']:,}",
        f"{row['seconds']:.1f}",
    ]
