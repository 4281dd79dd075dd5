"""`svrg-optax export`."""

from pathlib import Path

import tyro

from svrg_experiments import console
from svrg_experiments.commands import restored
from svrg_experiments.errors import UsageError
from svrg_experiments.runs.weights import Which, export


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
        weights: Which weights to use. All but latest need a run with --ema or --keep-best.
        data: Where the run's data are, if they have moved and it did not store its class names.
        data_dir: The same for TFDS data sets.
    """
    if file.exists() and (file.is_dir() or file.suffix != ".safetensors"):
        raise UsageError(
            f"Only a .safetensors file is overwritten. Choose another name than: {file}"
        )
    trained, interface = restored.described(run_folder, weights, data, data_dir)
    export(trained, interface, file)
    console.say(f"Epoch {trained.epoch} of {trained.model} is in {file}")


def main(args: list[str]) -> None:
    tyro.cli(write, args=args, prog="svrg-optax export")
