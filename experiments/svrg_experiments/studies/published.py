"""The studies behind the manual's tables and figures, at a scale that two CPU cores can run."""

from dataclasses import replace
from typing import Any

from svrg_experiments.studies.cost import COST
from svrg_experiments.studies.design import Axis, Study
from svrg_experiments.studies.paper import DEPTHS, STUDIES_OF_THE_PAPER
from svrg_experiments.studies.windows import WINDOWS

# With the paper's a0 for its MLPs. The cache changes the cost, and not the trajectory.
_MLP = {"data": "cifar10", "batch_size": 128, "val_examples": 2000, "alpha0": 0.5, "cached": True}
_LARGE = _MLP | {"train_examples": 10_000, "epochs": 20}
_SGD: dict[str, Any] = {"optimizer": "sgd", "learning_rate": 0.02}
_CONSTANT = {"rate_schedule": "constant"}
_OPTIMIZERS: Axis = {"SGD": _SGD, "AdamW": {"learning_rate": 5e-4}}
_LINES: Axis = {
    "baseline": {"method": "baseline"},
    "SVRG": {"method": "svrg"},
    "α-SVRG": {"method": "alpha"},
    "early α-SVRG": {"method": "early"},
    "adaptive": {"method": "adaptive"},
}


def _lines(*names: str) -> dict[str, Any]:
    return {name: _LINES[name] for name in names}


def _longer(epochs: int) -> dict[str, Any]:
    return {f"baseline, {epochs} epochs": {"method": "baseline", "epochs": epochs}}


def _ablation(name: str, **changes: Any) -> Study:
    """The rate is the best for the baseline at batch 128, of 2.5e-4, 5e-4, 1e-3 and 2e-3."""
    study, small = STUDIES_OF_THE_PAPER[name], {"train_examples": 2560, "epochs": 12}
    return replace(
        study,
        base=_MLP | small | {"learning_rate": 1e-3},
        metrics=("train_loss",),
        **changes,
    )


_VARIANCE = Study(
    "Gradient variance and loss",
    lines=_lines("baseline", "SVRG", "α-SVRG"),
    panels={model: DEPTHS[model] for model in ("logistic", "mlp4")},
    base=_LARGE | _SGD | {"track_variance": True},
    metrics=STUDIES_OF_THE_PAPER["variance"].metrics,
    tune="first",
)
_DEPTH = Study(
    "The optimal coefficient at each model's best learning rate",
    lines=DEPTHS,
    panels=_OPTIMIZERS,
    base=_LARGE | {"method": "baseline", "track_coefficient": True, "track_points": 3},
    metrics=("optimal_coefficient", "correlation"),
    tune="each",
)
_METHODS = Study(
    "Each method at the baseline's best learning rate",
    lines={**_LINES, **_longer(40)},
    panels=_OPTIMIZERS,
    base=_LARGE,
    tune="first",
    cost="gradient_evaluations",
    quick={"lines": {**_lines("baseline", "adaptive"), **_longer(4)}},
)
_CONTEST = Study(
    "Early, rarer and sampled snapshots",
    lines=_lines("baseline", "α-SVRG", "early α-SVRG")
    | {
        "rarer snapshots": {"cached": False, "snapshot_interval": 4 * 39},
        "sampled snapshots": {"cached": False, "snapshot_batches": 10},
    },
    base=_LARGE | {"model": "mlp2", "train_examples": 5000, "learning_rate": 4e-3},
    tune="each",
    cost="gradient_evaluations",
    equal_budgets=True,
)
_CONVEX = {"model": "logistic", "image_size": 8, "train_loss": "excess"}

ON_LESS_DATA = {
    "mlp-variance": _VARIANCE,
    "mlp-variance-all": replace(
        _VARIANCE,
        question="Gradient variance and loss, at the learning rate of mlp-variance",
        lines=_lines("baseline", "SVRG"),
        base={**_VARIANCE.base, "train_examples": None, "val_examples": None, "epochs": 30},
        seeds=(0,),
        tune=None,
    ),
    "mlp-depth": _DEPTH,
    "mlp-methods": _METHODS,
    "mlp-adaptive": Study(
        "The adaptive coefficient against linear schedules",
        lines=_lines("baseline")
        | {f"a0 = {alpha0:g}": {"alpha0": alpha0} for alpha0 in (0.5, 0.75, 1.0)}
        | _lines("adaptive"),
        panels={
            "SGD 0.03": _SGD | {"learning_rate": 0.03},
            "AdamW 0.001": {"learning_rate": 1e-3},
            "AdamW 0.004": {"learning_rate": 4e-3},
            "AdamW 0.001, batch 32": {"learning_rate": 1e-3, "batch_size": 32},
        },
        base=_MLP | {"train_examples": 3072, "epochs": 12},
        metrics=("train_loss",),
    ),
    "mlp-alpha0": _ablation("alpha0", x=("alpha0", (0.1, 0.25, 0.5, 0.75, 1.0))),
    "mlp-schedules": _ablation("schedules", x=None, quick={}),
    "mlp-batch-size": _ablation("batch-size"),
    "mlp-inner-loop": _ablation("inner-loop", x=("snapshot_interval", (2, 5, 20, 40, 120))),
}
AT_EQUAL_COST = {
    "convex": Study(
        "A convex problem with an L2 penalty",
        lines={
            **_longer(60),
            "constant rate, 60 epochs": {"method": "baseline", "epochs": 60, **_CONSTANT},
            "SVRG": {"method": "svrg", **_CONSTANT},
            "α-SVRG": {"method": "alpha"},
            "adaptive": {"method": "adaptive", **_CONSTANT},
        },
        panels={f"penalty {value:g}": {"weight_decay": value} for value in (1e-1, 1e-2, 1e-3)},
        # The batch size divides the data, so that the snapshot's gradient leaves no example out.
        base=_LARGE | _SGD | _CONVEX | {"batch_size": 100, "epochs": 30},
        tune="each",
        cost="gradient_evaluations",
        floor=1e-12,  # The minima are known no better.
        quick={
            "lines": {name: line | _CONVEX for name, line in _lines("baseline", "SVRG").items()}
        },
    ),
    "cheaper-snapshots": _CONTEST,
    "constant-rate": replace(
        _CONTEST,
        question="Equal gradients at a constant learning rate",
        lines=_lines("baseline", "SVRG", "α-SVRG", "adaptive"),
        base={**_CONTEST.base, **_CONSTANT, "learning_rate": 2e-3},
    ),
    "costly-pipeline": replace(
        _CONTEST,
        question="Equal seconds with augmentation",
        lines=_lines("baseline", "α-SVRG"),
        base={**_CONTEST.base, "augment": True, "learning_rate": 2.5e-4},
        cost="seconds",
    ),
    # A pretrained ResNet halves the resolution five times, so CIFAR's images are enlarged.
    "fine-tune": Study(
        "Fine-tuning at equal gradients",
        lines={"baseline": {"method": "baseline"}, "α-SVRG": {"method": "alpha", "cached": True}},
        base={"model": "resnet18", "init_from": "model.safetensors", "data": "cifar10"}
        | {"train_examples": 2000, "val_examples": 5000, "image_size": 64, "batch_size": 64}
        | {"epochs": 6, "warmup_epochs": 1, "learning_rate": 4e-3, "eval_every": 1000},
        metrics=("train_loss", "val_loss", "val_top1"),
        tune="each",
        cost="gradient_evaluations",
        equal_budgets=True,
    ),
}
PUBLISHED = ON_LESS_DATA | AT_EQUAL_COST | WINDOWS | COST
