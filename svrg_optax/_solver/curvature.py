"""Measures the loss around a point: each parameter's units, and a safe step and momentum."""

import functools

import numpy as np

from svrg_optax._solver.objective import Objective, Point

_ROUNDS = 3  # Of equilibration. Each at least halves the logarithm of the diagonal's error.
_STEP = 0.5  # Over a batch's top curvature.
_NOISE = 2.0  # The step with its momentum, times the curvature that batches do not share.
_STALE = 30  # A change of the top curvature by this factor calls for a new diagonal.


class Curvature:
    """All of it follows a rescaling of the loss or of any parameter, but for `_levelled`."""

    def __init__(
        self,
        objective: Objective,
        point: Point,
        preconditioner: np.ndarray | None,
        step_size: float | None,
    ) -> None:
        self._objective, self._step_size = objective, step_size
        if preconditioner is None and step_size is not None:
            preconditioner = np.ones_like(point.x)
        self._preconditioner = preconditioner
        self._direction = _unit(objective.rng.normal(size=len(point.x)))
        self.care = 0  # At 1, one probe seeks rare features in every batch. At 2, all see them all.

        self._sizes(point, np.full_like(point.x, 1 / (np.abs(point.grad).max() or 1)))
        self.diagonal = _filled(self.spread**2 / (self.loss_size or 1))
        self.rebuild(point)

    def rebuild(self, point: Point) -> None:
        """Estimates a diagonal that gives the rows of a batch's Hessian equal norms."""
        for _ in range(_ROUNDS):
            squares = self._sizes(point, self.diagonal**-0.5)
            self.diagonal = np.maximum(self.diagonal * _filled(squares) ** 0.5, self._least / 100)
        if self._preconditioner is None:
            shape = 1 / _levelled(self.diagonal)
            self._shape = self._objective.pooled(shape / self._rarity(point, shape))
        else:
            self._shape = self._objective.pooled(self._preconditioner)
        self._top_when_built = self._measure(point)

    def refresh(self, point: Point) -> None:
        top = self._measure(point)
        if not self._top_when_built / _STALE < top < self._top_when_built * _STALE:
            self.rebuild(point)

    @property
    def _count(self) -> int:
        batches = self._objective.data.batches
        return batches if self.care > 1 else min(batches, int(np.clip(batches / 16, 8, 32)))

    def _sizes(self, point: Point, scale: np.ndarray) -> np.ndarray:
        """Notes the sizes of a batch's loss and gradient, and returns the rows' squared norms."""
        objective, batches = self._objective, self._objective.data.batches
        probe = functools.partial(objective.probe, point.x, scale)
        moments = probe(self._count)
        # A loss that sums over its batch. A mean cannot exceed the batches' root mean square.
        limit = np.square(point.value - point.penalty) / max(batches, 4)
        if 0 < moments.value_squares < limit and 0 < probe(batches).value_squares < limit:
            objective.gain *= batches
            moments = probe(self._count)
        self._note(point, scale, moments.value_squares, moments.grad_squares)
        return moments.squares

    def _note(self, point: Point, scale: np.ndarray, values: float, grads: np.ndarray) -> None:
        usable = lambda x: np.where(np.isfinite(x), x, 0)
        self.spread = np.maximum(np.sqrt(usable(grads)) / scale, np.abs(point.grad))
        size = max(float(usable(values)) ** 0.5, abs(point.value - point.penalty)) + abs(
            point.penalty
        )
        self.loss_size = float(size + np.abs(point.x) @ self.spread)
        # Polyak's step stands in where the loss is flat or saturated. It never binds on a smooth
        # loss that is not negative, whose curvature is at least half of this.
        self._least = self.spread**2 / (self.loss_size or np.inf)

    def _rarity(self, point: Point, shape: np.ndarray) -> np.ndarray | float:
        """How far each parameter's curvature, in the batches where it has any, exceeds the rest."""
        if not self.care:
            return 1.0
        moments = self._objective.probe(point.x, shape**0.5, self._objective.data.batches)
        peaks = _filled(moments.fourth_powers / moments.squares) ** 0.5
        return np.maximum(peaks / np.median(peaks), 1)

    def _measure(self, point: Point) -> float:
        objective = self._objective
        # A probe's powers stay within float32 if the scaled Hessian is near 1.
        shape = self._shape / (self._shape * self.diagonal).max()
        # The zeros of a lasso hardly move, and so hardly limit the step of the rest.
        held = objective.held(point, objective.pooled(shape))
        scale = np.where(held, 0.3, 1) * shape**0.5
        warm = objective.probe(point.x, scale, min(4, self._count), self._direction).direction
        moments = objective.probe(point.x, scale, self._count, warm)
        self._direction = moments.direction
        self._note(point, scale, moments.value_squares, moments.grad_squares)
        along = objective.probe(point.x, scale, 1, _unit(point.x / scale)).curvature
        self.signal = float(np.sqrt(along) * np.linalg.norm(point.x / scale))  # The root of x'Hx.

        shared = float(moments.curvature)
        top = moments.squares.sum() / shared if shared else 0.0
        if not 0 < top < np.inf:
            top = shared = 0.0
        if self._step_size is not None:
            steps = self._step_size * self._shape
        elif top or self.loss_size:
            cap = 1 / np.maximum(self._least, 1e-6 * self.diagonal)
            steps = np.minimum(shape * _STEP / top, cap) if top else cap
        else:
            steps = shape
        self.steps = objective.pooled(steps)
        friction = (self.steps / shape).max() * (top - shared) / _NOISE if top else 0.1
        self.momentum = float(np.clip(1 - max(friction, 3 / objective.data.batches), 0, 1))
        return top * (self._shape / shape).max()


def _levelled(diagonal: np.ndarray) -> np.ndarray:
    """Treats parameters alike if most of them seem to share their units, as pixels do.

    Larger steps for the faint ones would add noise, and take pace from the rest.
    """
    low, high = np.quantile(diagonal, [0.25, 0.75])
    if high > 16 * low:
        return diagonal
    return np.clip(diagonal[diagonal < 8 * high].max(), diagonal, 100 * diagonal)


def _filled(values: np.ndarray) -> np.ndarray:
    """Puts the median of the positive values wherever nothing was measured."""
    known = (values > 0) & (values < np.inf)
    return np.where(known, values, np.median(values[known]) if known.any() else 1.0)


def _unit(vector: np.ndarray) -> np.ndarray:
    return vector / (np.linalg.norm(vector) or 1)
