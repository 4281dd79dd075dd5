"""Refuses settings that are out of range, or do not go together."""

import math
from typing import TYPE_CHECKING

from svrg_experiments.errors import UsageError
from svrg_experiments.settings.groups import Augmentation

if TYPE_CHECKING:
    from svrg_experiments.settings import Settings


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


_MOST = {"epochs": 10**6, "image_size": 4096, "track_points": 10**6}
_RANGES = {
    "above 0": (
        lambda x: x > 0,
        "epochs batch_size snapshot_interval cache_limit_gib learning_rate plateau_epochs "
        "clip_norm accumulate track_points snapshot_batches eval_every epsilon track_every window",
    ),
    "0 or more": (lambda x: x >= 0, "alpha0 warmup_epochs weight_decay mixup cutmix final_rate"),
    "from 0 to 1": (lambda x: 0 <= x <= 1, "erase crop flip"),
    "from 0 to 4": (lambda x: 0 <= x <= 4, "posterize_bits"),
    "even, and 2 or more": (lambda x: x >= 2 and x % 2 == 0, "mix_group"),
    "from 0 to 10": (lambda x: 0 <= x <= 10, "rand_augment"),
    "from 0 to 2**32 - 1": (lambda x: 0 <= x < 2**32, "seed"),
    "2 or more": (lambda x: x >= 2, "optimal_batches track_batches"),
    "at least 0 and below 1": (
        lambda x: 0 <= x < 1,
        "momentum beta2 label_smoothing label_noise drop_path ema",
    ),
    "above 0 and at most 1": (lambda x: 0 < x <= 1, "early_fraction layer_decay centre_share"),
}


def check(settings: "Settings") -> None:
    for name, value in vars(settings).items():
        if isinstance(value, int) and name != "seed" and value > (most := _MOST.get(name, 10**9)):
            raise UsageError(f"{flag(name)} can be at most {most:,}, not {value}")
    for wanted, (holds, names) in _RANGES.items():
        for name in names.split():
            value = getattr(settings, name)
            if value is not None and not (math.isfinite(value) and holds(value)):
                raise UsageError(f"{flag(name)} must be {wanted}, not {value}")
    if settings.warmup_epochs >= settings.epochs:
        raise UsageError(
            f"--warmup-epochs {settings.warmup_epochs:g} must be below --epochs {settings.epochs}"
        )
    if "geometric" in settings.schedule and settings.alpha0 == 0:
        raise UsageError(f"--schedule {settings.schedule} needs an --alpha0 above 0")
    for name in ("snapshot_interval", "snapshot_batches"):
        if settings.window and getattr(settings, name):
            raise UsageError(
                f"--window sets both when a snapshot is taken and its batches. Drop {flag(name)}"
            )
    if settings.cached and settings.snapshot_batches:
        raise UsageError(
            "--cached passes over every batch anyway. Remove either --cached or --snapshot-batches"
        )
    if settings.cached and settings.snapshot_draws == "fresh":
        raise UsageError(
            "--snapshot-draws fresh cannot fill a cache, since a step needs its own batch's "
            f"gradient. Remove either that or {'--window' if settings.window else '--cached'}"
        )
    for name in ("crop", "flip", "rand_augment", "erase", "mixup", "cutmix"):
        if getattr(settings, name) not in (0, getattr(Augmentation, name)) and not settings.augment:
            raise UsageError(f"{flag(name)} does nothing without --augment")
    if settings.nesterov and settings.optimizer != "sgd":
        raise UsageError("--nesterov is for --optimizer sgd. For Adam, use --optimizer nadamw")
    numbers = (*settings.mean, *settings.deviation)
    if len(settings.mean) != len(settings.deviation) or not all(map(math.isfinite, numbers)):
        raise UsageError("--mean and --deviation go together, with a number for each channel")
    if min(settings.deviation, default=1) <= 0:
        raise UsageError("--deviation must be above 0")
    if settings.label_file == "none" and (settings.file_column or settings.label_column):
        raise UsageError("--file-column and --label-column do nothing with --label-file none")
    if settings.train_split == "none":
        raise UsageError("--train-split must name a split. Only --val-split can be none")
    if settings.new_head and settings.init_from is None:
        raise UsageError("--new-head does nothing without --init-from")
    if settings.track_every and settings.track_points != 1:
        raise UsageError("--track-every replaces --track-points. Drop one of them")
    if settings.train_loss == "excess" and not _is_ridge_logistic(settings):
        raise UsageError(
            "--train-loss excess needs --model logistic, --optimizer sgd and a --weight-decay "
            "above 0, without --augment or --label-smoothing"
        )
    if settings.track_variance and settings.method.endswith(("saga", "mars")):
        raise UsageError(f"--track-variance cannot measure --method {settings.method}. Drop it")
    if settings.method == "replayed" and (settings.track_variance or settings.track_coefficient):
        raise UsageError("--method replayed cannot be tracked. Track --method baseline")
    if settings.method == "early" and settings.schedule not in ("linear", "early"):
        raise UsageError(
            f"--method early has its own schedule; drop --schedule {settings.schedule}"
        )


def _is_ridge_logistic(settings: "Settings") -> bool:
    plain = not (settings.augment or settings.label_smoothing)
    return (
        plain
        and (settings.model, settings.optimizer) == ("logistic", "sgd")
        and bool(settings.weight_decay)
    )
