"""Reads a safetensors file of timm's, with no PyTorch and no download."""

import json
import math
from pathlib import Path
from typing import Any

import jax
import numpy as np
import safetensors

from svrg_experiments import console, data, models
from svrg_experiments.data.augmentation.transforms import USUAL
from svrg_experiments.errors import UsageError

_PICKLES = (".bin", ".ckpt", ".pkl", ".pt", ".pth", ".tar")
_HEADS = ("fc.weight", "head.fc.weight", "head.weight")
# timm's default for its ViTs and Mixers. Its other families have ImageNet's.
_HALVES = data.Normalisation((0.5,) * 3, (0.5,) * 3)


def is_timm(path: Path) -> bool:
    """An exported file has slashes in its tensors' names, and PyTorch's have dots."""
    if path.is_file() and path.suffix.lower() in _PICKLES:
        raise UsageError(
            f"--init-from loads no pickle, which could run code. Pass the model's safetensors "
            f"file in place of: {path}"
        )
    try:
        with safetensors.safe_open(path, "numpy") as file:
            return not any(name.startswith("params/") for name in file.keys())  # noqa: SIM118
    except (OSError, safetensors.SafetensorError):
        return False


def normalisation(path: Path, model: str) -> data.Normalisation:
    """The weights do not hold it. timm publishes it in a config.json beside them."""
    config = path.with_name("config.json")
    if not config.exists():
        usual = _HALVES if model.startswith(("vit", "mixer")) else USUAL[3]
        console.note(
            f"There is no config.json beside {path}, so the mean {usual.mean} and the deviation "
            f"{usual.deviation} are timm's usual for {model}. --mean and --deviation set others."
        )
        return usual
    try:
        record = json.loads(config.read_bytes())
        record = record.get("pretrained_cfg", record)
        mean, deviation = (tuple(map(float, record[name])) for name in ("mean", "std"))
        pairs = list(zip(mean, deviation, strict=True))
        if not pairs or not all(math.isfinite(a) and 0 < b < math.inf for a, b in pairs):
            raise ValueError(f"they are {mean} and {deviation}")
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise UsageError(
            f"Cannot read timm's `mean` and `std` from {config} ({error}). Pass --mean and "
            "--deviation"
        ) from error
    return data.Normalisation(mean, deviation)


def load(path: Path, network: models.Network, params: Any, *, new_head: bool) -> tuple[Any, Any]:
    """The head is that of `params`, unless the file's has as many classes."""
    try:
        with safetensors.safe_open(path, "numpy") as file:
            tensors = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
        classes = np.shape(params["head"]["kernel"])[-1:] if "head" in params else None
        fits = any(name in tensors and tensors[name].shape[:1] == classes for name in _HEADS)
        head = None if fits and not new_head else jax.device_get(params.get("head"))
        weights = models.from_timm(tensors, network, head=head)
    except (safetensors.SafetensorError, AttributeError, TypeError, ValueError) as error:
        size = " x ".join(map(str, network.image_shape))
        raise UsageError(
            f"--init-from {path} does not hold timm's weights for this --model at {size}: {error}"
        ) from error
    console.note(f"Starting from timm's weights in {path}, with {'a new' if head else 'its'} head")
    return weights
