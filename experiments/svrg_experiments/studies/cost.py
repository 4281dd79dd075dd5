"""The studies of what `adaptive_saga` buys, in which every line is measured by its speed-up."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from svrg_experiments.studies.design import Axis, Study

# MARS has its paper's betas, and Muon its own usual momentum.
_LINES: Axis = {
    "baseline": {"method": "baseline"},
    "table": {"method": "adaptive_saga"},
    "MARS": {"method": "mars", "momentum": 0.95, "beta2": 0.99},
    "α-SVRG": {"method": "alpha", "alpha0": 0.5, "cached": True},
}
_AT_THE_END = {"eval_every": 1000}
_CIFAR = _AT_THE_END | {"data": "cifar10", "batch_size": 128, "val_examples": 5000}
_CROPS_AND_FLIPS = {"augment": True, "rand_augment": 0.0, "erase": 0.0, "mixup": 0.0, "cutmix": 0.0}


def _lines(*names: str) -> Axis:
    return {name: _LINES[name] for name in names}


def contest(question: str, base: Mapping[str, Any], muon: Mapping[str, Any]) -> Study:
    """Three optimizers, alone and with `adaptive_saga`. AdamW also with MARS and α-SVRG."""
    return Study(
        question,
        lines=_LINES,
        panels={
            "AdamW": {"optimizer": "adamw"},
            "NAdamW": {"optimizer": "nadamw"},
            "Muon": {"optimizer": "muon", "momentum": 0.95, **muon},
        },
        only_in={"MARS": "AdamW", "α-SVRG": "AdamW"},
        base=_AT_THE_END | dict(base),
        tune="each",
        tuning_seed=1000,
        speed_up=True,
    )


_PAIR = Study("", _lines("baseline", "table"), tune="each", tuning_seed=1000, speed_up=True)
# Unlike the preset, the short ConvNeXt runs mix whole batches, and keep a bit in Posterize.
_WHOLE_BATCH_MIXING = {
    "mix_group": None,
    "posterize_bits": 1,
    "init": "default",
    "decay_position_bias": True,
}
_RECIPE = (
    _CIFAR
    | _WHOLE_BATCH_MIXING
    | {
        "preset": "convnext_femto-cifar10",
        "train_examples": 5000,
        "train_loss": "whole",
    }
)

COST = {
    "table-mlp": contest(
        "Speed-ups of adaptive_saga",
        _CIFAR | {"train_examples": 10_240, "image_size": 16, "epochs": 20, "learning_rate": 4e-3},
        muon={"epochs": 10, "learning_rate": 8e-3},
    ),
    "table-cnn": contest(
        "Speed-ups of adaptive_saga, with crops and flips",
        _CIFAR | _CROPS_AND_FLIPS | {"model": "cnn", "train_examples": 5120, "epochs": 20},
        muon={"learning_rate": 8e-3},
    ),
    "table-many-batches": replace(
        _PAIR,
        question="Speed-ups of adaptive_saga with many batches",
        lines={**_PAIR.lines, "4-bit table": {**_LINES["table"], "cache_dtype": "int4"}},
        panels={"NAdamW": {"optimizer": "nadamw"}},
        base=_CIFAR | {"image_size": 16, "epochs": 16, "learning_rate": 2e-3},
    ),
    # The speed benchmark takes from these two how long SAGA needs for α-SVRG's loss.
    "match-mlp4": replace(
        _PAIR,
        question="adaptive_saga against α-SVRG",
        lines=_lines("table", "α-SVRG"),
        base=_CIFAR | {"train_examples": 5120, "epochs": 15, "learning_rate": 1e-3},
    ),
    # Its rates are the baseline's best, and for SAGA half of that, at which this seed does
    # not stall.
    "match-convnext": Study(
        "adaptive_saga against α-SVRG, with the paper's augmentation",
        lines={
            "table": {**_LINES["table"], "learning_rate": 1e-3},
            "α-SVRG": {**_LINES["α-SVRG"], "learning_rate": 2e-3},
        },
        base=_RECIPE,
        seeds=(1,),
        speed_up=True,
    ),
}
