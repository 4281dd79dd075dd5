"""Reads the config.json beside timm's weights, which says what their shapes cannot."""

import json
import math
import re
from pathlib import Path
from typing import Any, get_args

from svrg_experiments import console, data
from svrg_experiments.data.augmentation.transforms import USUAL
from svrg_experiments.errors import DAMAGE, UsageError
from svrg_experiments.settings import Settings

# The architectures of timm's that compute what each model here does.
_ARCHITECTURES = {
    "resnet18": "resnet18",
    "convnext_femto": "convnext_femto",
    "convnext_base": "convnext_base",
    "vit_tiny": "(vit|deit)_tiny_patch16_(224|384)",
    "vit_base": "(vit|deit)_base_patch16_(224|384)",
    "mixer_s32": "mixer_s32_224",
}
# Arguments that change only a shape, which the tensors show, or only training.
_HARMLESS = re.compile("num_classes|in_chans|img_size|\\w*drop\\w*_rate")
# timm's default for its ViTs and Mixers. Its other families have ImageNet's.
_HALVES = data.Normalisation((0.5,) * 3, (0.5,) * 3)


def preprocessing(file: Path, settings: Settings) -> dict[str, Any]:
    """The settings that give the weights their images. Refuses a network that is not the model."""
    path, model = file.with_name("config.json"), settings.model
    if not path.exists():
        usual = _HALVES if model.startswith(("vit", "mixer")) else USUAL[3]
        console.note(
            f"There is no config.json beside {file}, so it is taken for timm's plain {model}"
            + (
                "."
                if settings.mean
                else f", with the mean {usual.mean} and the deviation {usual.deviation}."
            )
        )
        return usual._asdict()
    try:
        config = json.loads(path.read_bytes())
        images = config.get("pretrained_cfg", config)
        found = {} if settings.mean else _normalisation(images)._asdict()
        framing = {"centre_share": images.get("crop_pct"), "resample": images.get("interpolation")}
        if size := images.get("input_size"):
            framing["image_size"] = int(size[-1])
        unlike = _unlike_the_model(config, model) or _unlike_the_framing(images, settings)
    except DAMAGE as error:
        raise UsageError(
            f"Cannot read timm's {path} ({error!r}). Pass --mean and --deviation if it has no "
            "`mean` and `std`"
        ) from error
    if unlike:
        raise UsageError(f"--init-from cannot follow {path}: {unlike}")
    return found | framing


def _normalisation(images: dict[str, Any]) -> data.Normalisation:
    mean, deviation = (tuple(map(float, images[name])) for name in ("mean", "std"))
    pairs = list(zip(mean, deviation, strict=True))
    if not pairs or not all(math.isfinite(a) and 0 < b < math.inf for a, b in pairs):
        raise ValueError(f"its mean and std are {mean} and {deviation}")
    return data.Normalisation(mean, deviation)


def _unlike_the_model(config: dict[str, Any], model: str) -> str | None:
    name = config.get("architecture")
    fitting = [x for x, pattern in _ARCHITECTURES.items() if re.fullmatch(pattern, name or "")]
    if name and model not in fitting:
        advice = f"Pass --model {fitting[0]}" if fitting else "No model here computes the same"
        return f"its architecture is {name}, and not {model}. {advice}"
    own = {"global_pool": "token" if model.startswith("vit") else "avg", "output_stride": 32}
    stated = [(x, config[x]) for x in own if x in config] + [
        *(config.get("model_args") or {}).items()
    ]
    for key, value in stated:
        if (key, value) not in own.items() and not _HARMLESS.fullmatch(key):
            return f"it has {key}={value!r}, unlike {model}"
    return None


def _unlike_the_framing(images: dict[str, Any], settings: Settings) -> str | None:
    mode, share = images.get("crop_mode") or "center", images.get("crop_pct") or 1
    if not settings.centre_share and not (mode == "center" and 0 < share <= 1):
        return f"it crops by {mode}, at {share}. For a centre crop, pass --centre-share"
    *_, height, width = images.get("input_size") or (0, 0)
    if not settings.image_size and height != width:
        return f"its images are {height} x {width}. For square ones, pass --image-size"
    resample = images.get("interpolation") or "bicubic"
    if not settings.resample and resample not in get_args(data.Resample):
        return f"its interpolation is {resample}. For another, pass --resample"
    return None
