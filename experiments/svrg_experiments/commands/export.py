"""`svrg-optax export`."""

import dataclasses
from pathlib import Path

import tyro

from svrg_experiments import console
from svrg_experiments.errors import UsageError
from svrg_experiments.training import folder, run
from svrg_experiments.training.weights import Which, export, load


def write(
    run_folder: Path,
    file: Path,
    /,
    weights: Which = "latest",
    data: str | None = None,
    data_dir: str | None = None,
) -> None:
    """Writes a run's weights, class names and preprocessing as one safetensors file.

    Args:
        run_folder: The --out of a run.
        file: The file to write, such as model.safetensors.
        weights: The others need a run with --ema or --keep-best.
        data: Where the run's data are, if they have moved and it did not store its class names.
        data_dir: The same for TFDS data sets.
    """
    settings, fingerprint = folder.read_settings(run_folder)
    trained = load(run_folder, weights)
    if trained.class_names is None:
        moved = {"data": data or settings.data, "data_dir": data_dir or settings.data_dir}
        dataset = run.load_data(dataclasses.replace(settings, **moved))  # type: ignore[arg-type]
        if dataset.fingerprint != fingerprint:
            raise UsageError(f"The run in {run_folder} had other images than: {moved['data']}")
        trained = trained._replace(class_names=dataset.class_names, image_shape=dataset.image_shape)
    export(trained, file)
    console.say(f"Epoch {trained.epoch} of {trained.model} is in {file}")


def main(args: list[str]) -> None:
    tyro.cli(write, args=args, prog="svrg-optax export")
