"""A trained model apart from its training: read from a run's folder, or from an exported file."""

import json
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
import safetensors
import safetensors.numpy
from flax import traverse_util

from svrg_experiments.data import transforms
from svrg_experiments.errors import UsageError
from svrg_experiments.training import best, checkpoints, folder

Which = Literal["latest", "ema", "best", "best-ema"]

FORMAT_VERSION = 1


class Trained(NamedTuple):
    """`class_names` and `image_shape` are None for a run of the first release."""

    model: str
    params: Any
    stats: Any
    epoch: int
    class_names: tuple[str, ...] | None = None
    image_shape: tuple[int, int, int] | None = None


def load(path: Path, which: Which = "latest") -> Trained:
    if path.is_dir():
        return _from_run(path, which)
    if not path.exists():
        raise UsageError(f"There is no run's folder or exported file at: {path}")
    if which != "latest":
        raise UsageError(f"An exported file has one set of weights. Drop --weights for: {path}")
    return _from_file(path)


def export(trained: Trained, path: Path) -> None:
    assert trained.image_shape is not None
    tensors = traverse_util.flatten_dict(
        {"params": trained.params, "stats": trained.stats}, sep="/"
    )
    description = {
        "format_version": FORMAT_VERSION,
        "model": trained.model,
        "epoch": trained.epoch,
        "class_names": trained.class_names,
        "image_shape": trained.image_shape,
        "preprocessing": transforms.described(trained.image_shape),
    }
    content = safetensors.numpy.save(
        {name: np.asarray(x, order="C") for name, x in tensors.items()},
        {name: json.dumps(value) for name, value in description.items()},
    )
    folder.write_whole(path, content)


def _from_run(run: Path, which: Which) -> Trained:
    settings, _ = folder.read_settings(run)
    for needed, flag, given in (
        ("ema", "--ema", settings.ema is not None),
        ("best", "--keep-best", settings.keep_best),
    ):
        if needed in which and not given:
            raise UsageError(f"--weights {which} needs a run with {flag}, unlike: {run}")
    latest = checkpoints.latest_epoch(run)
    epoch = best.epoch(which, folder.read_rows(run, latest)) if "best" in which else latest
    if not epoch:
        raise UsageError(f"There is no checkpoint yet in: {run}")
    kind = which if "best" in which else checkpoints.LATEST
    tree = checkpoints.read(
        run, kind, epoch, ("average",) if which == "ema" else ("params", "stats")
    )
    tree = tree.get("average", tree)
    labels = folder.read_labels(run) or (None, None)
    return Trained(settings.model, tree["params"], tree.get("stats") or {}, epoch, *labels)


def _from_file(path: Path) -> Trained:
    try:
        with safetensors.safe_open(path, "numpy") as file:
            about = {name: json.loads(text) for name, text in (file.metadata() or {}).items()}
            if about["format_version"] != FORMAT_VERSION:
                raise ValueError(f"it has format {about['format_version']!r}. Upgrade")
            tensors = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
        tree = traverse_util.unflatten_dict(tensors, sep="/")
        height, width, channels = map(int, about["image_shape"])
        labels = tuple(map(str, about["class_names"])), (height, width, channels)
        return Trained(
            about["model"], tree["params"], tree.get("stats", {}), about["epoch"], *labels
        )
    except (safetensors.SafetensorError, KeyError, TypeError, ValueError) as error:
        raise UsageError(
            f"{path} is damaged, or `svrg-optax export` did not write it: {error}"
        ) from error
