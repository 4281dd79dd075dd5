"""A trained model apart from its training: read from a run's folder, or from an exported file."""

import json
import re
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
import safetensors
import safetensors.numpy
from flax import traverse_util

from svrg_experiments import data
from svrg_experiments.errors import DAMAGE, UsageError
from svrg_experiments.runs import best, checkpoints, folder

Which = Literal["latest", "ema", "best", "best-ema"]

FORMAT_VERSION = 1


class Trained(NamedTuple):
    model: str
    dtype: Any
    params: Any
    stats: Any
    epoch: int
    interface: data.Interface | None  # A run of the first release did not store it.


def load(path: Path, which: Which = "latest") -> Trained:
    if path.is_dir():
        return _from_run(path, which)
    if not path.exists():
        raise UsageError(f"There is no run's folder or exported file at: {path}")
    if which != "latest":
        raise UsageError(f"An exported file has one set of weights. Drop --weights for: {path}")
    return _from_file(path)


def misfit(trained: Trained, params: Any, stats: Any) -> str | None:
    """Names an array of `trained` that has another shape than in a model's own trees."""
    found, wanted = _by_name(trained.params, trained.stats), _by_name(params, stats)
    shape = lambda arrays, name: arrays[name].shape if name in arrays else "none"
    for name in sorted({*found, *wanted}):
        if shape(found, name) != shape(wanted, name):
            return f"{name} of shape {shape(found, name)}, where {shape(wanted, name)} is needed"
    return None


def _by_name(params: Any, stats: Any) -> dict[str, Any]:
    return traverse_util.flatten_dict({"params": params, "stats": stats}, sep="/")


def export(trained: Trained, interface: data.Interface, path: Path) -> None:
    arrays = _by_name(trained.params, trained.stats)
    description = {
        "format_version": FORMAT_VERSION,
        "model": trained.model,
        "dtype": trained.dtype,
        "epoch": trained.epoch,
        **interface.to_json(),
    }
    content = safetensors.numpy.save(
        {name: np.asarray(x, order="C") for name, x in arrays.items()},
        {name: json.dumps(value) for name, value in description.items()},
    )
    folder.write_whole(path, content)


def tensors(path: Path) -> dict[str, np.ndarray]:
    """Raises `ValueError` for floats of under 16 bits, whose scales are stored in many ways."""
    with safetensors.safe_open(path, "numpy") as file:
        names = file.keys()
        for name in names:
            if re.match("F[468](_|$)", dtype := file.get_slice(name).get_dtype()):
                raise ValueError(f"its tensor {name} is {dtype}. Save it with 16 or 32 bits")
        return {name: file.get_tensor(name) for name in names}


def _from_run(run: Path, which: Which) -> Trained:
    settings, _ = folder.read_settings(run)
    for needed, flag, given in (
        ("ema", "--ema", settings.ema is not None),
        ("best", "--keep-best", settings.keep_best),
    ):
        if needed in which and not given:
            raise UsageError(
                f"--weights {which} needs a run with {flag}, which this run lacks: {run}"
            )
    latest = checkpoints.latest_epoch(run)
    epoch = best.epoch(which, folder.read_rows(run, latest)) if "best" in which else latest
    if not epoch:
        raise UsageError(f"There is no checkpoint yet in: {run}")
    kind = which if "best" in which else checkpoints.LATEST
    tree = checkpoints.read(
        run, kind, epoch, ("average",) if which == "ema" else ("params", "stats")
    )
    tree = tree.get("average", tree)
    weights = tree["params"], tree.get("stats") or {}
    return Trained(settings.model, settings.dtype, *weights, epoch, folder.read_interface(run))


def _from_file(path: Path) -> Trained:
    try:
        with safetensors.safe_open(path, "numpy") as file:
            about = {name: json.loads(text) for name, text in (file.metadata() or {}).items()}
            if about["format_version"] != FORMAT_VERSION:
                raise ValueError(f"it has format {about['format_version']!r}. Upgrade")
        tree = traverse_util.unflatten_dict(tensors(path), sep="/")
        if about["dtype"] not in ("float32", "bfloat16"):
            raise ValueError(f"its dtype is {about['dtype']!r}")
        weights, interface = (
            (tree["params"], tree.get("stats", {})),
            data.Interface.from_json(about),
        )
        return Trained(str(about["model"]), about["dtype"], *weights, about["epoch"], interface)
    except (safetensors.SafetensorError, *DAMAGE) as error:
        raise UsageError(
            f"{path} is damaged, or `svrg-optax export` did not write it: {error}"
        ) from error
