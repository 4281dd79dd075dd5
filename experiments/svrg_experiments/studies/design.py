"""What a study is, and how it expands into runs."""

import dataclasses
import functools
import itertools
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

from svrg_experiments import models, presets
from svrg_experiments.errors import UsageError
from svrg_experiments.settings import Settings, flag
from svrg_experiments.studies.records import last_name

# Maps each label to the settings that it changes. The key "preset" picks what they change.
Axis = Mapping[str, Mapping[str, Any]]

# Records store these labels, which would puzzle a reader.
_SHOWN = {
    "table": "adaptive_saga",
    "4-bit table": "4-bit adaptive_saga",
    "replay": "repeated batches",
}

_QUICK = {
    "data": "digits",
    "model": "mlp2",
    "image_size": None,
    "augment": False,
    "train_examples": 256,
    "val_examples": 64,
    "batch_size": 64,
    "epochs": 2,
    "track_every": None,
    "init_from": None,
}


@dataclasses.dataclass(frozen=True)
class Study:
    """A grid of `panels` x `x` x `lines`, run for each seed.

    Attributes:
        question: One line for the list of studies, and the figure's title. It names no model or
            data, which flags may replace: a title takes those from the records.
        lines: The contenders: a figure's curves and a table's rows.
        panels: Repeats the comparison, for example for each model.
        x: Values of one setting to sweep. The figure then shows final values against it. Without
            it, the figure shows curves over epochs.
        base: Settings of every run. The user's flags win over these, and the axes over both.
        metrics: Keys of `metrics.jsonl`.
        scale_rate: Scale the learning rate in proportion to a swept batch size.
        seeds: Each cell runs once for each.
        tune: Search for the best rate of `each` line, or for that of the `first`, which all then
            take. The search starts from the rate in the settings.
        tuning_seed: The seed of that search.
        cost: The key of `metrics.jsonl` to draw the curves against, beside epochs.
        equal_budgets: Also run the first line, a baseline, for as many epochs as each other line
            costs, with its own full schedule.
        speed_up: Also run the first line for more or fewer epochs, each time with a full schedule,
            and report the budget that it needs for each other line's loss, over that line's own.
        only_in: The one panel of a line that is not in all.
        floor: Report values below this as just that.
        paper: Maps a line to its name among the paper's curves, which are then drawn beside it.
        tracked_seed: The one seed that tracks variance and the coefficient. None is all.
        quick: Fields of this study to replace at the quick scale.
    """

    question: str
    lines: Axis
    panels: Axis = dataclasses.field(default_factory=lambda: {"": {}})
    x: tuple[str, tuple[float, ...]] | None = None
    base: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    metrics: tuple[str, ...] = ("train_loss", "val_top1")
    scale_rate: bool = False
    seeds: tuple[int, ...] = (0, 1, 2)
    tune: Literal["each", "first"] | None = None
    tuning_seed: int = 0
    cost: Literal["gradient_evaluations", "seconds"] | None = None
    equal_budgets: bool = False
    speed_up: bool = False
    only_in: Mapping[str, str] = dataclasses.field(default_factory=dict)
    floor: float | None = None
    paper: Mapping[str, str] = dataclasses.field(default_factory=dict)
    tracked_seed: int | None = None
    quick: Mapping[str, Any] = dataclasses.field(default_factory=dict)


class Cell(NamedTuple):
    panel: str
    x: float | None
    line: str
    settings: Settings

    @property
    def name(self) -> str:
        at = f"at {self.x:g}" if self.x else ""
        return " ".join(filter(None, [self.panel, shown(self.line), at]))


def relabelled(line: str, epochs: int) -> str:
    """The label of a line that runs for another number of epochs."""
    return f"{line}, {epochs} epochs"


def shown(line: str) -> str:
    """A line's name in tables and figures."""
    label, comma, length = line.partition(",")
    return _SHOWN.get(label, label) + comma + length


def each(setting: str, *values: str) -> Axis:
    return {value: {setting: value} for value in values}


def scaled_down(study: Study) -> Study:
    """Seconds of work on digits. It shows that the study runs, and nothing about the method."""
    first = dict(itertools.islice(study.panels.items(), 1))
    x = study.x and (study.x[0], study.x[1][:2])
    changes: dict[str, Any] = {
        "panels": first,
        "x": x,
        "base": {**study.base, **_QUICK},
        "tune": None,
        "paper": {},
    }
    return dataclasses.replace(study, **changes | dict(study.quick))


