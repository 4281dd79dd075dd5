"""`svrg-optax compare`."""

import dataclasses
from pathlib import Path

from svrg_experiments import console, plots, presets
from svrg_experiments.commands import flags, runtime
from svrg_experiments.errors import UsageError
from svrg_experiments.settings import MethodName, Settings
from svrg_experiments.studies import runner
from svrg_experiments.training.methods import METHODS


@dataclasses.dataclass(frozen=True)
class Options:
    """Trains one model from one initialisation with several methods, and compares them."""

    out: Path | None = None
    """Gets a folder for each method, and loss.png. None is a folder in runs/ for these settings."""
    methods: tuple[MethodName, ...] = ("baseline", "svrg", "alpha", "adaptive")
    """The methods to compare."""
    preset: str | None = None
    """A row of the paper's tables, as in `train`."""


def main(args: list[str]) -> None:
    options, overrides = flags.parse("compare", Options, args)
    if "method" in overrides or not options.methods:
        raise UsageError("Name the methods to compare with --methods")
    runs = [presets.configure(options.preset, overrides | {"method": m}) for m in options.methods]
    runs = [settings.resolved() for settings in runs]
    shared = presets.configure(options.preset, overrides)
    out = options.out or Path("runs") / f"compare-{shared.model}-{runner.digest(shared)}"
    runtime.start()
    outcomes = {_label(s): runner.attempt(s, out / s.method, _label(s), lines=3) for s in runs}

    loss = {"whole": "training loss", "batches": "batch loss", "excess": "excess"}[
        shared.train_loss
    ]
    header = ["method", loss, "validation accuracy", "gradient evaluations", "seconds"]
    console.table(header, [[label, *_final(outcome)] for label, outcome in outcomes.items()])
    panels = [
        plots.Panel(
            "",
            name,
            loss,
            {
                label: plots.Curve([r[key] / unit for r in rows], [r["train_loss"] for r in rows])
                for label, (rows, _) in outcomes.items()
            },
        )
        for key, name, unit in (
            ("epoch", "epoch", 1),
            ("gradient_evaluations", "gradient evaluations (thousands)", 1000),
        )
    ]
    title = f"{shared.model} on {Path(shared.data).name or shared.data}"
    plots.draw(out / "loss.png", title, panels, columns=2)
    console.say(f"The records and loss.png are in {out}")


def _label(settings: Settings) -> str:
    base = {"adamw": "AdamW", "sgd": "SGD"}[settings.optimizer]
    method = METHODS[settings.method]
    return f"{method.label} + {base}" if method.corrects else base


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
