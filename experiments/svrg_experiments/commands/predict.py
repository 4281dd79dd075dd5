"""`svrg-optax predict`."""

import csv
import functools
import itertools
import re
import sys
from pathlib import Path
from typing import Any

import jax
import numpy as np
import tyro

from svrg_experiments import models
from svrg_experiments.commands import restored, runtime
from svrg_experiments.data import inputs
from svrg_experiments.errors import UsageError, one_line
from svrg_experiments.runs.weights import Which

_BATCH_SIZE = 32


def predict(
    run_folder: Path,
    images: tuple[str, ...],
    /,
    top: int = 1,
    weights: Which = "latest",
    model: str | None = None,
    data: str | None = None,
    data_dir: str | None = None,
) -> None:
    """Prints each image's class and its probability, as CSV in UTF-8.

    Args:
        run_folder: The --out of a run, or an exported file.
        images: Image files, or folders of them. For a model of tabular data, .npy files of rows.
        top: How many of the likeliest classes to print for each, on a line of their own.
        weights: Which weights to use. All but latest need a run with --ema or --keep-best.
        model: The package.module:factory of a model of your own, which allows its import.
        data: Where the run's data are, if they have moved and it did not store its class names.
        data_dir: The same for TFDS data sets.
    """
    if not images or top < 1:
        raise UsageError("Name one or more images after the run, and a --top of 1 or more")
    runtime.start()
    trained, interface = restored.described(run_folder, weights, data, data_dir)
    network, state = restored.network(trained, interface, model)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(encoding="utf-8")
    output, examples = (
        csv.writer(sys.stdout, lineterminator="\n"),
        inputs.unlabelled(interface, images),
    )
    header = [("image", "class", "probability")]
    while group := list(itertools.islice(examples, _BATCH_SIZE)):
        names, rows = zip(*group, strict=True)
        batch = np.resize(
            rows, (_BATCH_SIZE, *interface.image_shape)
        )  # One shape, to compile once.
        chances = np.asarray(_probabilities(network, state.params, state.stats, batch))
        lines = [
            (_as_text(name), _as_text(interface.class_names[index]), f"{row[index]:.6g}")
            for name, row in zip(names, chances, strict=False)
            for index in np.argsort(-row, kind="stable")[:top]
        ]
        output.writerows(header + lines)
        header = []
    sys.stdout.flush()


@functools.partial(jax.jit, static_argnums=0)
def _probabilities(network: models.Network, params: Any, stats: Any, images: Any) -> jax.Array:
    return jax.nn.softmax(network.apply(params, stats, images, train=False)[0])


def _as_text(name: str) -> str:
    """A spreadsheet runs a cell that starts like a formula, unless an apostrophe comes first."""
    name = one_line(name)
    formula = re.match(r"\s*[=+\-@＝＋－＠]", name) and not re.fullmatch("-[0-9]+", name)
    return f"'{name}" if formula else name


def main(args: list[str]) -> None:
    tyro.cli(predict, args=args, prog="svrg-optax predict")
