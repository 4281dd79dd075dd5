"""Prints the tables of docs/adaptive.md from the records of `adaptive_sweep`."""

import collections
import json
from pathlib import Path

import numpy as np
import tyro

Cell = tuple[str, str, float, int]  # Model, optimizer, rate and batch size.
Losses = dict[Cell, dict[str, list[float]]]


def read(path: Path) -> Losses:
    losses: Losses = collections.defaultdict(lambda: collections.defaultdict(list))
    for run in map(json.loads, path.read_text().splitlines()):
        cell = run["model"], run["optimizer"], run["rate"], run["batch"]
        losses[cell][run["method"]].append(np.nan_to_num(run["loss"], nan=np.inf))
    return dict(sorted(losses.items()))


def best_linear(methods: dict[str, list[float]]) -> str:
    return min((m for m in methods if m.startswith("linear")), key=lambda m: np.mean(methods[m]))


def summary(losses: Losses) -> None:
    print("| method | loss / best linear | cells at or below | worst cell | worst / base |")
    print("|---|---:|---:|---:|---:|")
    mean = lambda pick: np.array([np.mean(cell[pick(cell)]) for cell in losses.values()])
    best, base = mean(best_linear), mean(lambda _: "base")
    for method in next(iter(losses.values())):
        own = mean(lambda _, method=method: method)
        print(
            f"| {method} | {np.exp(np.log(own / best).mean()):.3f} | {(own <= best).sum()} of "
            f"{len(own)} | {(own / best).max():.2f} | {(own / base).max():.2f} |"
        )


def cells(losses: Losses) -> None:
    print("| model | optimizer | batch | base | best linear (a0) | adaptive | adaptive / best |")
    print("|---|---|---:|---:|---:|---:|---:|")
    for (model, optimizer, rate, batch), methods in losses.items():
        best = best_linear(methods)
        show = lambda runs: f"{np.mean(runs):#.3g} ± {np.std(runs, ddof=1):.1g}"
        ratio = np.mean(methods["adaptive"]) / np.mean(methods[best])
        print(
            f"| {model} | {optimizer} {rate:g} | {batch} | {show(methods['base'])} | "
            f"{show(methods[best])} ({best.split()[1]}) | {show(methods['adaptive'])} | "
            + (f"**{ratio:.3f}** |" if ratio > 1 else f"{ratio:.3f} |")
        )


def main(records: Path, /, each_cell: bool = False) -> None:
    """Summarises RECORDS: the mean over seeds, then the geometric mean over cells."""
    (cells if each_cell else summary)(read(records))


if __name__ == "__main__":
    tyro.cli(main)
