"""An epoch of each contender in the studies of cost, against its base optimizer's.

A study's runs are minutes apart, over which a shared machine's speed can halve. So its speed-ups
are turned into seconds by these ratios, and not by its own clock. As a program, it prints the
record of the study that it is given.
"""

import itertools
import json
import sys
from collections.abc import Callable
from typing import Any

from examples import loop
from examples import study as examples

from benchmarks import epochs
from benchmarks.device import machine
from benchmarks.timing import Race, Result
from svrg_experiments.settings import Settings
from svrg_experiments.studies import catalogue, design
from svrg_experiments.studies.cost import COST
from svrg_experiments.training.trainer import Trainer

STUDIES = {name: COST[name] for name in ("table-mlp", "table-cnn", "table-many-batches")}
STUDIES |= {name: study for name, study in examples.STUDIES.items() if study.speed_up}
_CIFAR_EXAMPLES, _CIFAR_SIDE = 50_000, 32


def _next_epoch(settings: Settings) -> Callable[[], Any]:
    if settings.model in examples.TASKS:
        return loop.epochs(examples.task_of(settings), settings).__next__
    side = settings.image_size or _CIFAR_SIDE
    noise = epochs.noise(settings.train_examples or _CIFAR_EXAMPLES, (side, side, 3))
    return epochs.one_by_one(Trainer(settings, noise))


def measure(name: str, rounds: int = 7) -> list[Result]:
    study, results = (catalogue.STUDIES | STUDIES)[name], []
    for panel, group in itertools.groupby(design.cells(study, {}), lambda c: c.panel):
        contenders = {cell.line: _next_epoch(cell.settings) for cell in group}
        race, (first, *others) = Race(contenders, rounds), contenders
        results += [
            race.ratio(f"{name} epoch, {line} / {panel or first}", line, first)
            | {"study": name, "panel": panel, "line": line}
            for line in others
        ]
    return results


if __name__ == "__main__":
    print(json.dumps({"machine": machine.described(), "results": measure(sys.argv[1])}, indent=1))
