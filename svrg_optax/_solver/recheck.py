"""Measures a float32 solution's gap again, in float64 and from the data as the user gave them.

In float32, columns that nearly repeat look like columns that do. Yet their difference may be all
that fits the targets, as when timestamps within a few minutes stand beside an intercept.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator

import numpy as np

from svrg_optax._base import compat
from svrg_optax._solver.curvature import Curvature
from svrg_optax._solver.newton import Newton
from svrg_optax._solver.objective import Objective, Point
from svrg_optax._solver.penalty import NO_STEP
from svrg_optax._solver.source import Problem, Source

_STEPS = 3  # The model alone underrates a direction that even float64 barely resolves.


def gap_in_float64(
    problem: Problem,
    open_data: Callable[[Problem], Source],
    narrow: Objective,
    rng: np.random.Generator,
    point: Point,
) -> float:
    """What Newton's method gains from `point`. It is infinite if the loss fails in float64."""
    float64, layout = contextlib.ExitStack(), problem.layout.widened()

    @contextlib.contextmanager
    def as_before() -> Iterator[None]:
        """For a loader, since `jax.random` draws other numbers in float64."""
        float64.close()
        yield
        float64.enter_context(compat.float64())

    # A loss may hold float32 in a `scan` or a callback, and a device may lack the room.
    with float64, contextlib.suppress(TypeError, ValueError, RuntimeError):
        float64.enter_context(compat.float64())
        data = open_data(dataclasses.replace(problem, layout=layout, reading=as_before, wide=True))
        wide = Objective(data, layout, narrow.penalty)
        start = wide.at(wide.penalty.proximal(point.x, NO_STEP))
        newton = Newton(wide, curvature := Curvature(wide, rng), start)
        for step in range(_STEPS + 1):
            newton.propose(True, wide.precision.negligible * curvature.scale(start))
            is_minimum = newton.gap <= wide.precision.negligible * curvature.scale(start)
            if step == _STEPS or (newton.is_trusted and is_minimum):
                break
            newton.advance()
        narrow.passes += wide.passes
        return max(start.value - newton.point.value, 0) + newton.gap
    return np.inf
