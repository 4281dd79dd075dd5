"""The rows of the paper's tables, as settings."""

import dataclasses
from typing import Any, NamedTuple

from svrg_experiments.errors import UsageError
from svrg_experiments.settings import Settings, from_record


class _Row(NamedTuple):
    batch_size: int
    warmup_epochs: int
    epochs: int
    resnet_epochs: int
    alpha0: float  # The one behind the paper's training loss in its table of small data sets.


SMALL_DATA = {
    "cifar100": _Row(1024, 50, 300, 150, 0.5),
    "pets": _Row(128, 100, 600, 200, 0.5),
    "flowers": _Row(128, 100, 600, 150, 0.75),
    "stl10": _Row(128, 50, 300, 200, 0.75),
    "food101": _Row(1024, 50, 300, 50, 0.5),
    "dtd": _Row(128, 100, 600, 200, 0.75),
    "svhn": _Row(1024, 20, 100, 50, 0.5),
    "eurosat": _Row(512, 40, 200, 100, 1.0),
}
IMAGENET_ALPHA0 = {
    "convnext_femto": 0.75,
    "vit_tiny": 0.75,
    "swin_femto": 0.75,
    "mixer_s32": 0.75,
    "vit_base": 0.5,
    "convnext_base": 0.5,
}

_RECIPE = Settings(augment=True, label_smoothing=0.1, image_size=224, train_loss="batches")
_MLPS = ("logistic", "mlp2", "mlp4")
_LARGE_MODELS = ("vit_base", "convnext_base")
# Fitted to the paper's curves: 0.02 to mlp4's loss, the rest to the logistic model's coefficient.
_MLP_RATES = {"sgd": 0.02, "adamw": 4e-3}
_LOGISTIC_RATES = _MLP_RATES | {"sgd": 8e-3}
_MLP_SETTING = {
    "batch_size": 512,
    "rate_schedule": "constant",
    "weight_decay": 0.0,
    "train_loss": "batches",
}
_RESNET = {"optimizer": "sgd", "learning_rate": 0.1, "rate_schedule": "plateau", "alpha0": 0.5}


def _rows() -> list[Settings]:
    recipe = lambda model, data, **rest: dataclasses.replace(
        _RECIPE, model=model, data=data, **rest
    )
    rows = [
        recipe(model, "imagenet", batch_size=4096, warmup_epochs=50, epochs=300, alpha0=alpha0)
        for model, alpha0 in IMAGENET_ALPHA0.items()
    ]
    for data, (batch, warmup, epochs, resnet_epochs, alpha0) in SMALL_DATA.items():
        femto = {"warmup_epochs": warmup, "epochs": epochs, "alpha0": alpha0}
        rows.append(recipe("convnext_femto", data, batch_size=batch, **femto))
        rows.append(recipe("resnet18", data, batch_size=batch, epochs=resnet_epochs, **_RESNET))
    # The paper gives no batch size, rate or warm-up for CIFAR-10. These are this project's.
    cifar: dict[str, Any] = {"batch_size": 128, "epochs": 30, "alpha0": 0.5}
    rows.append(recipe("convnext_femto", "cifar10", warmup_epochs=5, image_size=32, **cifar))
    mlp = dataclasses.replace(Settings(data="cifar10", optimizer="sgd"), **cifar)
    return rows + [dataclasses.replace(mlp, model=name) for name in _MLPS]


PRESETS = {f"{row.model}-{row.data}": row for row in _rows()}


def configure(preset: str | None, overrides: dict[str, Any]) -> Settings:
    """Returns a preset, or the defaults, with `overrides` on top."""
    if preset is None:
        return Settings(**overrides)
    if preset not in PRESETS:
        raise UsageError(f"There is no preset {preset!r}. Choose from: {', '.join(PRESETS)}")
    row = PRESETS[preset]
    method = overrides.get("method", row.method)
    share = overrides.get("epochs", row.epochs) / row.epochs
    implied: dict[str, Any] = {"warmup_epochs": row.warmup_epochs * share}
    if row.model in _MLPS:
        logistic = overrides.get("model", row.model) == "logistic"
        rates = _LOGISTIC_RATES if logistic else _MLP_RATES
        implied["learning_rate"] = rates.get(overrides.get("optimizer", row.optimizer))
    if preset == "convnext_femto-imagenet" and method == "alpha":
        implied["learning_rate"] = 8e-3
    if row.model == "convnext_femto" and method == "early":
        implied["alpha0"] = 0.75
    return dataclasses.replace(row, **implied | _as_the_authors(row, overrides) | overrides)


def kept_by(stored: dict[str, Any], preset: str | None) -> dict[str, Any]:
    """A stored run's own values for what has changed since it began, so that it can resume."""
    names = ["authors_vit_stem", "snapshot_draws"] if stored else []
    if stored and "init" not in stored and (row := PRESETS.get(preset or "")):
        names += [*_as_the_authors(row, {}), *(["learning_rate"] if row.model in _MLPS else [])]
    return {name: getattr(from_record(stored), name) for name in names}


def _as_the_authors(row: Settings, overrides: dict[str, Any]) -> dict[str, Any]:
    """What their code does beyond the paper's tables, and what their MLPs' curves imply."""
    # They mix on each GPU apart. An odd group would split a pair.
    group = max(2, overrides.get("batch_size", row.batch_size) // 16 * 2)
    if row.data == "imagenet":
        group = 64 if row.model in _LARGE_MODELS else 128
    return {
        "init": "authors",
        "nesterov": overrides.get("optimizer", row.optimizer) == "sgd",
        "decay_position_bias": False,
        "posterize_bits": 0,
        "mix_group": group,
        **(_MLP_SETTING if row.model in _MLPS else {}),
    }
