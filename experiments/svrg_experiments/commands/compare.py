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
from svrg_experiments.studies import runner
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
    out, configure = _place(options, overrides)
    runs: dict[str, Settings]
    runs = {method: configure({"method": method}).resolved() for method in options.methods}
    if (window := options.also_window) is not None:
        windowed = configure({"method": "alpha", "window": window}).resolved()
        if windowed not in runs.values():
            runs[f"alpha-window-{window}"] = windowed
    shared = configure({})
    runtime.start()
    stopwatch = Stopwatch()
    attempt = functools.partial(runner.attempt, lines=3, resources=options.resources)
    outcomes = {_label(s): attempt(s, out / name, _label(s)) for name, s in runs.items()}
    if options.equal_cost and (longer := _longer_baseline(configure, [*runs.values()])):
        label = f"{_label(longer)}, {longer.epochs} epochs"
        outcomes[label] = attempt(longer, out / f"baseline-{longer.epochs}", label)

    loss = _LOSS_NAMES[shared.train_loss]
    header = ["method", loss, "validation accuracy", "gradient evaluations", "seconds"]
    console.table(header, [[label, *_final(outcome)] for label, outcome in outcomes.items()])
    console.note(f"Compiling took another {stopwatch.compiling:.1f} seconds in all.")
    panels = [
        plots.Panel(
            "",
            name,
            loss,
            {label: _curve(outcome, key, unit) for label, outcome in outcomes.items()},
        )
        for key, name, unit in (
            ("epoch", "epoch", 1),
            ("gradient_evaluations", "gradient evaluations (thousands)", 1000),
        )
    ]
    name = Path(shared.data).name or shared.data
    title = f"{shared.model} on {name if plots.fonts_for(name) is not None else 'your data'}"
    processes.on_first(lambda: plots.draw(out / "loss.png", title, panels, columns=2))
    console.say(f"The records and loss.png are in {out}")
    finals = {label: rows[-1] for label, (rows, diverged) in outcomes.items() if not diverged}
    if summary := findings.summary(finals, loss):
        console.say(f"\n{summary}")


def _place(options: Options, overrides: dict[str, Any]) -> tuple[Path, Configure]:
    """The comparison's folder, and the function that makes settings with that folder's presets."""

    def place(first: bool) -> tuple[Path, Configure]:
        configure = lambda more: presets.configure(options.preset, overrides | more, first=first)
        name = f"compare-{configure({}).model.rpartition(':')[2]}-{runner.digest(configure({}))}"
        return options.out or Path("runs") / name, configure

    out, configure = place(folder.earlier_ways(place(True)[0], "*/").first_presets)
    kept = {k: v for k, v in folder.earlier_ways(out, "*/").settings.items() if k not in overrides}
    return out, lambda more: configure(kept | more)


def _longer_baseline(configure: Configure, runs: list[Settings]) -> Settings | None:
    plans = [Plan(settings, len(run.load_data(settings).train)) for settings in runs]
    budget = max(plan.gradient_evaluations(plan.settings.epochs) for plan in plans)
    baseline = configure({"method": "baseline"}).resolved()
    epochs = round(budget / (plans[0].steps * baseline.batch_size))
    return baseline.lasting(epochs) if epochs > baseline.epochs else None


def _curve(outcome: runner.Outcome, key: str, unit: int) -> plots.Curve:
    rows = [row for row in outcome.rows if "train_loss" in row]
    return plots.Curve([row[key] / unit for row in rows], [row["train_loss"] for row in rows])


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
