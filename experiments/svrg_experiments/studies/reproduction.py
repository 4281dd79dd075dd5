"""The paper's own curves, in the setting that they imply, and its ConvNeXt experiments."""

from dataclasses import replace

from svrg_experiments.studies.design import Axis, Study, relabelled
from svrg_experiments.studies.paper import DEPTHS, VARIANCES

_LINES: Axis = {
    "baseline": {"method": "baseline"},
    "SVRG": {"method": "svrg"},
    "α-SVRG": {"method": "alpha"},
}
_RATES = ("0.001", "0.002", "0.004", "0.008", "0.02")
_MLP = {"preset": "mlp4-cifar10", "eval_every": 1000}

# The paper measures the variance at every 20th step too. A sample of the batches would inflate the
# spectral variance: that of N is never below the total over N - 1.
_VARIANCE = {"track_variance": True, "track_every": 20, "track_batches": 97}
_CURVES = Study(
    "Loss and variance, over the paper's curves",
    lines=_LINES,
    base=_MLP | _VARIANCE | {"cached": True},
    metrics=("batch_loss", *VARIANCES),
    paper={"baseline": "baseline", "SVRG": "svrg", "α-SVRG": "alpha"},
    tracked_seed=0,
)
_COEFFICIENT = Study(
    "The optimal coefficient by depth, over the paper's curves",
    lines=DEPTHS,
    panels={"SGD": {"optimizer": "sgd"}, "AdamW": {"optimizer": "adamw"}},
    base=_MLP | {"method": "baseline", "epochs": 10, "track_coefficient": True, "track_every": 10},
    metrics=("optimal_coefficient",),
    paper={model: model for model in DEPTHS},
    seeds=(0,),
)
# A gradient of each of the 390 batches takes 7.0 GiB in float32.
_CACHED = {"cached": True, "cache_limit_gib": 8.0}
_CONVNEXT = Study(
    "Loss, accuracy and variance with the paper's augmentation",
    lines={
        "baseline": {"method": "baseline"},
        "SVRG": {"method": "svrg", **_CACHED},
        "α-SVRG": {"method": "alpha", **_CACHED},
        "4-bit table": {"method": "adaptive_saga", "cache_dtype": "int4", "track_variance": False},
        "α-SVRG, window 32": {"method": "alpha", "window": 32, "track_variance": False},
    },
    base={"preset": "convnext_femto-cifar10", "train_loss": "whole", "eval_every": 5}
    | {"track_variance": True, "track_batches": 32},
    metrics=("batch_loss", "train_loss", "val_top1", *VARIANCES),
    seeds=(0,),
    tune="first",
    tracked_seed=0,
)
_SMALL_DATA_LINES: Axis = {
    "baseline": {"method": "baseline"},
    "SVRG": {"method": "svrg", "cached": True},
    "α-SVRG": {"method": "alpha", "cached": True},
    "α-SVRG, fresh draws": {"method": "alpha", "snapshot_draws": "fresh"},
    "early α-SVRG": {"method": "early", "cached": True},
}
_FLOWERS_LINES = {name: line for name, line in _SMALL_DATA_LINES.items() if name != "SVRG"}


def _and_a_longer_baseline(lines: Axis, epochs: int) -> Axis:
    return {**lines, relabelled("baseline", epochs): {"method": "baseline", "epochs": epochs}}


_SMALL_DATA = Study(
    "Accuracy on a small, heavily augmented data set",
    lines=_and_a_longer_baseline(_SMALL_DATA_LINES, 600),
    base={"preset": "convnext_femto-stl10", "data": "cifar10", "image_size": 32}
    | {"train_examples": 5000, "eval_every": 15},
    metrics=("val_top1", "batch_loss"),
    cost="gradient_evaluations",
    quick={"lines": _and_a_longer_baseline(_SMALL_DATA_LINES, 4)},
)
_FLOWERS = replace(
    _SMALL_DATA,
    question="Accuracy with the paper's recipe for its smallest data set",
    lines=_and_a_longer_baseline(_FLOWERS_LINES, 1200),
    base={"preset": "convnext_femto-flowers", "eval_every": 30},
    quick={"lines": _and_a_longer_baseline(_FLOWERS_LINES, 4)},
)

REPRODUCTION = {
    "paper-curves": _CURVES,
    "paper-optimal": replace(
        _CURVES,
        question="The first epochs with the optimal coefficient, over the paper's curves",
        lines={"baseline": _LINES["baseline"], "optimal": {"method": "optimal"}},
        base={**_CURVES.base, "epochs": 5},
        paper={"baseline": "baseline", "optimal": "optimal"},
        seeds=(0,),
    ),
    "paper-coefficient": _COEFFICIENT,
    "paper-rates": replace(
        _COEFFICIENT,
        question="The optimal coefficient by learning rate, over the paper's curves",
        lines={label: {"learning_rate": float(label)} for label in _RATES},
        base={**_COEFFICIENT.base, "model": "logistic"},
        only_in={"0.02": "SGD"},
        paper=dict.fromkeys(_RATES, "logistic"),
    ),
    "paper-double-rate": replace(
        _COEFFICIENT,
        question="The optimal coefficient at twice SGD's learning rate, over the paper's curves",
        lines={model: DEPTHS[model] for model in ("mlp2", "mlp4")},
        panels={"": {}},
        base={**_COEFFICIENT.base, "learning_rate": 0.04},
    ),
    "paper-convnext-all": _CONVNEXT,
    "paper-small-data": _SMALL_DATA,
    "paper-flowers-64": replace(
        _FLOWERS,
        question="Accuracy with the paper's recipe for its smallest data set, at 64 pixels",
        lines={name: _FLOWERS_LINES[name] for name in ("baseline", "α-SVRG")},
        base={**_FLOWERS.base, "image_size": 64},
        seeds=(0,),
    ),
}
# These have no records in the repository.
NOT_YET_RUN = {"paper-flowers": _FLOWERS}
