"""The rule for stopping, which is applied before each Newton step.

`gap` is what Newton's model says can still be gained, and `scale` is the objective's size. Only a
gap from a whole, fully solved model is trusted. The verdict is the first of these that holds:

    unbounded   The objective never rises along a ray (see `unbounded.py`).
    converged   gap <= tol**2 * (scale + gap)
    converged   Steps are idle, and the gap is negligible for the dtype.
    stalled     Steps keep ending on a kink of the loss.
    stalled     Steps stay idle, with a gap that is not negligible.

In float32, a gap that rests on rounding must also hold in float64 (see `recheck.py`).

A step is idle if it changes the objective by no more than its rounding, and leaves the gap within a
factor of 2.
"""

from collections.abc import Callable

import numpy as np

from svrg_optax._solver import result
from svrg_optax._solver.curvature import Curvature
from svrg_optax._solver.newton import Newton
from svrg_optax._solver.objective import Objective, Point
from svrg_optax._solver.result import Verdict
from svrg_optax._solver.unbounded import RayTest

GAIN_OF_A_STEP = 1000  # About the factor by which one Newton step cuts the gap.
_IDLE_AT_ROUNDING = 2  # Idle steps after which a negligible gap is accepted.
_IDLE_AT_A_STALL = 5
_MOST_KINKS = 3  # A smooth loss with a sharp bend may look kinked once or twice.


class StoppingRule:
    def __init__(
        self,
        objective: Objective,
        curvature: Curvature,
        start: Point,
        tol: float,
        gap_in_float64: Callable[[Point], float],
    ) -> None:
        self._objective, self._curvature, self._start, self._tol = objective, curvature, start, tol
        self._rays, self._gap_in_float64 = RayTest(objective, curvature, start, tol), gap_in_float64
        self._idle_steps, self._value_to_beat = 0, np.inf
        self._gaps: list[float] = []  # Since the objective last fell by more than its rounding.

    def verdict(self, newton: Newton) -> Verdict | None:
        """Has Newton's method propose its next step, and says whether to stop instead."""
        gap_before, is_single = newton.gap, self._objective.precision.is_single
        self._propose(newton)
        self._count_idle_steps(newton.point, newton.gap)
        point, gap = newton.point, newton.gap
        is_stalled = self._idle_steps >= _IDLE_AT_A_STALL
        # The last step must have borne the model out: next to a barrier, any gap looks small.
        is_borne_out = gap <= gap_before < np.inf or not gap

        is_stuck = is_stalled or newton.kinks >= _MOST_KINKS
        if self._rays.has_no_minimum(point, newton.end, gap, is_stuck):
            return result.UNBOUNDED
        if newton.is_trusted and self._meets_tol(newton) and is_borne_out:
            return self._confirmed(result.CONVERGED, newton)
        is_idle = self._idle_steps >= _IDLE_AT_ROUNDING
        if newton.is_trusted and is_idle and self._is_rounding(point, self._gaps[-2:]):
            return self._confirmed(result.AT_ROUNDING, newton)
        if is_stuck and newton.kinks:
            return result.AT_A_KINK
        if is_stalled:
            return result.NEEDS_FLOAT64 if is_single else result.STALLED
        return None

    def _propose(self, newton: Newton) -> None:
        """A rough solution of the model makes a good step. A verdict needs a thorough one."""
        target = self._tol**2 * self._curvature.scale(newton.point)
        thorough = self._idle_steps > 0 or newton.gap <= GAIN_OF_A_STEP * target
        newton.propose(thorough, target / GAIN_OF_A_STEP)
        if self._meets_tol(newton) and not (newton.is_trusted or thorough):
            newton.propose(True, target / GAIN_OF_A_STEP)

    def _count_idle_steps(self, point: Point, gap: float) -> None:
        """A gap that halves shows progress. So does one that doubles, as the curvature falls."""
        if point.value < self._value_to_beat - self._curvature.noise(point):
            self._value_to_beat, self._gaps = point.value, []
        is_idle = self._gaps and min(self._gaps) / 2 <= gap <= 2 * max(self._gaps)
        self._idle_steps = self._idle_steps + 1 if is_idle else 0
        self._gaps.append(gap)

    def _meets_tol(self, newton: Newton) -> bool:
        return self._curvature.residual(newton.point, newton.gap) <= self._tol

    def _is_rounding(self, point: Point, gaps: list[float]) -> bool:
        """Whether the `gaps` are negligible, or the whole objective has fallen to 0."""
        precision, curvature = self._objective.precision, self._curvature
        if max(gaps) <= precision.negligible * curvature.scale(point):
            return True
        fallen_from = min(self._start.value, curvature.signal * self._objective.data.examples)
        left = abs(point.value) + gaps[-1]
        return left <= precision.negligible * precision.eps**0.5 * fallen_from

    def _confirmed(self, verdict: Verdict, newton: Newton) -> Verdict:
        """Where float32's rounding may hide a way down, the gap in float64 decides."""
        if not self._objective.precision.is_single:
            return verdict
        is_singular = newton.is_singular()
        if not (is_singular or verdict is result.AT_ROUNDING):
            return verdict
        gap = self._gap_in_float64(newton.point)
        if not np.isfinite(gap) and not is_singular:
            return verdict
        newton.gap = gap
        if self._meets_tol(newton):
            return verdict
        if self._is_rounding(newton.point, [gap]):
            return result.AT_ROUNDING
        return result.NEEDS_FLOAT64 if np.isfinite(gap) else result.UNCHECKED
