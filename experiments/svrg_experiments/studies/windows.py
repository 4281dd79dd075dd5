"""The study of how short a window may be, and of what else its second gradient could buy."""

from collections.abc import Mapping
from typing import Any

from svrg_experiments.studies.design import Study

_MOMENTA = (0.6, 0.8, 0.95)  # On both sides of the baseline's 0.9.


def contest(base: Mapping[str, Any], windows: tuple[int, ...]) -> Study:
    """Momentum also averages over batches, and repeating them uses both gradients as steps."""
    return Study(
        "Windows by their length",
        lines={
            "baseline": {"method": "baseline"},
            **{f"momentum {b1}": {"method": "baseline", "momentum": b1} for b1 in _MOMENTA},
            "α-SVRG": {"method": "alpha", "cached": True},
            "replay": {"method": "replayed"},
        },
        x=("window", windows),
        base={"eval_every": 1000, **base},
        metrics=("train_loss", "val_loss", "val_top1"),
        tune="each",
    )


WINDOWS = {
    "window-mlp": contest(
        {"data": "cifar10", "batch_size": 128, "epochs": 10, "learning_rate": 5e-4},
        windows=(8, 32, 128, 390),
    )
}
