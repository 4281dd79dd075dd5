"""The Hessian of a working set of parameters: as a matrix, or only through its products.

Both forms add a trace of `units`, each parameter's own curvature, so that they can be inverted.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import lapack

from svrg_optax._solver.conjugate import Metric, System, conjugate_gradients
from svrg_optax._solver.objective import Objective, Point
from svrg_optax._solver.stream import Stream

# Symmetric, and applied to each row of its argument.
Operator = Callable[[np.ndarray], np.ndarray]

_WELL_MEASURED = 1e3  # Times its rounding: the least eigenvalue that has three good digits.
# The rounding of a sum of sorted terms, times eps and the root of their number: relative to the
# terms, and to the sum.
_NOISE_OF_TERMS, _NOISE_OF_SUM = 0.25, 3.0
_FEWEST_TERMS = 256  # Below this, the rounding of the terms themselves is greater.
_UNRESOLVED = 2  # Times the floor: an eigenvalue that is mostly the floor itself.
_HARMLESS_SHARE = 0.01  # Of a step, that may lie in such directions.
# The share of its error that a solve leaves. A greater one would restart conjugate gradients just
# as they gather speed.
_SHARE = 1e-3
_SHARE_IF_ENOUGH = 0.1
_DIAGONAL_PROBES = 16  # Random vectors, for the diagonal of an `Operator`.


class Dense:
    """The matrix, in float64, and scaled to a unit diagonal."""

    is_exact = is_solved = True
    _measured: np.ndarray
    _root: np.ndarray  # Of the units.

    def __init__(
        self,
        objective: Objective,
        point: Point,
        chosen: np.ndarray,
        to_units: Operator,
        known: "Dense | None",
    ) -> None:
        """It measures the rows that are not `known`. `to_units` makes those of the diagonal."""
        self.chosen, self._identity, eps = chosen, np.eye(len(chosen)), objective.precision.eps
        measure = lambda rows: objective.products(point.x, rows, chosen)
        matrix = self._assembled(measure, known)
        self.units = to_units(np.abs(np.diag(matrix)))
        self._root = np.sqrt(self.units)
        matrix = (matrix + matrix.T) / 2 / np.outer(self._root, self._root)
        norm = max(np.abs(matrix).sum(axis=1).max(), 1)
        if objective.precision.is_single:
            for blur in (eps * norm, eps * norm / _WELL_MEASURED):
                if _cholesky(matrix - _WELL_MEASURED * blur * self._identity):
                    break
                matrix = self._measured_again(matrix, blur, measure, objective)
        # The least eigenvalue that can be resolved. Repeated columns, whose true one is 0, have
        # measured up to a tenth of `eps**2 * norm`.
        self._floor = eps**2 * (2 + norm / 4) + 2 * np.finfo(float).eps * norm
        if not _cholesky(matrix + self._floor * self._identity):  # Not convex: go downhill anyway.
            values, vectors = np.linalg.eigh(matrix)
            matrix = vectors * np.abs(values) @ vectors.T
        self._measured = self._matrix = matrix
        growth = eps * max(objective.data.examples, _FEWEST_TERMS) ** 0.5
        self._absolute_noise = growth * _NOISE_OF_TERMS * point.size**0.5  # Both of the gradient.
        self._relative_noise = growth * _NOISE_OF_SUM

    def _assembled(self, measure: Operator, known: "Dense | None") -> np.ndarray:
        matrix, is_new = 0 * self._identity, np.ones(len(self.chosen), bool)
        if known:
            _, here, there = np.intersect1d(self.chosen, known.chosen, return_indices=True)
            unscaled = known._measured * np.outer(known._root, known._root)
            matrix[np.ix_(here, here)], is_new[here] = unscaled[np.ix_(there, there)], False
        matrix[is_new] = measure(self._identity[is_new])
        matrix[:, is_new] = matrix[is_new].T
        return matrix

    def _measured_again(
        self, matrix: np.ndarray, blur: float, measure: Operator, objective: Objective
    ) -> np.ndarray:
        """In float32, rounding blurs the small eigenvalues by about `blur`.

        Measuring in a basis that makes them all near 1 gives each of them digits of its own.
        """
        values, vectors = np.linalg.eigh(matrix)
        basis = objective.narrow(vectors.T / self._root / np.sqrt(np.abs(values) + blur)[:, None])
        whitened, inverse = measure(basis) @ basis.T, np.linalg.inv(basis * self._root)
        # Of two mirrored entries, the one in the smaller eigenvalue's row is the more exact.
        return inverse @ (np.triu(whitened) + np.triu(whitened, 1).T) @ inverse.T

    def is_singular(self) -> bool:
        """Whether it has a direction whose curvature may be mostly rounding."""
        return not _cholesky(self._matrix - _WELL_MEASURED * self._floor * self._identity)

    def shift(self, diagonal: np.ndarray) -> None:
        """From now on, adds `diagonal` to the Hessian as it was measured."""
        self._matrix = self._measured + np.diag(self._floor + diagonal / self.units)

    def times(self, vector: np.ndarray, *, shifted: bool = True) -> np.ndarray:
        return self._root * ((self._matrix if shifted else self._measured) @ (self._root * vector))

    def solve(
        self, rhs: np.ndarray, free: np.ndarray, pull: Any = 0.0, extra: Operator | None = None
    ) -> np.ndarray:
        """Solves with the Hessian plus `extra` for the `free` elements. The others are zero.

        It leaves out directions that have neither curvature nor slope, beyond rounding, as between
        repeated columns. `pull` is the penalty's part of `rhs`, which is no long sum.
        """
        matrix, solution = self._matrix, np.zeros_like(rhs)
        if extra is not None:
            matrix = matrix + extra(self._identity) / np.outer(self._root, self._root)
        matrix = matrix[free][:, free]
        rhs, pull = (rhs / self._root)[free], (pull / self._root)[free]
        norm = np.linalg.norm
        noise = self._absolute_noise + self._relative_noise * norm(rhs)
        if solve := _cholesky(matrix):
            solution[free] = solve(rhs)
            flat = norm(self._floor * solve(solution[free]))  # Its part without curvature.
            if flat <= _HARMLESS_SHARE * norm(solution) or self._floor * flat > noise:
                return solution / self._root
        values, vectors = np.linalg.eigh(matrix)
        slopes, is_flat = rhs @ vectors, np.abs(values) < _UNRESOLVED * self._floor
        is_pulled = np.abs(pull @ vectors) > self._relative_noise * norm(pull)
        is_left_out = is_flat & (np.abs(slopes) < noise) & ~is_pulled
        if is_left_out.any() or not solve:  # Otherwise Cholesky's solution is the more exact.
            slopes[is_left_out] = 0
            solution[free] = vectors @ (slopes / np.maximum(np.abs(values), self._floor))
        return solution / self._root


class Implicit:
    """The methods of `Dense`, by products with the Hessian and by conjugate gradients.

    Each solve cuts its error, a squared norm, to a share of the first, in at most `limit` products.
    It cuts less once the error is below `enough`.
    """

    is_exact = False

    def __init__(
        self,
        objective: Objective,
        point: Point,
        chosen: np.ndarray,
        units: np.ndarray,
        metric: Metric,
        limit: int,
    ) -> None:
        self._objective, self._x, self._metric = objective, point.x, metric
        self.chosen, self.units, self._limit = chosen, units, np.int32(limit)
        self.products, self.is_solved, self.enough = 0, True, 0.0

    def shift(self, diagonal: np.ndarray) -> None:
        self._shift = self._spread(diagonal + self._objective.precision.eps * self.units)

    def times(self, vector: np.ndarray) -> np.ndarray:
        self.products += 1
        vector = self._spread(vector)
        return (self._objective.product(self._x, vector) + self._shift * vector)[self.chosen]

    def solve(
        self, rhs: np.ndarray, free: np.ndarray, pull: Any = 0.0, extra: Operator | None = None
    ) -> np.ndarray:
        objective, metric, rhs = self._objective, self._metric, self._spread(rhs * free)
        times = lambda v: objective.product(self._x, v) + (extra(v[None])[0] if extra else 0)
        if extra:
            signs = np.random.default_rng(0).choice([-1.0, 1.0], (_DIAGONAL_PROBES, len(rhs)))
            diagonal = np.abs(np.mean(signs * extra(signs), axis=0))
            metric = metric._replace(scale=(metric.scale**-2 + diagonal) ** -0.5)
        length = abs(rhs @ metric.solve(rhs)) ** 0.5 or 1  # Dividing by it keeps float32 in range.
        share = float(np.clip(self.enough / length**2, _SHARE, _SHARE_IF_ENOUGH))
        system = System(rhs / length, self._spread(free), self._shift, metric, share, self._limit)
        if extra or isinstance(objective.data, Stream):
            solution, count, is_solved = conjugate_gradients(times, system)
        else:
            solution, count, is_solved = objective.solve(self._x, system)
        self.products, self.is_solved = self.products + int(count), bool(is_solved)
        return length * solution[self.chosen]

    def _spread(self, vector: np.ndarray) -> np.ndarray:
        full = np.zeros_like(self._x)
        full[self.chosen] = vector
        return full


Hessian = Dense | Implicit


def _cholesky(matrix: np.ndarray) -> Operator | None:
    """Returns a solver, unless `matrix` is not positive definite."""
    factor, failed = lapack.dpotrf(matrix, lower=True, clean=False)
    return None if failed else lambda rhs: lapack.dpotrs(factor, rhs, lower=True)[0]
