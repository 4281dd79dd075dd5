"""The outer loop: epochs of SVRG for as long as they pay, and then Newton steps until a verdict."""

from collections.abc import Callable, Generator, Iterator
from typing import NamedTuple

import numpy as np

from svrg_optax._solver import result
from svrg_optax._solver.curvature import Curvature
from svrg_optax._solver.newton import Newton
from svrg_optax._solver.objective import Objective, Point
from svrg_optax._solver.result import Verdict
from svrg_optax._solver.stopping import GAIN_OF_A_STEP, StoppingRule
from svrg_optax._solver.svrg import SVRG

_EPOCHS_PAST_A_KINK = 20  # Newton's steps stop at a kink, where SVRG's noisy ones can get through.


class State(NamedTuple):
    """Where an epoch ended. `accepted` and `step_size` are as in `Progress`."""

    point: Point
    gap: float
    accepted: bool
    step_size: float
    verdict: Verdict | None


def run(
    objective: Objective,
    curvature: Curvature,
    start: Point,
    tol: float,
    make_svrg: Callable[[Point], SVRG],
    with_svrg: bool,
    gap_in_float64: Callable[[Point], float],
) -> Iterator[State]:
    """Yields the start, and then each epoch's result. The last state has a verdict."""
    last_move = True, 0.0

    def svrg_epochs(point: Point, at_least: int) -> Generator[State, None, Point]:
        nonlocal last_move
        svrg = make_svrg(point)
        while svrg.pays(GAIN_OF_A_STEP**0.5 * tol, at_least):
            yield State(svrg.point, svrg.gap, *last_move, None)
            last_move = svrg.advance()
        return svrg.point

    def newton_steps(point: Point) -> Generator[State, None, State]:
        nonlocal last_move
        newton = Newton(objective, curvature, point)
        rule = StoppingRule(objective, curvature, start, tol, gap_in_float64)
        while not (verdict := rule.verdict(newton)):
            yield State(newton.point, newton.gap, *last_move, None)
            last_move = newton.advance()
        return State(newton.point, newton.gap if newton.is_trusted else np.inf, *last_move, verdict)

    point = (yield from svrg_epochs(start, 0)) if with_svrg else start
    end = yield from newton_steps(point)
    if end.verdict is result.AT_A_KINK:
        point = yield from svrg_epochs(end.point, _EPOCHS_PAST_A_KINK)
        end = yield from newton_steps(point)
    yield end
