"""The manual's short tables of what the studies found."""

import numpy as np

from publishing.evidence import STUDIES, TASKS, benchmark, finals, runs, study
from svrg_experiments.studies import design, speed_up
from svrg_experiments.studies.records import Record

Table = list[list[str]]

# The paper's accuracy and training loss over three seeds, at 224 pixels.
PAPER = {
    "STL-10": {
        "AdamW": ("80.80 ± 1.46", "1.660 ± 0.017"),
        "α-SVRG": ("83.65 ± 0.92", "1.577 ± 0.022"),
    },
    "Flowers-102": {
        "AdamW": ("80.33 ± 1.01", "2.436 ± 0.038"),
        "α-SVRG": ("84.15 ± 1.15", "2.221 ± 0.042"),
    },
}
_NAMES = {
    "baseline": "AdamW",
    "SVRG": "plain SVRG, cached",
    "α-SVRG": "α-SVRG, cached",
    "early α-SVRG": "early α-SVRG, cached",
    "baseline, 600 epochs": "AdamW, 600 epochs",
}


def _accuracy(values: np.ndarray) -> str:
    return f"{values.mean():.1%}"


def _loss(values: np.ndarray) -> str:
    return f"{values.mean():#.3g}"


def headlines() -> Table:
    """AdamW, α-SVRG and AdamW for twice the epochs, on three tasks."""

    def row(task: str, key: str, name: str, panel: str, lines: tuple[str, ...]) -> list[str]:
        measure, text = ("accuracy", _accuracy) if key == "val_top1" else ("training loss", _loss)
        return [task, measure, *(text(finals(name, line, key, panel)) for line in lines)]

    convnext = "paper-small-data", "", ("baseline", "α-SVRG, fresh draws", "baseline, 600 epochs")
    mlp = "mlp-methods", "AdamW", ("baseline", "α-SVRG", "baseline, 40 epochs")
    resnet = "fine-tune", "", ("baseline", "α-SVRG", "baseline, 12 epochs")
    return [
        ["task", "measure", "AdamW", "α-SVRG", "AdamW, twice the epochs"],
        row("ConvNeXt, 5,000 augmented images", "val_top1", *convnext),
        row("MLP, 10,000 images", "train_loss", *mlp),
        row("MLP, 10,000 images", "val_top1", *mlp),
        row("ResNet-18, fine-tuned on 2,000 images", "train_loss", *resnet),
        row("ResNet-18, fine-tuned on 2,000 images", "val_top1", *resnet),
    ]


def against_the_paper(name: str, data: str) -> Table:
    """Each line of a study of accuracy that has been run, above the paper's figures."""
    rows = [["method", "pixels", "seeds", "accuracy, %", "training loss", "gradients, millions"]]
    for line in STUDIES[name].lines:
        if not (seeds := runs(name, line)):
            continue
        percents = 100 * finals(name, line, "val_top1")
        spread = f" ± {percents.std(ddof=1):.1f}" if len(seeds) > 1 else ""
        rows.append(
            [
                _NAMES.get(line, line),
                str(seeds[0].settings["image_size"]),
                str(len(seeds)),
                f"{percents.mean():.1f}{spread}",
                f"{finals(name, line, 'batch_loss').mean():.3f}",
                f"{seeds[0].final('gradient_evaluations') / 1e6:.2f}",
            ]
        )
    for method, figures in PAPER[data].items():
        rows.append([f"*The paper on {data}: {method}*", "224", "3", *figures, ""])
    return rows


def small_data_times() -> Table:
    """A run's time counts each epoch with a snapshot at the benchmark's ratio, and others as 1."""
    paces = {r["line"]: r["value"] for r in benchmark("paper-small-data/epochs")["results"]}
    epochs = len(runs("paper-small-data", "baseline")[0].rows)
    rows = [["method", "time of a run / AdamW's"]]
    for line, pace in paces.items():
        history = runs("paper-small-data", line)[0].rows
        time = sum(pace if row["coefficient"] else 1 for row in history) / epochs
        rows.append([_NAMES.get(line, line), f"{time:.2f}"])
    return rows


def convnext() -> Table:
    name = "paper-convnext-all"
    rows = [["method", "training loss", "accuracy"]]
    for line in STUDIES[name].lines:
        loss, accuracy = (finals(name, line, key) for key in ("train_loss", "val_top1"))
        rows.append([_NAMES.get(line, design.shown(line)), f"{loss[0]:.3f}", _accuracy(accuracy)])
    return rows


def windows() -> Table:
    rows = [["method", "gradients a batch", "MLP: training loss", "language model: held-out loss"]]
    for title, line, cost in [
        ("AdamW", "baseline", "1"),
        ("α-SVRG with a window of 32", "α-SVRG", "2"),
        ("AdamW on repeated batches", "replay", "2"),
    ]:
        mlp = finals("window-mlp", line, "train_loss", x=32)
        language = finals("window-language", line, "val_loss", x=32)
        rows.append([title, cost, _loss(mlp), _loss(language)])
    return rows


def speed_ups(base: str | None = None) -> Table:
    """A speed-up in seconds is one in epochs, over the benchmark's ratio of an epoch's seconds."""
    timed = [result for result in benchmark("speed")["results"] if "study" in result]
    paces = {(r["study"], r["panel"], r["line"]): r["value"] for r in timed}
    gains = "speed-up in gradients", "speed-up in time"
    rows = [["task", "method", *gains, "validation with it", "validation without"]]
    for task, name in (TASKS | {"MLP, 390 batches": "table-many-batches"}).items():
        contests = speed_up.contests(study(name))
        for (panel, line), gain in speed_up.of(study(name)).items():
            lengths, rivals = contests[panel]
            ratios = map(gain.text, [gain.gradients, gain.epochs / paces[name, panel, line]])
            scores = map(_validation, [rivals[line], lengths[0]])
            if base in (None, panel):
                rows.append([task, f"{panel} + {design.shown(line)}", *ratios, *scores])
    return rows


def _validation(seeds: list[Record]) -> str:
    mean = lambda key: np.mean([run.final(key) for run in seeds])
    if "val_top1" in seeds[0].rows[-1]:
        return f"{mean('val_top1'):.1%}"
    return f"{-10 * np.log10(mean('val_loss')):.2f} dB"
