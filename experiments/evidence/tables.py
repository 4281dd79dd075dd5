"""The pages' tables, as Markdown. An entry is the mean and sample deviation over seeds."""

from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np

from evidence.groups import PRECISION, Group, load, variance_runs

_EDGE = 5  # Epochs that count as the start, and as the end.


def _markdown(header: list[str], rows: Iterable[list[str]]) -> str:
    """A first cell that repeats the one above it is left blank."""
    lines = [header, ["---", "---"] + ["---:"] * (len(header) - 2)]
    above = None
    for first, *rest in rows:
        lines.append(["" if first == above else first, *rest])
        above = first
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def _spread(values: np.ndarray, form: str, deviation_form: str) -> str:
    deviation = f" ± {values.std(ddof=1):{deviation_form}}" if len(values) > 1 else ""
    return f"{values.mean():{form}}{deviation}"


def loss(group: Group) -> str:
    if group.diverged:
        return f"{group.diverged} of {len(group.runs)} diverged"
    values = group.finals("train_loss")
    if values.max() < PRECISION:
        return f"below {PRECISION:g}"
    return _spread(values, "#.4g" if values.mean() > 1 else "#.3g", ".1g")


def _accuracy(group: Group) -> str:
    return "" if group.diverged else _spread(100 * group.finals("val_top1"), ".1f", ".1f")


def _phases(values: np.ndarray, average: Callable[[np.ndarray], float]) -> list[str]:
    """`values` has one entry for each epoch."""
    return [f"{average(part):#.2g}" for part in np.split(values, [_EDGE, len(values) - _EDGE])]


def _geometric_mean(values: np.ndarray) -> float:
    return float(np.exp(np.log(values).mean()))


def _variance(panels: dict[str, list[Group]]) -> str:
    def row(title: str, baseline: Group, group: Group) -> list[str]:
        own, raw, other = (
            source.curves(key, tracked=True).mean(axis=0)
            for source, key in (
                (group, "variance_total"),
                (group, "raw_variance_total"),
                (baseline, "variance_total"),
            )
        )
        ratios = [", ".join(_phases(own / x, _geometric_mean)) for x in (other, raw)]
        return [title, group.label, loss(group), *(["", ""] if group is baseline else ratios)]

    rows = (
        row(title, groups[0], group)
        for title, groups in panels.items()
        for group in groups
        if group.settings.track_variance
    )
    ratios = ["variance / the baseline's", "variance / its own, uncorrected"]
    return _markdown(["", "method", "training loss", *ratios], rows)


def variance(folder: Path) -> str:
    return _variance(variance_runs(folder))


def optimal_variance(folder: Path) -> str:
    return _variance(load(folder, "optimal"))


def depth(folder: Path) -> str:
    def row(title: str, model: str, group: Group) -> list[str]:
        points = group.settings.track_points
        coefficient, correlation = (
            group.curves(key, tracked=True).mean(axis=0).reshape(-1, points)
            for key in ("optimal_coefficient", "correlation")
        )
        start = f"{coefficient[:, 0].mean():.2f}" if points > 1 else ""
        middle = [
            ", ".join(_phases(x[:, points // 2], np.mean)) for x in (coefficient, correlation)
        ]
        return [title, f"`{model}`", f"{group.settings.learning_rate:g}", start, *middle]

    rows = [row(k, g.line, g) for k, groups in load(folder, "depth").items() for g in groups]
    rows.append(row("SGD, constant rate", "mlp4", load(folder, "no-decay")["mlp4"][0]))
    header = ["rate", "at a snapshot", "mid-epoch", "correlation, mid-epoch"]
    return _markdown(["", "model", *header], rows)


def ablations(folder: Path) -> str:
    panels = load(folder, "ablations")
    (default,) = panels.pop("default")
    rows = []
    for setting, groups in panels.items():
        baselines = {g.settings.batch_size: g for g in (default, *groups) if g.line == "baseline"}
        for group in (g for g in groups if g.line != "baseline"):
            baseline = baselines[group.settings.batch_size]
            ratio = group.finals("train_loss").mean() / baseline.finals("train_loss").mean()
            value = getattr(group.settings, setting) or "an epoch (20)"
            rows.append([f"`{setting}`", str(value), loss(baseline), loss(group), f"{ratio:.2f}"])
    return _markdown(["setting", "value", "baseline", "α-SVRG", "ratio"], rows)


def cost(name: str, measure: str = "training loss") -> Callable[[Path], str]:
    """Every contender with its rate and its cost."""

    def row(title: str, group: Group) -> list[str]:
        spent = ["", ""]
        if not group.diverged:
            evaluations, seconds = map(group.finals, ("gradient_evaluations", "seconds"))
            spent = [f"{evaluations[0] / 1000:.0f}", f"{np.median(seconds):.0f}"]
        plan = [str(group.settings.epochs), f"{group.settings.learning_rate:g}"]
        return [title, group.label, *plan, *spent, loss(group), _accuracy(group)]

    def table(folder: Path) -> str:
        panels = load(folder, name).items()
        header = ["", "method", "epochs", "rate", "gradients, thousands", "seconds", measure]
        rows = (row(title, group) for title, groups in panels for group in groups)
        return _markdown([*header, "accuracy, %"], rows)

    return table


TABLES = {
    "variance": variance,
    "depth": depth,
    "methods": cost("methods"),
    "optimal": cost("optimal"),
    "optimal-variance": optimal_variance,
    "convnext": cost("convnext"),
    "ablations": ablations,
    "convex": cost("convex", measure="above the minimum"),
    "cheaper": cost("cheaper"),
    "constant-rate": cost("constant-rate"),
    "noisy-labels": cost("noisy-labels"),
    "pipeline": cost("pipeline"),
}
