"""`svrg-optax eval`."""

import dataclasses
import json
from pathlib import Path
from typing import Literal

import jax
import tyro

from svrg_experiments import console
from svrg_experiments.commands import runtime
from svrg_experiments.errors import UsageError
from svrg_experiments.training import devices, folder, programs, run
from svrg_experiments.training.evaluation import evaluate
from svrg_experiments.training.weights import Which, load


def score(
    run_folder: Path,
    /,
    split: Literal["val", "train"] = "val",
    data: str | None = None,
    data_dir: str | None = None,
    weights: Which = "latest",
) -> None:
    """Scores the latest checkpoint of a run, and prints one line of JSON.

    Args:
        run_folder: The --out of a run.
        split: The examples to score.
        data: Where the run's data are, if they have moved.
        data_dir: Where TFDS data sets are, if they have moved.
        weights: The others need a run with --ema or --keep-best.
    """
    settings, fingerprint = folder.read_settings(run_folder)
    settings = dataclasses.replace(
        settings, data=data or settings.data, data_dir=data_dir or settings.data_dir
    )
    trained = load(run_folder, weights)
    runtime.start()
    dataset = run.load_data(settings)
    if dataset.fingerprint != fingerprint:
        raise UsageError(
            f"The run in {run_folder} had other images or labels than: {settings.data}"
        )
    network = programs.network(settings, dataset.image_shape, len(dataset.class_names))
    params, stats = jax.device_put((trained.params, trained.stats), devices.replicated())
    state = trained._replace(params=params, stats=stats)
    scores = evaluate(network, state, dataset, split, settings.batch_size // settings.accumulate)
    console.say(json.dumps({"epoch": trained.epoch, "split": split, **scores._asdict()}))


def main(args: list[str]) -> None:
    tyro.cli(score, args=args, prog="svrg-optax eval")
