"""Preconditioned conjugate gradients. The same code runs on a device, or in NumPy on the host."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Metric(NamedTuple):
    """A matrix M that is near the Hessian and quick to solve with.

    inv(M) = S (I - U' diag(cuts) U) S, for S = diag(scale) and orthonormal rows U = `directions`.
    """

    scale: Any
    directions: Any
    cuts: Any

    @classmethod
    def diagonal(cls, scale: np.ndarray) -> "Metric":
        return cls(scale, np.zeros((0, len(scale))), np.zeros(0))

    def solve(self, vector: Any) -> Any:
        scaled = self.scale * vector
        return self.scale * (scaled - (self.cuts * (self.directions @ scaled)) @ self.directions)


class System(NamedTuple):
    """(H + diag(shift)) p = rhs, for the elements where `free` is 1. Elsewhere p is 0."""

    rhs: Any
    free: Any
    shift: Any
    metric: Metric
    tolerance: Any  # On r' inv(M) r, for the residual r.
    limit: Any  # On the iterations.


class Iterate(NamedTuple):
    count: Any
    solution: Any
    residual: Any
    direction: Any
    error: Any  # r' inv(M) r. It is set to 0 where a direction has no positive curvature.


def host_loop(condition: Callable[[Any], Any], body: Callable[[Any], Any], state: Any) -> Any:
    while condition(state):
        state = body(state)
    return state


def conjugate_gradients(
    times: Callable[[Any], Any], system: System, loop: Callable[..., Any] = host_loop, xp: Any = np
) -> tuple[Any, Any, Any]:
    """Returns the solution, the iterations, and whether it met the tolerance."""

    def iterate(state: Iterate) -> Iterate:
        count, solution, residual, direction, error = state
        product = system.free * times(direction) + system.shift * direction
        curvature = direction @ product
        length = error / xp.abs(curvature)
        residual = residual - length * product
        preconditioned = system.free * system.metric.solve(residual)
        new_error = xp.where(curvature > 0, residual @ preconditioned, 0)
        solution = solution + xp.where(curvature == 0, 1, length) * direction
        direction = preconditioned + new_error / error * direction
        return Iterate(count + 1, solution, residual, direction, new_error)

    direction = system.free * system.metric.solve(system.rhs)
    start = Iterate(0 * system.limit, 0 * direction, system.rhs, direction, system.rhs @ direction)
    end = loop(lambda s: (s.error > system.tolerance) & (s.count < system.limit), iterate, start)
    return end.solution, end.count, end.error <= system.tolerance
