"""The paper's analyses, in its own settings."""

from svrg_experiments.presets import IMAGENET_ALPHA0, SMALL_DATA
from svrg_experiments.studies.design import Axis, Study, each


def _small_data(model: str) -> Axis:
    return {data: {"preset": f"{model}-{data}"} for data in SMALL_DATA}


_VERSUS = each("method", "baseline", "alpha")
_THREE = each("method", "baseline", "svrg", "alpha")
DEPTHS = each("model", "logistic", "mlp2", "mlp4")
_SCHEDULES = each(
    "schedule",
    *("linear", "quadratic", "geometric"),
    *("double_linear", "double_quadratic", "double_geometric"),
)
_ANALYSIS = {"preset": "convnext_femto-stl10", "alpha0": 0.5}
_WATCH_COEFFICIENT = {
    "preset": "mlp4-cifar10",
    "method": "baseline",
    "track_coefficient": True,
    "track_points": 5,
}

VARIANCES = ("variance_directional", "variance_total", "variance_spectral")

STUDIES_OF_THE_PAPER = {
    "variance": Study(
        "Gradient variance and loss by method",
        lines=each("method", "baseline", "svrg", "alpha", "optimal", "adaptive"),
        panels=each("model", "mlp4", "logistic"),
        base={"preset": "mlp4-cifar10", "track_variance": True},
        metrics=(*VARIANCES, "train_loss"),
    ),
    "variance-adamw": Study(
        "Gradient variance and loss under AdamW",
        lines=_VERSUS,
        base={"preset": "mlp4-cifar10", "optimizer": "adamw", "track_variance": True},
        metrics=(*VARIANCES, "train_loss"),
    ),
    "variance-convnext": Study(
        "Gradient variance and loss with augmentation",
        lines=_VERSUS,
        base={"preset": "convnext_femto-cifar10", "track_variance": True},
        metrics=(*VARIANCES, "train_loss"),
    ),
    # The paper gives only the epochs. The batch is that of its tables, and the size CIFAR's.
    "optimal-data": Study(
        "The optimal coefficient on other data",
        lines=each("method", "baseline", "svrg", "optimal"),
        panels={
            data: {"data": data, "epochs": epochs, "batch_size": SMALL_DATA[data].batch_size}
            for data, epochs in (("flowers", 15), ("eurosat", 25))
        },
        base={"preset": "mlp4-cifar10", "image_size": 32, "track_variance": True, "cached": True},
        metrics=(*VARIANCES, "train_loss"),
        quick={"panels": {"": {}}},
    ),
    "depth": Study(
        "The optimal coefficient and its two factors by depth",
        lines=DEPTHS,
        panels={"sgd": {"optimizer": "sgd"}, "adamw": {"optimizer": "adamw"}},
        base=_WATCH_COEFFICIENT,
        metrics=("optimal_coefficient", "correlation", "deviation_ratio"),
    ),
    "classes": Study(
        "The optimal coefficient by number of classes",
        lines=each("data", "cifar10", "cifar100"),
        panels=DEPTHS,
        base=_WATCH_COEFFICIENT,
        metrics=("optimal_coefficient",),
        quick={"lines": {f"{count} classes": {"classes": count} for count in (2, 10)}},
    ),
    "alpha0": Study(
        "The initial coefficient",
        lines=_VERSUS,
        x=("alpha0", (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0)),
        base=_ANALYSIS,
    ),
    "alpha0-data": Study(
        "The initial coefficient on each data set",
        lines=_THREE,
        panels=_small_data("convnext_femto"),
        x=("alpha0", (0.5, 0.75, 1.0)),
    ),
    "batch-size": Study(
        "Batch size, with the learning rate in proportion",
        lines=_VERSUS,
        x=("batch_size", (32, 64, 128, 256, 512)),
        base=_ANALYSIS,
        scale_rate=True,
    ),
    "schedules": Study(
        "The coefficient's schedule",
        lines={"baseline": {"method": "baseline"}, **_SCHEDULES},
        x=("alpha0", (0.5, 0.75, 1.0)),
        base=_ANALYSIS,
        quick={"x": ("alpha0", (0.5,))},
    ),
    "inner-loop": Study(
        "Steps between snapshots",
        lines=_VERSUS,
        x=("snapshot_interval", (1, 5, 10, 20, 39, 78, 156, 312)),
        base=_ANALYSIS,
    ),
    "learning-rate": Study(
        "The learning rate",
        lines=_VERSUS,
        panels=_small_data("convnext_femto"),
        x=("learning_rate", (1e-4, 5e-4, 1e-3, 5e-3, 1e-2)),
        base={"alpha0": 0.5},
    ),
    # The paper's text does not list these rates. They surround its 0.1 as AdamW's do 1e-3.
    "resnet-learning-rate": Study(
        "The learning rate under SGD",
        lines=_VERSUS,
        panels=_small_data("resnet18"),
        x=("learning_rate", (0.01, 0.05, 0.1, 0.5, 1.0)),
    ),
    "early": Study(
        "α-SVRG in the first tenth of training only",
        lines=each("method", "baseline", "alpha", "early"),
        panels=_small_data("convnext_femto"),
        base={"alpha0": 0.75},
    ),
    "models": Study(
        "The paper's six architectures",
        lines=_THREE,
        panels={model: {"preset": f"{model}-imagenet"} for model in IMAGENET_ALPHA0},
    ),
    "data": Study(
        "The paper's small data sets", lines=_THREE, panels=_small_data("convnext_femto")
    ),
    "resnet": Study("The paper's small data sets under SGD", _VERSUS, _small_data("resnet18")),
}
