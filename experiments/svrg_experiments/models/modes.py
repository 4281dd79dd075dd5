"""Telling a user's module whether it trains, whatever it calls that argument."""

import inspect
from typing import Any

_MEANS_TRAINING = {"train": True, "training": True, "is_training": True, "deterministic": False}


def mode_arguments(module: Any, train: bool) -> dict[str, bool]:
    takes = inspect.signature(module.__call__).parameters
    return {name: train == on for name, on in _MEANS_TRAINING.items() if name in takes}
