"""Rewrites the manual's tables and figures from the committed records. It trains nothing."""

import dataclasses
import json
import re
from pathlib import Path

import numpy as np
from benchmarks import accelerators, compiling, loader, speed, whole_epoch
from benchmarks.convex import report as solvers
from benchmarks.device import report as device
from examples import study as examples

from svrg_experiments import plots
from svrg_experiments.studies import records, report, speed_up
from svrg_experiments.studies.published import PUBLISHED
from svrg_experiments.studies.reproduction import REPRODUCTION

DOCS = Path(__file__).parent
RESULTS = DOCS.parent / "experiments" / "results"
STUDIES = REPRODUCTION | PUBLISHED | examples.STUDIES
TASKS = {
    "MLP": "table-mlp",
    "CNN": "table-cnn",
    "transformer": "table-language",
    "image fit": "table-image",
}

# The rows of the speed benchmark that the manual shows.
HEADLINES = re.compile(r"window|saga step|epoch, (re|ca)|PyTorch \w+ / JAX (re|ca)|both")

# The paper's accuracy and training loss on STL-10, over three seeds.
PAPER_ON_STL10 = {
    "baseline": ("80.80 ± 1.46", "1.660"),
    "α-SVRG": ("83.65 ± 0.92", "1.577"),
    "α-SVRG, fresh draws": ("83.65 ± 0.92", "1.577"),
}

_SOLVERS_KEY = """\
A solver that ran out of time shows the gap that it had left, and a blank means that it does not
apply. In a last row in bold, a number below 1 means that `minimize` was the fastest.
"""

TABLE = re.compile(r"^<!-- table: (\S+) -->\n(?:\|.*\n)*", re.MULTILINE)
FIGURE = re.compile(r"experiments/results/(\S+)/figure\.png")
FULL_TABLE = re.compile(r"experiments/results/(\S+)/table\.md")


def _validation(runs: speed_up.Runs) -> str:
    mean = lambda key: np.mean([run.final(key) for run in runs])
    if "val_top1" in runs[0].rows[-1]:
        return f"{mean('val_top1'):.1%}"
    return f"{-10 * np.log10(mean('val_loss')):.2f} dB"


def record(name: str) -> dict:
    return json.loads((RESULTS / name).read_text("utf-8"))


def _benchmarks() -> list[dict]:
    return record("speed.json")["results"]


def speed_ups(base: str | None = None) -> str:
    """A speed-up in seconds is one in epochs, over the benchmark's ratio of an epoch's seconds."""
    paces = {(r["study"], r["panel"], r["line"]): r for r in _benchmarks() if "study" in r}
    gains = "speed-up in gradients", "speed-up in time"
    rows = [["task", "method", *gains, "validation with it", "validation without"]]
    for task, name in (TASKS | {"MLP, 390 batches": "table-many-batches"}).items():
        runs = records.read(RESULTS / name)
        contests = speed_up.contests(runs)
        for (panel, line), gain in speed_up.of(runs).items():
            (lengths, rivals), pace = contests[panel], paces[name, panel, line]
            ratios = map(gain.text, [gain.gradients, gain.epochs / pace["value"]])
            scores = map(_validation, [rivals[line], lengths[0]])
            if base in (None, panel):
                rows.append([task, f"{panel} + {line}", *ratios, *scores])
    return report.as_markdown(rows)