def narrowed(study: Study, labels: tuple[str, ...]) -> Study:
    """Keeps the named panels, lines and x values. An axis with none named stays whole.

    A first line that sets the others' rate, or measures their speed-up, also stays.
    """
    values = {f"{value:g}": value for value in study.x[1]} if study.x else {}
    known = [shown(label) for label in [*study.panels, *study.lines, *values] if label]
    if unknown := [label for label in labels if shown(label) not in known]:
        raise UsageError(f"--only has no {unknown[0]!r}. Choose from: {', '.join(known)}")
    chosen = set(map(shown, labels))
    keep = lambda axis: {k: v for k, v in axis.items() if shown(k) in chosen} or axis
    x = study.x and (study.x[0], tuple(keep(values).values()))
    first = dict(itertools.islice(study.lines.items(), study.tune == "first" or study.speed_up))
    return dataclasses.replace(
        study, panels=keep(study.panels), lines=first | keep(study.lines), x=x
    )


def cells(study: Study, overrides: Mapping[str, Any]) -> list[Cell]:
    varied = {"seed", *(study.x[:1] if study.x else ()), *_varied_by_presets(study.panels)}
    varied.update(*study.panels.values(), *study.lines.values())
    if models.is_own(own := overrides.get("model", "")):
        varied.discard("model")
        study = dataclasses.replace(
            study, panels=_with_model(study.panels, own), lines=_with_model(study.lines, own)
        )
    if clash := sorted(varied & set(overrides)):
        raise UsageError(
            f"This study varies {flag(clash[0])} itself. Narrow it with --only or --seeds"
        )
    result = []
    for panel, x, line in itertools.product(
        study.panels, study.x[1] if study.x else [None], study.lines
    ):
        if study.only_in.get(line, panel) != panel:
            continue
        changes = {**study.base, **overrides, **study.panels[panel], **study.lines[line]}
        configure = functools.partial(presets.configure, changes.pop("preset", None))
        settings = configure(changes).resolved()
        swept: dict[str, Any] = {study.x[0]: x} if study.x else {}
        swept["mix_group"] = configure(changes | swept).mix_group  # It may follow the batch.
        if study.scale_rate:
            swept["learning_rate"] = (
                settings.learning_rate * swept["batch_size"] / settings.batch_size
            )
        result.append(
            Cell(
                _as_run(panel, study.panels[panel], settings),
                x,
                line,
                _canonical(dataclasses.replace(settings, **swept), "alpha0" in swept),
            )
        )
    return result


def _as_run(panel: str, changes: Mapping[str, Any], settings: Settings) -> str:
    """A panel that is named for its preset's model or data takes the name of their replacement."""
    row = presets.PRESETS.get(changes.get("preset", ""))
    names = {row.model: settings.model, row.data: last_name(settings.data)} if row else {}
    return names.get(panel, panel)


def _varied_by_presets(axis: Axis) -> set[str]:
    """Which of the model and the data differ between the axis's presets."""
    rows = [presets.PRESETS[changes["preset"]] for changes in axis.values() if "preset" in changes]
    return {name for name in ("model", "data") if len({getattr(row, name) for row in rows}) > 1}


def _with_model(axis: Axis, model: str) -> Axis:
    """The user's own model takes the place of those that an axis compares."""
    if "model" in _varied_by_presets(axis):  # Their recipes still differ.
        return {f"{model}, preset {changes['preset']}": changes for changes in axis.values()}
    return {model: {}} if any("model" in changes for changes in axis.values()) else axis


def _canonical(settings: Settings, swept_alpha: bool) -> Settings:
    """Resets what a method ignores, so that a sweep over those trains it once."""
    if settings.method == "svrg" and swept_alpha:
        return dataclasses.replace(settings, alpha0=Settings.alpha0)
    if settings.method != "baseline" or settings.track_coefficient:
        return settings
    snapshots = ("snapshot_interval", "snapshot_batches", "snapshot_draws", "cached", "window")
    defaults = {name: getattr(Settings, name) for name in ("alpha0", "schedule", *snapshots)}
    return dataclasses.replace(settings, **defaults).resolved()
