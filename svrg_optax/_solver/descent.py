"""The outer loop: SVRG for as long as it pays, then Newton steps, and the rule for stopping.

With `gap` from a model that can be trusted, and `scale` from `Curvature.scale`, it has converged if

    gap <= tol**2 * (scale + gap)

or if steps no longer make progress, and the gap is negligible for the dtype.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from svrg_optax._solver import result
from svrg_optax._solver.curvature import Curvature
from svrg_optax._solver.newton import Newton
from svrg_optax._solver.objective import Objective, Point
from svrg_optax._solver.result import Verdict
from svrg_optax._solver.svrg import SVRG
from svrg_optax._solver.unbounded import Watch

_IDLE_AT_ROUNDING = 2  # Steps without progress, after which a negligible gap is accepted.
_IDLE_AT_A_STALL = 5
_IN_REACH = 1000  # About what one step cuts the gap by. So near its target, the next is tested.
_KINKS = 3  # Steps that end on a kink of the loss, after which Newton's method gives up.
_EPOCHS_PAST_A_KINK = 20  # Then SVRG has one try, since its noisy steps can get through.


class State(NamedTuple):
    point: Point
    gap: float
    report: tuple[float, bool, float, float]  # The last fields of `Progress`.
    verdict: Verdict | None


def run(
    objective: Objective,
    curvature: Curvature,
    start: Point,
    tol: float,
    make_svrg: Callable[[Point], SVRG],
    with_svrg: bool,
) -> Iterator[State]:
    """Yields the start, and then each epoch's result. Only Newton's method gives a verdict."""
    point, move = start, (True, 0.0)

    def state(point: Point, gap: float, verdict: Verdict | None = None) -> State:
        return State(point, gap, (curvature.residual(point, gap), *move, objective.passes), verdict)

    for least_epochs in (0, _EPOCHS_PAST_A_KINK):
        if with_svrg or least_epochs:
            svrg = make_svrg(point)
            while svrg.pays(_IN_REACH**0.5 * tol, least_epochs):
                yield state(svrg.point, svrg.gap)
                move = svrg.advance()
            point = svrg.point
        newton = Newton(objective, curvature, point)
        for verdict in _verdicts(objective, curvature, newton, start, tol):
            if verdict is result.AT_A_KINK and not least_epochs:
                break
            is_unknown = verdict and verdict.reason != "converged" and not newton.is_trusted
            yield state(newton.point, np.inf if is_unknown else newton.gap, verdict)
            move = newton.advance()
        point = newton.point


def _verdicts(
    objective: Objective, curvature: Curvature, newton: Newton, start: Point, tol: float
) -> Iterator[Verdict | None]:
    """Each time, has Newton's method propose its next step, and says whether to stop instead."""
    precision, watch = objective.precision, Watch(objective, curvature, start, tol)
    gaps: list[float] = []  # Since the objective last fell by more than its rounding.
    idle, to_beat = 0, np.inf
    while True:
        point, gap_before = newton.point, newton.gap
        target = tol**2 * curvature.scale(point)
        is_test = idle > 0 or gap_before <= _IN_REACH * target
        newton.propose(is_test, target / _IN_REACH)
        if curvature.residual(point, newton.gap) <= tol and not (newton.is_trusted or is_test):
            newton.propose(True, target / _IN_REACH)
        gap = newton.gap

        # Below its rounding the objective shows no progress, but a gap that halves does. So does
        # one that doubles, as it does where the curvature falls off along the way.
        if point.value < to_beat - curvature.noise(point):
            to_beat, gaps = point.value, []
        idle = idle + 1 if gaps and min(gaps) / 2 <= gap <= 2 * max(gaps) else 0
        gaps.append(gap)
        is_stalled = idle >= _IDLE_AT_A_STALL

        # A step must have borne the model out: next to a barrier, any gap looks small.
        is_small = curvature.residual(point, gap) <= tol and (gap <= gap_before < np.inf or not gap)
        is_negligible = max(gaps[-2:]) <= precision.negligible * curvature.scale(point)
        whole = min(start.value, curvature.signal * objective.data.examples)
        is_zero = abs(point.value) + gap <= precision.negligible * precision.eps**0.5 * whole
        if watch.has_no_minimum(point, newton.end, gap, is_stalled or newton.kinks >= _KINKS):
            yield result.UNBOUNDED
        elif newton.is_trusted and is_small:
            yield result.CONVERGED
        elif newton.is_trusted and (is_negligible or is_zero) and idle >= _IDLE_AT_ROUNDING:
            yield result.AT_ROUNDING
        elif newton.kinks >= (1 if is_stalled else _KINKS):
            yield result.AT_A_KINK
        elif is_stalled:
            yield result.NEEDS_FLOAT64 if precision.is_single else result.STALLED
        else:
            yield None
