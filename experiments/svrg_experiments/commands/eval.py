"""`svrg-optax eval`."""

import json
from pathlib import Path
from typing import Any, Literal

import tyro

from svrg_experiments import console
from svrg_experiments.commands import restored, runtime
from svrg_experiments.data import Reading, inputs
from svrg_experiments.errors import UsageError, one_line
from svrg_experiments.runs import run
from svrg_experiments.runs.weights import Which
from svrg_experiments.settings import HOW_TO_READ, Settings
from svrg_experiments.training.evaluation import evaluate, score_split

_BATCH_SIZE = 64


def score(
    run_folder: Path,
    /,
    split: Literal["val", "train"] = "val",
    data: str | None = None,
    data_dir: str | None = None,
    weights: Which = "latest",
    model: str | None = None,
    train_split: str | None = None,
    val_split: str | None = None,
    reading: Reading | None = None,
    label_file: str | None = None,
    file_column: str | None = None,
    label_column: str | None = None,
    split_column: str | None = None,
    label_encoding: str | None = None,
) -> None:
    """Scores a run's weights, and prints one line of JSON.

    Args:
        run_folder: The --out of a run. With --data, an exported file will do.
        split: The examples to score.
        data: Other labelled data, matched by class name, or the run's own if they have moved.
        data_dir: Where TFDS data sets are, if they have moved.
        weights: Which weights to use. All but latest need a run with --ema or --keep-best.
        model: The package.module:factory of a model of your own, which allows its import.
        train_split: How to read the data, as in `train`. By default, a run's own are read as then.
        val_split: The same.
        reading: The same.
        label_file: The same.
        file_column: The same.
        label_column: The same.
        split_column: The same.
        label_encoding: The same.
    """
    runtime.start()
    trained, interface = restored.described(run_folder, weights, data, data_dir)
    network, state = restored.network(trained, interface, model)
    result: dict[str, object] = {"epoch": trained.epoch, "split": split}
    of_labels = label_file, file_column, label_column, split_column, label_encoding
    values = train_split, val_split, reading, *of_labels
    given: Any = {name: x for name, x in zip(HOW_TO_READ, values, strict=True) if x is not None}
    if run_folder.is_dir() and (settings := restored.own_data(run_folder, data, data_dir, **given)):
        batch_size = settings.batch_size // settings.accumulate
        scores = evaluate(network, state, run.load_data(settings), split, batch_size)
    elif data:
        options = Settings(data=data, data_dir=data_dir, **given).data_options()
        examples, notes = inputs.labelled(interface, split=split, **options)
        for text in [*notes, f"Scoring {len(examples):,} examples that are not the run's own."]:
            console.note(one_line(text))
        scores, result["data"] = score_split(network, state, examples, _BATCH_SIZE), data
    else:
        raise UsageError("An exported file does not know its data. Pass --data")
    console.say(json.dumps(result | scores._asdict()))


def main(args: list[str]) -> None:
    tyro.cli(score, args=args, prog="svrg-optax eval")
