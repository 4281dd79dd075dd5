"""Studies that the manual does not show, since others give their findings. They still run."""

from dataclasses import replace

from svrg_experiments.studies.cost import WHOLE_BATCH_MIXING
from svrg_experiments.studies.design import Axis, Study
from svrg_experiments.studies.published import PUBLISHED

_SMALL_CONVNEXT = {"preset": "convnext_femto-cifar10", "train_examples": 5000, "cached": True}


def _lines_of(study: str, *names: str) -> Axis:
    return {name: PUBLISHED[study].lines[name] for name in names}


UNPUBLISHED = {
    "mlp-depth-one-rate": replace(
        PUBLISHED["mlp-depth"],
        question="The optimal coefficient on 10,000 images, at mlp4's best rate",
        panels={"SGD": PUBLISHED["mlp-depth"].panels["SGD"], "AdamW": {"learning_rate": 1e-3}},
        tune=None,
    ),
    "noisy-labels": replace(
        PUBLISHED["constant-rate"],
        question="mlp2 on 5,000 images, 40% of them wrongly labelled",
        base={**PUBLISHED["cheaper-snapshots"].base, "label_noise": 0.4},
    ),
    "paper-convnext": Study(
        "convnext_femto on 5,000 images, with the preset's recipe",
        lines=_lines_of("mlp-methods", "baseline", "SVRG", "α-SVRG"),
        base=_SMALL_CONVNEXT | {"val_examples": 5000, "train_loss": "whole", "eval_every": 5},
        metrics=("batch_loss", "train_loss", "val_top1"),
        seeds=(0,),
    ),
    "convnext-short": replace(
        PUBLISHED["mlp-methods"],
        question="convnext_femto on 5,000 images",
        lines={
            **_lines_of("mlp-methods", "baseline", "SVRG", "α-SVRG", "early α-SVRG", "adaptive"),
            "baseline, 24 epochs": {"method": "baseline", "epochs": 24},
        },
        panels={"": {}},
        base=_SMALL_CONVNEXT
        | {"val_examples": 1000, "epochs": 12, "learning_rate": 2e-3, "alpha0": 0.5}
        | WHOLE_BATCH_MIXING,
        seeds=(0, 1),
    ),
    "table-convnext": Study(
        "convnext_femto on 5,000 images, with the paper's whole recipe",
        lines=_lines_of("table-mlp", "baseline", "table", "α-SVRG"),
        panels={f"rate {rate:g}": {"learning_rate": rate} for rate in (2e-3, 1e-3)},
        only_in={"α-SVRG": "rate 0.002"},
        base=PUBLISHED["match-convnext"].base,
        seeds=(1,),
    ),
}
