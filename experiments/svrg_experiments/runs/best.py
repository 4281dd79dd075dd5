"""The weights of a run's best epoch, and those of its moving average's."""

from pathlib import Path

from svrg_experiments.runs import checkpoints
from svrg_experiments.runs.folder import Row
from svrg_experiments.training.step import State

_SCORES = {"best": "val_top1", "best-ema": "ema_val_top1"}


def epoch(kind: str, rows: list[Row]) -> int | None:
    """The first with the highest score."""
    scored = [row for row in rows if _SCORES[kind] in row]
    return max(scored, key=lambda row: row[_SCORES[kind]])["epoch"] if scored else None


def save(run: Path, rows: list[Row], state: State) -> bool:
    """Saves the last row's weights wherever it leads, and returns whether it does.

    The earlier best stays until `tidy`, because a kill before the next checkpoint undoes the row.
    """
    weights = {"best": {"params": state.params, "stats": state.stats}, "best-ema": state.average}
    leads = [kind for kind in _SCORES if epoch(kind, rows) == len(rows)]
    for kind in leads:
        checkpoints.write(run, kind, len(rows), weights[kind])
    return bool(leads)


def tidy(run: Path, rows: list[Row]) -> None:
    """Removes all but the best of `rows`, which must end at the latest checkpoint."""
    for kind in _SCORES:
        checkpoints.keep_only(run, kind, epoch(kind, rows))
