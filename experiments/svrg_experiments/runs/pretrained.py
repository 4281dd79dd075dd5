"""Reads a safetensors file of timm's, with no PyTorch and no download."""

from pathlib import Path
from typing import Any

import jax
import numpy as np
import safetensors

from svrg_experiments import console, models
from svrg_experiments.errors import UsageError
from svrg_experiments.runs import weights

_PICKLES = (".bin", ".ckpt", ".pkl", ".pt", ".pth", ".tar")
_HEADS = ("fc.weight", "head.fc.weight", "head.weight")


def timm_file(path: Path) -> Path | None:
    """None for a run or an exported file, whose tensors have slashes in their names."""
    if path.is_dir() and not (path / "settings.json").exists():
        files = [*path.glob("*.safetensors")] or [x for x in path.iterdir() if x.suffix in _PICKLES]
        if len(files := [x for x in files if x.stem == "model"] or files) > 1:
            raise UsageError(
                f"Pass one of these files as --init-from: {', '.join(map(str, files))}"
            )
        return timm_file(files[0]) if files else None
    if path.is_file() and path.suffix.lower() in _PICKLES:
        raise UsageError(
            f"--init-from loads no pickle, which could run code. Pass the model's safetensors "
            f"file in place of: {path}"
        )
    try:
        with safetensors.safe_open(path, "numpy") as file:
            return None if any(name.startswith("params/") for name in file.keys()) else path  # noqa: SIM118
    except (OSError, safetensors.SafetensorError):
        return None


def load(path: Path, network: models.Network, params: Any, *, new_head: bool) -> tuple[Any, Any]:
    """The head is that of `params`, unless the file's has as many classes."""
    try:
        tensors = weights.tensors(path)
        classes = np.shape(params["head"]["kernel"])[-1:] if "head" in params else None
        fits = any(name in tensors and tensors[name].shape[:1] == classes for name in _HEADS)
        head = None if fits and not new_head else jax.device_get(params.get("head"))
        trees = models.from_timm(tensors, network, head=head)
    except (safetensors.SafetensorError, AttributeError, TypeError, ValueError) as error:
        size = " x ".join(map(str, network.image_shape))
        raise UsageError(
            f"--init-from {path} does not hold timm's weights for this --model at {size}: {error}"
        ) from error
    console.note(f"Starting from timm's weights in {path}, with {'a new' if head else 'its'} head")
    return trees
