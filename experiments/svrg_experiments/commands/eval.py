"""`svrg-optax eval`."""

import dataclasses
import json
from pathlib import Path
from typing import Literal

import tyro

from svrg_experiments import console
from svrg_experiments.commands import runtime
from svrg_experiments.errors import UsageError
from svrg_experiments.training import checkpoints, folder, programs, run
from svrg_experiments.training.evaluation import evaluate


def score(
    run_folder: Path,
    /,
    split: Literal["val", "train"] = "val",
    data: str | None = None,
    data_dir: str | None = None,
) -> None:
    """Scores the latest checkpoint of a run, and prints one line of JSON.

    Args:
        run_folder: The --out of a run.
        split: The examples to score.
        data: Where the run's data are, if they have moved.
        data_dir: Where TFDS data sets are, if they have moved.
    """
    settings, fingerprint = folder.read_settings(run_folder)
    settings = dataclasses.replace(
        settings, data=data or settings.data, data_dir=data_dir or settings.data_dir
    )
    epoch = checkpoints.latest_epoch(run_folder)
    if not epoch:
        raise UsageError(f"There is no checkpoint yet in: {run_folder}")
    runtime.start()
    dataset = run.load_data(settings)
    if dataset.fingerprint != fingerprint:
        raise UsageError(
            f"The run in {run_folder} had other images or labels than: {settings.data}"
        )
    network = programs.network(settings, dataset.image_shape, len(dataset.class_names))
    steps = len(dataset.train) // settings.batch_size
    abstract = programs.programs(settings, network, steps).abstract_state
    state = checkpoints.restore(run_folder, epoch, abstract)
    scores = evaluate(network, state, dataset, split, settings.batch_size // settings.accumulate)
    console.say(json.dumps({"epoch": epoch, "split": split, **scores._asdict()}))


def main(args: list[str]) -> None:
    tyro.cli(score, args=args, prog="svrg-optax eval")
