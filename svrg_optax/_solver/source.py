"""What the solver needs from data, whether they are in memory or streamed."""

from collections.abc import Callable
from typing import Any, Protocol

import jax
import numpy as np
from jax.sharding import Mesh

from svrg_optax._passes import devices
from svrg_optax._solver.problem import Given, Problem
from svrg_optax._solver.survey import Survey

# (problem, given, shared, carry, batch, index, gain) -> carry. `gain` times the batch's gradient
# estimates the full one.
Kernel = Callable[..., Any]


class Source(Protocol):
    mesh: Mesh | None
    batch_size: int | None
    batches: int  # In an epoch. Known after the first `evaluate`, as is the next.
    examples: float
    survey: Survey
    sample: Any  # The shapes that the loss gets.

    def evaluate(self, problem: Problem, given: Given, x: np.ndarray) -> tuple[Any, Any]:
        """The loss and its gradient over all the data."""

    def fold(
        self, problem: Problem, given: Given, kernel: Kernel, shared: Any, carry: Any, count: int
    ) -> Any:
        """Runs `kernel` on `count` batches. If that is `batches`, it sees every example.

        With 0, it may start to compile.
        """


def replicate(tree: Any, mesh: Mesh | None) -> Any:
    """Inside a program, makes a result readable by every process."""
    if mesh is None:
        return tree
    return jax.lax.with_sharding_constraint(tree, devices.replicated(mesh))