def small_data() -> str:
    """A run's time counts each epoch with a snapshot at the benchmark's ratio, and others as 1."""
    runs = records.read(RESULTS / "paper-small-data")
    paces = {r["line"]: r["value"] for r in record("paper-small-data/epochs.json")["results"]}
    scores = ["accuracy, %", "the paper's", "training loss", "the paper's"]
    rows = [["method", "seeds", *scores, "gradients, millions", "relative time"]]
    for line in STUDIES["paper-small-data"].lines:
        seeds = [run for run in runs if run.line == line]
        percents = [100 * run.final("val_top1") for run in seeds]
        accuracy = f"{np.mean(percents):.1f} ± {np.std(percents, ddof=1):.1f}"
        loss = f"{np.mean([run.final('batch_loss') for run in seeds]):.3f}"
        their_accuracy, their_loss = PAPER_ON_STL10.get(line, ("", ""))
        gradients = f"{seeds[0].final('gradient_evaluations') / 1e6:.2f}"
        epochs = [paces.get(line, np.nan) if row["coefficient"] else 1 for row in seeds[0].rows]
        time = sum(epochs) / len(runs[0].rows)
        costs = [gradients, "not timed" if np.isnan(time) else f"{time:.2f}"]
        rows.append([line, str(len(seeds)), accuracy, their_accuracy, loss, their_loss, *costs])
    return report.as_markdown(rows)


def _gpu_forms() -> str:
    rows = [
        [r["work"], f"{r['value']:.2f}", "{:.2f} to {:.2f}".format(*r["quartiles"])]
        for r in record("gpu-forms.json")["results"]
    ]
    return report.as_markdown([["work", "ratio of times", "quartiles"], *rows])


def _speed(*, only_headlines: bool) -> str:
    results = [result for result in _benchmarks() if "study" not in result]
    if not only_headlines:
        return "".join(f"{line}\n" for line in [speed.HEADER, *map(speed.row, results)])
    rows = [[r["work"], f"{r['value']:.2f}"] for r in results if HEADLINES.search(r["work"])]
    return report.as_markdown([["work", "ratio"], *rows])


def draw(name: str) -> None:
    path = RESULTS / name / "figure.png"
    if name != "speed-ups":
        report.draw(STUDIES[name], records.read(RESULTS / name), path)
        return
    panels = [report.by_budget(records.read(RESULTS / TASKS[task]), task) for task in TASKS]
    path.parent.mkdir(exist_ok=True)
    plots.draw(path, "Each point is a whole run: the mean and deviation of 3 seeds", panels, 2)


def table(name: str) -> str:
    if name == "speed-ups":
        return speed_ups()
    if name == "speed-ups-nadamw":
        return speed_ups("NAdamW")
    if name == "solvers":
        return _SOLVERS_KEY + "".join(f"\n{table(part)}" for part in solvers.TABLES)
    if name in solvers.TABLES:
        return report.as_markdown(solvers.TABLES[name](record("solvers.json")))
    if name in accelerators.TABLES:
        return accelerators.TABLES[name](record("accelerators.json"))
    if name == "compiling":
        return compiling.table(record("compiling.json"))
    if name == "whole-epoch":
        return report.as_markdown(whole_epoch.table(record("whole-epoch.json")))
    if name == "loader":
        return loader.table(record("loader.json"))
    if name == "device":
        return device.whole(record("device.json"))
    if name == "device-headlines":
        return device.headlines(record("device.json"))
    if name == "gpu-forms":
        return _gpu_forms()
    if name == "small-data":
        return small_data()
    if name == "paper-small-data":  # Its runs' own seconds are from different kinds of device.
        untimed = dataclasses.replace(STUDIES[name], cost=None)
        return report.markdown(untimed, records.read(RESULTS / name))
    if name.startswith("speed"):
        return _speed(only_headlines=name == "speed-headlines")
    return report.markdown(STUDIES[name], records.read(RESULTS / name))


def filled(page: str) -> str:
    """Puts the table that each marker names directly below it."""
    return TABLE.sub(lambda match: f"<!-- table: {match[1]} -->\n{table(match[1])}", page)


def main() -> None:
    for path in DOCS.glob("*.md"):
        page = filled(path.read_text("utf-8"))
        path.write_text(page, "utf-8")
        for name in FIGURE.findall(page):
            draw(name)
        for name in FULL_TABLE.findall(page):
            (RESULTS / name).mkdir(exist_ok=True)
            (RESULTS / name / "table.md").write_text(table(name), "utf-8")


if __name__ == "__main__":
    main()
