"""The paper's own curves, in the setting that they imply, and its ConvNeXt run on a subset."""

from dataclasses import replace

from svrg_experiments.studies.design import Axis, Study
from svrg_experiments.studies.paper import DEPTHS, VARIANCES

_LINES: Axis = {
    "baseline": {"method": "baseline"},
    "SVRG": {"method": "svrg"},
    "α-SVRG": {"method": "alpha"},
}
_MLP = {"preset": "mlp4-cifar10", "eval_every": 1000}

# The paper measures the variance at every 20th step too.
_CURVES = Study(
    "mlp4 under SGD on all of CIFAR-10, over the paper's curves",
    lines=_LINES,
    base=_MLP | {"cached": True, "track_variance": True, "track_every": 20},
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
    "paper-convnext": Study(
        "convnext_femto on 5,000 images, with the preset's recipe",
        lines=_LINES,
        base={"preset": "convnext_femto-cifar10", "train_examples": 5000, "val_examples": 5000}
        | {"cached": True, "train_loss": "whole", "eval_every": 5},
        metrics=("batch_loss", "train_loss", "val_top1"),
        seeds=(0,),
    ),
}
