"""Recognises an objective that has no minimum."""

import numpy as np

from svrg_optax._solver.curvature import ROUNDINGS, Curvature
from svrg_optax._solver.objective import Objective, Point
from svrg_optax._solver.penalty import NO_STEP

_PLUNGE = 1e6  # Times its size at the start: a fall of the objective that suggests no lower bound.
_HUGE = -0.75  # A power of eps: how large parameters may grow before their curvature is lost.
_STEADY = 0.9  # Near a minimum, steps shrink by more than this. Towards infinity they do not.
# How many times the point's size to look ahead, as powers of eps. The first is 24 in float32:
# beyond it, a direction's rounding would upset the parameters that have settled.
_NEAR, _FAR = -0.2, -1.0
_SAME_CURVATURE = 1e-3  # A hundredth of what an exponential changes in a tenth of Newton's step.


class RayTest:
    """Evaluates the objective far along the ways that the parameters are taking."""

    def __init__(
        self, objective: Objective, curvature: Curvature, start: Point, tol: float
    ) -> None:
        self._objective, self._curvature, self._start, self._tol = objective, curvature, start, tol
        self._before = start

    def has_no_minimum(self, point: Point, end: np.ndarray, gap: float, is_stuck: bool) -> bool:
        """It looks far out if the objective plunges, or levels off while the steps do not shrink.

        `end` is where Newton's next step leads.
        """
        start, precision, norm = self._start, self._objective.precision, self._norm
        step, last_step, self._before = end - point.x, point.x - self._before.x, point
        ways = step, point.x - start.x
        falls_forever = lambda reach: any(self._never_rises(point, way, reach) for way in ways)
        size = max(start.size, point.size)
        # As under a logarithm. It must be so both in the parameters' units and in plain numbers.
        is_huge = (
            min(norm(point.x) / size**0.5 if size else 0, np.abs(point.x).max())
            > precision.eps**_HUGE
        )
        if is_huge or start.value - point.value > _PLUNGE * max(start.size, 1):
            return falls_forever(precision.eps**_NEAR)
        is_level = gap <= max(precision.negligible, self._tol**2) * size
        is_steady = is_level and 0 < _STEADY * norm(last_step) <= norm(step)
        if not (is_steady or is_stuck) or norm(step) <= precision.eps**0.5 * norm(point.x):
            return False
        # If all of the objective is fading, that may also be the way back from a far start.
        reach = precision.eps ** (_FAR if gap > abs(point.value) / 100 else _NEAR)
        return falls_forever(reach) and not self._reaches_its_bound(point, step)

    def _never_rises(self, point: Point, direction: np.ndarray, reach: float) -> bool:
        """Whether the objective is no higher far along `direction`, and not rising even there."""
        norm, eps, last = self._norm, self._objective.precision.eps, point
        if not norm(direction) > 0:
            return False
        offset = reach * max(norm(point.x) / norm(direction), 1) * direction
        for share in (0.5, 1):
            far = self._at(point.x + share * offset)
            has_escaped = norm(far.x - last.x) > norm(offset) / 4
            if not (has_escaped and far.value <= last.value + ROUNDINGS * eps * last.size):
                return False
            last = far
        # Between repeated columns it does not rise either, but there it is flat both ways.
        return not abs(self._at(point.x - offset).value - point.value) <= eps**0.5 * point.size

    def _reaches_its_bound(self, point: Point, step: np.ndarray) -> bool:
        """Tells a squared hinge, which does, from an exponential, which does not.

        The hinge has no gradient at all a little farther out. Or its curvature is the same at two
        neighbouring places on Newton's step, and a piecewise quadratic with a bound has a minimum.
        """
        if not self._at(1.5 * point.x).grad.any():
            return True
        places = [point.x + share * step for share in (0.1, 0.2, 0.3, 0.4)]
        bends = np.array([step @ self._objective.product(x, step) for x in places])
        return bool((np.abs(np.diff(bends)) <= _SAME_CURVATURE * np.abs(bends[1:])).any())

    def _at(self, x: np.ndarray) -> Point:
        return self._objective.at(self._objective.penalty.proximal(x, NO_STEP))

    def _norm(self, x: np.ndarray) -> float:
        return float(np.sqrt(self._curvature.greatest_units @ x**2))
