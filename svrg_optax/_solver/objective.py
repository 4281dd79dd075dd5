"""The host's view of the compiled programs: NumPy vectors of float64 go in and come out."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from svrg_optax._solver import kernels, source
from svrg_optax._solver.conjugate import System
from svrg_optax._solver.layout import Layout
from svrg_optax._solver.penalty import Penalty

BLOCK = 64  # Vectors that one call multiplies by the Hessian. More would be no faster.
_BLOCK_COST = 2e9  # Fewer where they would cost more than this, to bound their activations.
_FEWEST = 8
_SAMPLE = 4096  # The examples on which a preconditioner is measured.


class Precision(NamedTuple):
    eps: float
    is_single: bool
    tol: float  # The default. Its square is about the last digit of a float64 objective.
    negligible: float  # The relative gap that is accepted once rounding stops all progress.


class Point(NamedTuple):
    x: np.ndarray
    value: float  # With the penalty.
    grad: np.ndarray  # Of the loss alone.
    size: float  # Of the terms in `value`, whose rounding it measures.

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.size))


class Objective:
    def __init__(self, data: source.Source, layout: Layout, penalty: Penalty) -> None:
        self.data, self.layout, self.penalty = data, layout, penalty
        self.passes = 0.0

    @functools.cached_property
    def precision(self) -> Precision:
        """Known after the first evaluation."""
        eps = self.data.eps
        is_single = bool(eps > np.finfo(float).eps)
        return Precision(eps, is_single, *((1e-6, 1e-5) if is_single else (1e-8, 1e-11)))

    @functools.cached_property
    def sampled_batches(self) -> int:
        """0 stands for all the data: if they are few, or each example has few of the features."""
        data = self.data
        is_dense = data.cost[0] > data.examples * self.layout.size
        if data.examples <= 2 * _SAMPLE or not is_dense:
            return 0
        return int(np.ceil(data.batches * _SAMPLE / data.examples))

    def at(self, x: np.ndarray) -> Point:
        """Evaluates `x` as the parameters' dtypes hold it. It must be feasible."""
        x = self.layout.rounded(x)
        inputs = (self.narrow(x),)
        loss, grad = self.data.mean(kernels.evaluate, inputs, self.narrow((0.0, 0 * x)))
        loss, grad, penalty = float(loss), np.asarray(grad, float), self.penalty.value(x)
        self.passes += 1
        return Point(x, loss + penalty, grad, abs(loss) + abs(penalty) + np.abs(grad) @ np.abs(x))

    def product(self, x: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """The Hessian at `x` times a vector, or times each row of a matrix."""
        self.passes += 2 * vectors.size / len(x)
        x, vectors = self.narrow((x, vectors))
        zeros = np.zeros(vectors.shape, x.dtype)
        return np.asarray(self.data.mean(kernels.products, (x, vectors), zeros), float)

    def products(self, x: np.ndarray, rows: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """`rows` times the part of the Hessian that belongs to the `chosen` parameters."""
        block = min(len(x), int(np.clip(_BLOCK_COST / self.data.cost[1], _FEWEST, BLOCK)))
        results = []
        for first in range(0, len(rows), block):
            part, padded = rows[first : first + block], np.zeros((block, len(x)))
            padded[: len(part), chosen] = part
            results.append(self.product(x, padded)[: len(part), chosen])
        return np.concatenate(results)

    def sampled(self, x: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """As `product`, but estimated from a sample of the data."""
        if count := self.sampled_batches:
            probe, passes = kernels.Probe(x, vectors), 2 * vectors.size // len(x)
            return self.fold(kernels.add_products, probe, 0 * vectors, count, passes) / count
        if vectors.ndim == 1:
            return self.product(x, vectors)
        return self.products(x, vectors, np.arange(len(x)))

    def solve(self, x: np.ndarray, system: System) -> tuple[np.ndarray, int, bool]:
        """Conjugate gradients in one call, for data in memory."""
        solution, count, solved = self.data.mean(kernels.solve, self.narrow((x, system)), None)
        self.passes += 2 * int(count)
        return np.asarray(solution, float), int(count), bool(solved)

    def fold(self, kernel: source.Kernel, shared: Any, carry: Any, count: int, passes: int) -> Any:
        """Runs `kernel`, which takes `passes` gradients, on `count` batches."""
        self.passes += passes * count / self.data.batches
        result = self.data.fold(kernel, self.narrow(shared), self.narrow(carry), count)
        return jax.tree.map(lambda leaf: np.asarray(leaf, float), result)

    def narrow(self, tree: Any) -> Any:
        """Casts the host's floats to the dtype of the programs."""
        is_wide = lambda x: isinstance(x, float | np.ndarray) and np.result_type(x) == np.float64
        cast = lambda x: np.asarray(x, self.layout.dtype) if is_wide(x) else x
        return jax.tree.map(cast, tree)
