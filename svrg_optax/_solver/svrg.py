"""Epochs of proximal SVRG (Xiao and Zhang, 2014) with momentum, in the curvature's diagonal."""

import numpy as np

from svrg_optax._beyond import penalties
from svrg_optax._solver import kernels, penalty, source
from svrg_optax._solver.curvature import Curvature
from svrg_optax._solver.objective import Objective, Point

_MANY_EXAMPLES = 10_000
_COSTLY = 1e8  # Multiply-adds for a gradient: about 5 ms on a processor.
_PROBED = 24  # Batches of the power iteration. The first quarter only warms it up.
_STEP = 0.5  # Over a batch's top curvature.
_NOISE = 5.0  # The step with its momentum, times the curvature that batches do not share.
_LEAST_FRICTION = 3  # Over the steps in an epoch: momentum must fade within it.
_TAIL = 0.3  # The share of an epoch's steps that is averaged, to take the noise out of its end.
_AFTER_A_RISE = 0.25  # Times the step.
# SVRG pays while an epoch gains this share of the objective. Newton steps cost more if the penalty
# couples parameters. It also pays while its gains shrink by `_PACE`, as then the gap does too.
_MUCH, _MUCH_IF_COUPLED, _PACE = 0.01, 1e-7, 2.5
_MOST_EPOCHS, _MOST_RISES = 50, 3


def suits(data: source.Source) -> bool:
    """Whether the data are large, sharded or streamed, so that a pass should take many steps."""
    is_large = data.examples >= _MANY_EXAMPLES and data.cost[0] >= _COSTLY
    return is_large or data.mesh is not None or data.batch_size is None


class SVRG:
    """`point` is always the best so far. `gap` is rough: it knows only the Hessian's diagonal."""

    def __init__(
        self,
        objective: Objective,
        curvature: Curvature,
        prox: penalties.Prox | None,
        preconditioner: np.ndarray | None,
        step_size: float | None,
        rng: np.random.Generator,
        start: Point,
    ) -> None:
        self._objective, self._curvature, self.point = objective, curvature, start
        traced = prox and penalty.on_device(prox, objective.layout)
        self._prox = source.put(traced, objective.data.mesh)
        if preconditioner is None and step_size is not None:
            preconditioner = np.ones_like(start.x)
        self._preconditioner, self._step_size = preconditioner, step_size
        self._vector = rng.normal(size=len(start.x)) / len(start.x) ** 0.5
        self._diagonal = np.zeros(0)
        self._caution = 1.0  # The share of the measured step that is taken.
        self._gains: list[float] = []  # Infinite for an epoch that was rolled back.
        self._measure()

    def pays(self, tol: float, least_epochs: int) -> bool:
        gains, curvature = self._gains, self._curvature
        if len(gains) < least_epochs:
            return True
        is_spent = len(gains) >= _MOST_EPOCHS or self._caution < _AFTER_A_RISE**_MOST_RISES
        if is_spent or curvature.residual(self.point, self.gap) <= tol:
            return False
        is_coupled = isinstance(self._objective.penalty, penalty.Coupled)
        much = (_MUCH_IF_COUPLED if is_coupled else _MUCH) * curvature.scale(self.point)
        return len(gains) < 2 or gains[-1] > much or 0 < _PACE * gains[-1] < gains[-2]

    def advance(self) -> tuple[bool, float]:
        """Takes a step for each batch. Returns whether that was kept, and the largest step size."""
        objective, old, batches = self._objective, self.point, self._objective.data.batches
        tail, steps = int(batches * (1 - _TAIL)), self._caution * self._steps
        epoch = kernels.Epoch(old.x, old.grad, steps, self._momentum, np.int32(tail), self._prox)
        *_, total = objective.fold(kernels.svrg_step, epoch, (0 * old.x,) * 3, batches, 2)
        # An average of proximal points has no exact zeros. The proximal point of an average does.
        new = objective.at(objective.penalty.proximal(old.x + total / (batches - tail), steps))
        is_kept = bool(new.finite and new.value <= old.value + self._curvature.noise(old))
        self._gains.append(old.value - new.value if is_kept else np.inf)
        if is_kept:
            self.point = new
            self._measure()
        else:
            self._caution *= _AFTER_A_RISE
        return is_kept, float(steps.max())

    def _measure(self) -> None:
        x, grad, operator = self.point.x, self.point.grad, self._objective.penalty
        if (diagonal := self._curvature.diagonal(self.point)) is not self._diagonal:
            self._diagonal, given = diagonal, self._preconditioner
            self._choose_steps(operator.pooled(1 / diagonal if given is None else given))
        if self._prox:
            grad = (x - operator.proximal(x - self._steps * grad, self._steps)) / self._steps
        self.gap = float(grad @ (grad / self._curvature.units)) / 2

    def _choose_steps(self, shape: np.ndarray) -> None:
        """From the top curvature of single batches, and how much of it they share."""
        objective, count = self._objective, min(self._objective.data.batches, _PROBED)
        probe, start = kernels.Probe(self.point.x, shape**0.5), (self._vector, np.zeros((count, 2)))
        self._vector, notes = objective.fold(kernels.power_step, probe, start, count, 2)
        shared, square = notes[count // 4 :].mean(axis=0)
        top = square / shared
        if not 0 < top < np.inf:  # The loss is straight here.
            top = shared = shape @ self._diagonal
        step = float(self._step_size or _STEP / top)
        friction = max(step * (top - shared) / _NOISE, _LEAST_FRICTION / objective.data.batches)
        self._steps, self._momentum = step * shape, max(1 - float(friction), 0.0)
