"""Decides whether a point is the optimum, and whether there is one."""

import numpy as np
import scipy.linalg

from svrg_optax._solver.curvature import Curvature
from svrg_optax._solver.objective import Objective, Point


class Gauge:
    """Sizes at one point. Each parameter is counted in the units of its own curvature."""

    def __init__(
        self, objective: Objective, curvature: Curvature, point: Point, start: np.ndarray
    ) -> None:
        self._objective, self._curvature, self._point = objective, curvature, point
        self._root, eps = np.sqrt(curvature.diagonal), objective.eps
        self.subgradient = objective.subgradient(point, curvature.steps)
        self._norm = _rms(self.subgradient / self._root)
        self._dust = eps * _rms(start * self._root)
        # A median, so that no one parameter can hide the others. The second term takes over where
        # the model fits every example, and the third where it does so at zero.
        spreads = np.sort((curvature.spread / self._root)[curvature.spread > 0])
        self._scale = (
            (spreads[(len(spreads) - 1) // 2] if len(spreads) else 0.0)
            + 1e-3 * curvature.signal / np.sqrt(len(start))
            + self._dust
        )
        self.residual = float(self._norm / self._scale) if self._norm else 0.0
        self.noise = 16 * eps * curvature.loss_size  # Of the objective.

    def promises_nothing(self, tol: float) -> bool:
        """Whether one step would gain next to nothing.

        A step far longer than a constraint is wide makes any proximal gradient look small.
        """
        point, curvature = self._point, self._curvature
        x, penalty = self._objective.proximal(
            point.x - curvature.steps * point.grad, curvature.steps
        )
        gain = point.grad @ (point.x - x) + point.penalty - penalty
        return bool(gain <= max(self.noise, tol * curvature.loss_size, self._dust**2))

    def at_rounding(self) -> bool:
        """Whether rounding the parameters, or the sum over examples, explains the gradient."""
        objective, x = self._objective, self._point.x
        of_sum = (8 + np.sqrt(objective.data.examples) / 4) * self._scale
        of_parameters = _rms(x / self._curvature.steps / self._root)
        return bool(self._norm <= 4 * objective.eps * (of_parameters + of_sum))

    def resolved(self) -> bool:
        """Whether scaling the parameters would gain nothing.

        Where they are large and cancel, their rounding could otherwise excuse a real gradient.
        """
        x = self._point.x
        size = self._curvature.signal**2 + len(x) * self._scale**2
        return bool(abs(self.subgradient @ x) <= 3 * np.sqrt(self._objective.eps) * size)


def falls_forever(
    objective: Objective, curvature: Curvature, point: Point, start: np.ndarray, earlier: np.ndarray
) -> bool:
    """Whether the objective is no higher very far along the way that the parameters have come."""
    root, reach = np.sqrt(curvature.diagonal), 1e12 if objective.eps < 1e-10 else 1e8
    distance = reach * max(_rms(point.x * root), _rms(start * root))
    lately = point.x - earlier
    settled = np.abs(lately * root) < 1e-3 * np.abs(lately * root).max()
    for direction in (point.x - start, np.where(settled, 0, lately)):
        if direction.any():
            far = objective.at(point.x + distance * direction / _rms(direction * root))
            escaped = _rms((far.x - point.x) * root) > 1e-3 * distance
            if escaped and far.value <= point.value:
                return True
    return False


def _rms(vector: np.ndarray) -> float:
    """SciPy's norm does not overflow."""
    return float(scipy.linalg.norm(vector, check_finite=False) / np.sqrt(len(vector)))
