"""Everything that decides a run's result. Each field is a flag of the command."""

import dataclasses
import math
import typing
from typing import Any, Literal

from svrg_experiments.data import Strength
from svrg_experiments.errors import UsageError

MethodName = Literal[
    "baseline",
    "svrg",
    "alpha",
    "early",
    "optimal",
    "adaptive",
    "saga",
    "adaptive_saga",
    "mars",
    "exact_mars",
]
ScheduleName = Literal[
    "linear",
    "quadratic",
    "geometric",
    "double_linear",
    "double_quadratic",
    "double_geometric",
    "early",
]

# The rate and the weight decay.
_OPTIMIZER_DEFAULTS = {
    "adamw": (4e-3, 0.05),
    "nadamw": (4e-3, 0.05),
    "muon": (4e-3, 0.05),
    "sgd": (0.03, 1e-4),
}

# A stored run may lack these. A new setting goes here, with the value that gives such a run.
_WHEN_ABSENT: dict[str, Any] = {
    "snapshot_batches": None,
    "label_noise": 0.0,
    "beta2": 0.999,
    "rand_augment": 9.0,
    "erase": 0.25,
    "mixup": 0.8,
    "cutmix": 1.0,
    "eval_every": 1,
}


@dataclasses.dataclass(frozen=True)
class Settings:
    """The settings of a run."""

    model: str = "mlp4"
    """One of the names that `svrg-optax models` prints."""
    data: str = "digits"
    """digits, an image folder, an .npz file, a name such as cifar10, or tfds:NAME."""
    method: MethodName = "alpha"
    """How gradients are corrected."""
    epochs: int = 30
    """Passes over the training data."""
    batch_size: int = 64
    """Examples in one step, over all devices and micro-batches."""
    seed: int = 0
    """Decides initialisation, order, augmentation and stochastic depth."""

    alpha0: float = 0.75
    """The first coefficient of the methods alpha and early."""
    schedule: ScheduleName = "linear"
    """How the coefficient of the method alpha falls."""
    early_fraction: float = 0.1
    """The share of epochs before the early schedule switches off."""
    snapshot_interval: int | None = None
    """Steps between snapshots. None is one epoch."""
    snapshot_batches: int | None = None
    """Estimate each snapshot's full gradient from this many random batches. None is all."""
    optimal_batches: int | None = None
    """Random batches behind each coefficient of the method optimal. None is the whole epoch."""
    cached: bool = False
    """Keep each batch's snapshot gradient, and do not recompute it."""
    cache_dtype: Literal["float32", "bfloat16", "int8", "int4"] = "float32"
    """The format of cached gradients, and of SAGA's table."""
    cache_on_host: bool = False
    """Keep cached gradients in host memory."""
    cache_limit_gib: float = 4.0
    """The largest cache or table allowed."""

    optimizer: Literal["adamw", "sgd", "nadamw", "muon"] = "adamw"
    """The base optimizer."""
    learning_rate: float | None = None
    """The peak rate. None is 0.03 for SGD, and otherwise 4e-3."""
    rate_schedule: Literal["cosine", "constant", "plateau"] = "cosine"
    """After warm-up: decay to 1e-6, stay, or divide by 10 when the batch loss stalls."""
    warmup_epochs: float = 0.0
    """Length of the linear warm-up."""
    plateau_epochs: int = 5
    """Epochs without improvement that count as a plateau."""
    weight_decay: float | None = None
    """None is 1e-4 for SGD, and otherwise 0.05. Biases, norms and embeddings are exempt."""
    momentum: float = 0.9
    """The momentum of SGD, Muon and MARS, or Adam's first beta."""
    beta2: float = 0.999
    """Adam's second beta."""
    clip_norm: float | None = None
    """Clip the corrected gradient to this global norm."""
    accumulate: int = 1
    """Compute each batch's gradient in this many micro-batches."""
    dtype: Literal["float32", "bfloat16"] = "float32"
    """The model's compute precision. Parameters stay float32."""

    augment: bool = False
    """Use the paper's crops, flips, RandAugment, erasing, mixup and CutMix."""
    rand_augment: float = 9.0
    """With --augment: RandAugment's magnitude, up to 10. 0 switches it off."""
    erase: float = 0.25
    """With --augment: the chance of random erasing."""
    mixup: float = 0.8
    """With --augment: the parameter of mixup's beta distribution. 0 switches it off."""
    cutmix: float = 1.0
    """With --augment: the same for CutMix."""
    label_smoothing: float = 0.0
    """In the training objective only."""
    label_noise: float = 0.0
    """Give this share of the training images another class. It is the same for every seed."""
    drop_path: float | None = None
    """The rate of stochastic depth. None is the paper's for the model."""
    image_size: int | None = None
    """The side of the model's input. None keeps small images as they are, and is otherwise 224."""
    train_examples: int | None = None
    """Train on a fixed, class-balanced subset of this size."""
    val_examples: int | None = None
    """Validate on a fixed, class-balanced subset of this size."""
    classes: int | None = None
    """Keep only this many classes."""
    data_dir: str | None = None
    """Where TFDS data sets are prepared."""

    train_loss: Literal["whole", "batches", "excess"] = "whole"
    """Record the loss on the whole clean training set, the mean over the epoch's batches, or, for
    logistic under SGD, the penalised objective's excess over its exact minimum."""
    eval_every: int = 1
    """Epochs between evaluations. The last epoch always has one."""
    track_variance: bool = False
    """Record the three variance metrics."""
    track_coefficient: bool = False
    """Record the optimal coefficient, with its correlation and deviation ratio."""
    track_points: int = 1
    """Measurements in each epoch: 1 is mid-epoch, and more run from its first step to its last."""
    track_batches: int = 16
    """Random batches behind each measurement."""

    def resolved(self) -> "Settings":
        """Checks the values, and fills in the optimizer's defaults."""
        rate, decay = _OPTIMIZER_DEFAULTS[self.optimizer]
        settings = dataclasses.replace(
            self,
            learning_rate=rate if self.learning_rate is None else self.learning_rate,
            weight_decay=decay if self.weight_decay is None else self.weight_decay,
        )
        _check(settings)
        return settings

    def lasting(self, epochs: int) -> "Settings":
        """The same run with its whole schedule stretched."""
        warmup = self.warmup_epochs * epochs / self.epochs
        return dataclasses.replace(self, epochs=epochs, warmup_epochs=warmup)

    def evaluates(self, epoch: int) -> bool:
        """Whether the epoch with this number, from 1, ends with an evaluation."""
        return epoch % self.eval_every == 0 or epoch == self.epochs

    def changes(self) -> dict[str, Any]:
        """The settings that differ from the defaults."""
        default = dataclasses.asdict(Settings())
        return {k: v for k, v in dataclasses.asdict(self).items() if v != default[k]}

    def data_options(self) -> dict[str, Any]:
        """The arguments of `data.load` and `data.describe`."""
        names = ("data", "image_size", "train_examples", "val_examples", "classes", "data_dir")
        return {name: getattr(self, name) for name in names}


