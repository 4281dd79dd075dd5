"""The outer loop: run an epoch, keep it or roll it back, and adjust the step."""

import collections

import numpy as np

from svrg_optax._solver import secants, stopping
from svrg_optax._solver.curvature import Curvature
from svrg_optax._solver.objective import Objective, Point
from svrg_optax._solver.result import Progress, Reason

_PATIENCE = 25  # Epochs without progress, before giving up.
_PATIENCE_AT_ROUNDING = 4


class Descent:
    """`point` is always the best so far."""

    def __init__(
        self, objective: Objective, curvature: Curvature, point: Point, tol: float
    ) -> None:
        self._objective, self._curvature, self._tol = objective, curvature, tol
        self.point, self._start, self._milestone = point, point.x, point.x
        self._gauge = self._gauged(point)
        self._earlier: collections.deque[Point] = collections.deque(maxlen=secants.MEMORY)
        self._caution = 1.0  # The share of the measured step that is taken.
        self._streak = 0  # Epochs in a row whose step was too small, or minus those too large.
        self._to_beat, self._idle = (point.value, self._gauge.residual), 0
        self._epochs, self._accepted, self._step_size = 0, True, 0.0
        self._rebuilt_at, self._plunged = point, False
        # The gap is about the square of the residual over the contrast.
        contrast = objective.data.survey.contrast()
        self._ceiling = max(tol, 1e-6, objective.eps**0.5) * contrast if contrast < 0.1 else np.inf

    def progress(self) -> Progress:
        values = self.point.value, self._gauge.residual, self._accepted, self._step_size
        return Progress(self._epochs, *values, self._objective.passes)

    def verdict(self) -> Reason | None:
        """Why to stop here, if at all."""
        if self._is_optimum():
            if self._rebuilt_at is not self.point:  # Stale units could hide a parameter.
                self._remeasure(rebuild=True)
            if self._is_optimum():
                flat = not self._curvature.spread.any()  # Perhaps by underflow.
                return "unbounded" if flat and self._falls_forever() else "converged"
        if self._plunged and self._falls_forever():
            return "unbounded"
        stalled = self._idle >= _PATIENCE
        if stalled or self._epochs.bit_count() == 1:
            size = lambda x: np.linalg.norm((x - self._start) * self._curvature.diagonal**0.5)
            growing = self._epochs >= 8 and size(self.point.x) > 1.05 * size(self._milestone)
            if (stalled or growing) and self._falls_forever():
                return "unbounded"
            self._milestone = self.point.x
        return "stalled" if stalled else None

    def advance(self) -> None:
        objective, old = self._objective, self.point
        start = secants.extrapolate(objective, self._earlier, old, self._gauge.subgradient)
        steps = objective.rounded(self._caution * self._curvature.steps)
        new = objective.epoch(old, start, steps, self._curvature.momentum)
        self._epochs, self._step_size = self._epochs + 1, float(steps.max())

        slope, noise = self._gauge.subgradient @ (new.x - old.x), self._gauge.noise
        change = self._try(new)
        self._accepted = change <= 0
        self._plunged = change < -1e6 * self._curvature.loss_size  # Soon it would overflow.
        if self._accepted:
            self._speed_up(straight=change <= 0.9 * slope)
            doubled = self._epochs.bit_count() == 1
            if doubled or -change > 0.01 * abs(new.value):
                self._remeasure(rebuild=doubled and self._epochs >= 16)
        elif start is old.x or self._try(objective.at(start)) <= 0:
            self._slow_down(visible=change > noise)
        else:  # The extrapolation was at fault, and not the step.
            self._earlier.clear()

        value, residual = self._to_beat
        self._idle += 1
        if self.point.value < value - self._gauge.noise or self._gauge.residual < 0.8 * residual:
            self._to_beat = self.point.value, min(residual, self._gauge.residual)
            self._idle = 0

    def _try(self, new: Point) -> float:
        """Returns the objective's change, and moves to `new` unless that is a rise."""
        old, noise = self.point, self._gauge.noise
        change = new.value - old.value if new.finite else np.inf
        if change > noise:
            return change
        gauge = self._gauged(new)
        if change >= -noise:  # The gradients still resolve what the values do not.
            change = float((self._gauge.subgradient + gauge.subgradient) @ (new.x - old.x) / 2)
        if change <= 0:
            self._earlier.append(old)
            self.point, self._gauge = new, gauge
        return change

    def _speed_up(self, straight: bool) -> None:
        """`straight`: the objective fell almost as its slope foretold, so the step was timid."""
        self._streak = max(self._streak, 0) + 1 if straight else 0
        self._caution = min(1.0, self._caution * 1.1 * 2.0 ** min(self._streak, 20))

    def _slow_down(self, visible: bool) -> None:
        self._streak = min(self._streak, 0) - 1
        self._caution = max(self._caution * 2.0**self._streak, 1e-25)
        # A rare feature or a heavy tail may have escaped the probes' few batches.
        if visible and self._curvature.care < min(-self._streak, 2):
            self._curvature.care += 1
            self._remeasure(rebuild=True)

    def _remeasure(self, rebuild: bool) -> None:
        steps = self._curvature.steps
        if rebuild:
            self._curvature.rebuild(self.point)
            self._rebuilt_at = self.point
        else:
            self._curvature.refresh(self.point)
        shrunk = np.median(steps / self._curvature.steps)  # Then that much caution is spare.
        self._caution = float(np.clip(self._caution * shrunk, self._caution, 1))
        before, self._gauge = self._gauge.residual, self._gauged(self.point)
        if before:  # New units are no progress.
            self._to_beat = self._to_beat[0], self._to_beat[1] * self._gauge.residual / before

    def _is_optimum(self) -> bool:
        gauge = self._gauge
        stuck = self._idle >= _PATIENCE_AT_ROUNDING and gauge.at_rounding() and gauge.resolved()
        small = (stuck or gauge.residual <= self._tol) and gauge.residual <= self._ceiling
        return small and gauge.promises_nothing(self._tol)

    def _gauged(self, point: Point) -> stopping.Gauge:
        return stopping.Gauge(self._objective, self._curvature, point, self._start)

    def _falls_forever(self) -> bool:
        context = self._objective, self._curvature, self.point, self._start, self._milestone
        return stopping.falls_forever(*context)
