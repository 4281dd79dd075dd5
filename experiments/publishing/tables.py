"""Every generated table as Markdown: the short ones in the pages, and each folder's full one."""

import dataclasses
from collections.abc import Callable

from benchmarks import accelerators, compiling, loader, speed, whole_epoch
from benchmarks.convex import report as solvers
from benchmarks.device import report as device

from publishing import findings, timings
from publishing.evidence import STUDIES, benchmark, study
from svrg_experiments.studies import report
from svrg_experiments.studies.report import as_markdown

_SOLVERS_KEY = """\
A solver that ran out of time shows the gap that it had left, and a blank means that it does not
apply. In a last row in bold, a number below 1 means that `minimize` was the fastest.
"""


def _solvers(part: str) -> str:
    return as_markdown(solvers.TABLES[part](benchmark("solvers")))


def _speed() -> str:
    results = [result for result in benchmark("speed")["results"] if "study" not in result]
    text = "".join(f"{line}\n" for line in [speed.HEADER, *map(speed.row, results)])
    return text.replace("JAX table", "JAX adaptive_saga")  # The record has the studies' label.


def _untimed(name: str) -> str:
    """Without the runs' own seconds, which are from different machines or include pauses."""
    return report.markdown(dataclasses.replace(STUDIES[name], cost=None), study(name))


IN_PAGES: dict[str, Callable[[], str]] = {
    "headlines": lambda: as_markdown(findings.headlines()),
    "small-data": lambda: as_markdown(findings.against_the_paper("paper-small-data", "STL-10")),
    "small-data-times": lambda: as_markdown(findings.small_data_times()),
    "flowers": lambda: as_markdown(findings.against_the_paper("paper-flowers-64", "Flowers-102")),
    "convnext": lambda: as_markdown(findings.convnext()),
    "windows": lambda: as_markdown(findings.windows()),
    "speed-ups": lambda: as_markdown(findings.speed_ups("NAdamW")),
    "gpu": lambda: as_markdown(timings.on_a_gpu()),
    "whole-epoch": lambda: as_markdown(whole_epoch.table(benchmark("whole-epoch"))),
    "large-models": lambda: as_markdown(timings.large_models_on_a_cpu()),
    "other-methods": lambda: as_markdown(timings.other_methods_on_a_cpu()),
    "compiled-runs": lambda: accelerators.runs_table(benchmark("accelerators")),
    "solver-ratios": lambda: _solvers("solver-ratios"),
}

# The folders whose full table is not simply that of their study.
SPECIAL: dict[str, Callable[[], str]] = {
    "compiled-updates": lambda: accelerators.updates_table(benchmark("accelerators")),
    "compiling": lambda: compiling.table(benchmark("compiling")),
    "device": lambda: device.whole(benchmark("device")),
    "gpu-forms": lambda: as_markdown(timings.gpu_forms()),
    "loader": lambda: loader.table(benchmark("loader")),
    "paper-flowers-64": lambda: _untimed("paper-flowers-64"),
    "paper-small-data": lambda: _untimed("paper-small-data"),
    "solvers": lambda: "\n".join([_SOLVERS_KEY, *map(_solvers, solvers.TABLES)]),
    "speed": _speed,
    "speed-ups": lambda: as_markdown(findings.speed_ups()),
}


def full(name: str) -> str:
    """The text of `experiments/results/NAME/table.md`."""
    if name in SPECIAL:
        return SPECIAL[name]()
    return report.markdown(STUDIES[name], study(name))
