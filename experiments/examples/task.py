"""What the loop needs to know about a task."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

Examples = tuple[np.ndarray, np.ndarray]  # Inputs and targets, with examples on axis 0.


class Task(NamedTuple):
    train: Examples
    val: Examples
    init: Callable[[jax.Array], Any]
    loss: Callable[[Any, Any], jax.Array]  # From the parameters and a batch.
    scores: Callable[[Any, Any], dict[str, jax.Array]]  # The same, for validation.
