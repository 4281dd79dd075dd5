"""`svrg-optax compare`."""

import dataclasses
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

from svrg_experiments import console, plots, presets
from svrg_experiments.commands import findings, flags, runtime
from svrg_experiments.errors import UsageError
from svrg_experiments.machines import processes
from svrg_experiments.machines.hosts import ALONE, Hosts, join
from svrg_experiments.machines.resources import DEFAULT, Resources
from svrg_experiments.runs import folder, run
from svrg_experiments.settings import MethodName, Settings
from svrg_experiments.studies import records, runner
from svrg_experiments.training.methods import METHODS
from svrg_experiments.training.plan import Plan
from svrg_experiments.training.stopwatch import Stopwatch

Configure = Callable[[dict[str, Any]], Settings]

_LOSS_NAMES = {"whole": "training loss", "batches": "batch loss", "excess": "excess"}


@dataclasses.dataclass(frozen=True)
class Options:
    """Trains one model from one initialisation with several methods, and compares them."""

    out: Path | None = None
    """Gets a folder for each method, and loss.png. None is a folder in runs/ for these settings."""
    methods: tuple[MethodName, ...] = ("baseline", "svrg", "alpha", "adaptive")
    """The methods to compare."""
    equal_cost: bool = False
    """Also train the base optimizer for as many gradients as the costliest method takes."""
    also_window: int | None = None
    """Also train α-SVRG with a --window of this many batches."""
    preset: str | None = None
    """A row of the paper's tables, as in `train`."""
    hosts: Hosts = ALONE
    resources: Resources = DEFAULT


def main(args: list[str]) -> None:
    options, overrides = flags.parse("compare", Options, args)
    if "method" in overrides or not options.methods:
        raise UsageError("Name the methods to compare with --methods")
    join(options.hosts)
    configure = lambda more: presets.configure(options.preset, overrides | more)
    shared = configure({})
    default = f"compare-{shared.model.rpartition(':')[2]}-{runner.digest(shared)}"
    out = options.out or Path("runs") / default
    runs: dict[str, Settings]
    runs = {method: configure({"method": method}).resolved() for method in options.methods}
    if (window := options.also_window) is not None:
        windowed = configure({"method": "alpha", "window": window}).resolved()
        if windowed not in runs.values():
            runs[f"alpha-window-{window}"] = windowed
    runtime.start()
    stopwatch = Stopwatch()
    attempt = functools.partial(runner.attempt, lines=3, resources=options.resources)
    # Stored runs go first, so that a folder with other settings is refused before it gains a run.
    begun = processes.found_by_first(lambda: [x for x in runs if folder.has_work(out / x)])
    done = {x: attempt(runs[x], out / x, _label(runs[x])) for x in dict.fromkeys([*begun, *runs])}
    outcomes = {_label(settings): done[name] for name, settings in runs.items()}
    if options.equal_cost and (longer := _longer_baseline(configure, [*runs.values()])):
        label = f"{_label(longer)}, {longer.epochs} epochs"
        outcomes[label] = attempt(longer, out / f"baseline-{longer.epochs}", label)

    loss = _LOSS_NAMES[shared.train_loss]
    header = ["method", loss, "validation accuracy", "gradient evaluations", "seconds"]
    console.table(header, [[label, *_final(outcome)] for label, outcome in outcomes.items()])
    console.note(f"Compiling took another {stopwatch.compiling:.1f} seconds in all.")
    panels = _panels(outcomes, loss)
    name = records.last_name(shared.data)
    title = f"{shared.model} on {name if plots.fonts_for(name) is not None else 'your data'}"
    processes.on_first(lambda: plots.draw(out / "loss.png", title, panels, columns=2))
    console.say(f"The records and loss.png are in {out}")
    finals = {label: rows[-1] for label, (rows, diverged) in outcomes.items() if not diverged}
    if summary := findings.summary(finals, loss):
        console.say(f"\n{summary}")


def _longer_baseline(configure: Configure, runs: list[Settings]) -> Settings | None:
    plans = [Plan(settings, len(run.load_data(settings).train)) for settings in runs]
    budget = max(plan.gradient_evaluations(plan.settings.epochs) for plan in plans)
    baseline = configure({"method": "baseline"}).resolved()
    epochs = round(budget / (plans[0].steps * baseline.batch_size))
    return baseline.lasting(epochs) if epochs > baseline.epochs else None


def _panels(outcomes: dict[str, runner.Outcome], loss: str) -> list[plots.Panel]:
    """Those of variance and of the optimal coefficient are there if they were tracked."""
    views = [
        ("epoch", "train_loss", loss),
        ("gradient_evaluations", "train_loss", loss),
        ("epoch", "val_loss", "validation loss"),
        ("gradient_evaluations", "val_loss", "validation loss"),
        ("epoch", "variance_total", "total gradient variance"),
        ("epoch", "optimal_coefficient", "optimal coefficient"),
    ]
    panels = []
    for x, y, name in views:
        curves = {label: _curve(outcome.rows, x, y) for label, outcome in outcomes.items()}
        if y == "train_loss" or any(curve.x for curve in curves.values()):
            x_label = x if x == "epoch" else "gradient evaluations (thousands)"
            log_y = False if y == "optimal_coefficient" else None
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


def _final(outcome: runner.Outcome) -> list[str]:
    if outcome.diverged:
        return ["diverged", "", "", ""]
    row = outcome.rows[-1]
    return [
        f"{row['train_loss']:#.3g}",
        f"{row['val_top1']:.1%}",
        f"{row['gradient_evaluations']:,}",
        f"{row['seconds']:.1f}",
    ]