def from_record(record: dict[str, Any]) -> Settings:
    """Reads stored settings strictly."""
    hints, record = typing.get_type_hints(Settings), _WHEN_ABSENT | record
    if odd := sorted(set(hints) ^ set(record)):
        raise ValueError(f"the setting {odd[0]!r} is {'missing' if odd[0] in hints else 'unknown'}")
    for name, hint in hints.items():
        value, options = record[name], typing.get_args(hint) or (hint,)
        if not (
            value in options or type(value) in options or (type(value) is int and float in options)
        ):
            raise ValueError(f"the setting {name!r} cannot be {value!r}")
    return Settings(**record).resolved()


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


_RANGES = {
    "above 0": (
        lambda x: x > 0,
        "epochs batch_size snapshot_interval cache_limit_gib learning_rate plateau_epochs "
        "clip_norm accumulate track_points snapshot_batches eval_every",
    ),
    "0 or more": (lambda x: x >= 0, "alpha0 warmup_epochs weight_decay mixup cutmix"),
    "from 0 to 1": (lambda x: 0 <= x <= 1, "erase"),
    "from 0 to 10": (lambda x: 0 <= x <= 10, "rand_augment"),
    "from 0 to 2**32 - 1": (lambda x: 0 <= x < 2**32, "seed"),
    "2 or more": (lambda x: x >= 2, "optimal_batches track_batches"),
    "at least 0 and below 1": (
        lambda x: 0 <= x < 1,
        "momentum beta2 label_smoothing label_noise drop_path",
    ),
    "above 0 and at most 1": (lambda x: 0 < x <= 1, "early_fraction"),
}


def _check(settings: Settings) -> None:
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
    if settings.cached and settings.snapshot_batches:
        raise UsageError("--cached passes over every batch anyway. Drop it, or --snapshot-batches")
    for name in Strength._fields:
        if getattr(settings, name) not in (0, getattr(Settings, name)) and not settings.augment:
            raise UsageError(f"{flag(name)} does nothing without --augment")
    if settings.train_loss == "excess" and not _is_ridge_logistic(settings):
        raise UsageError(
            "--train-loss excess needs --model logistic, --optimizer sgd and a --weight-decay "
            "above 0, without --augment or --label-smoothing"
        )
    if settings.track_variance and settings.method.endswith(("saga", "mars")):
        raise UsageError(f"--track-variance cannot measure --method {settings.method}. Drop it")
    if settings.method == "early" and settings.schedule not in ("linear", "early"):
        raise UsageError(
            f"--method early has its own schedule; drop --schedule {settings.schedule}"
        )


def _is_ridge_logistic(settings: Settings) -> bool:
    plain = not (settings.augment or settings.label_smoothing)
    return (
        plain
        and (settings.model, settings.optimizer) == ("logistic", "sgd")
        and bool(settings.weight_decay)
    )
