"""The host's view of the compiled programs: NumPy vectors of float64 go in and come out."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from svrg_optax._alpha_svrg import AlphaSVRGState
from svrg_optax._passes import devices
from svrg_optax._solver import kernels, source
from svrg_optax._solver.problem import Given, Problem

_TAIL = 0.3  # The share of an epoch's steps that is averaged, to take the noise out of its end.
_STRETCHES = 1021  # How many different vectors of signs a probe has.


class Point(NamedTuple):
    x: np.ndarray
    value: float  # With the penalty.
    penalty: float
    grad: np.ndarray  # Of the loss alone.

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.value) and np.isfinite([self.x, self.grad]).all())


class Objective:
    def __init__(
        self, problem: Problem, given: Given, data: source.Source, rng: np.random.Generator
    ) -> None:
        self.data, self.eps, self.rng = data, problem.eps, rng
        self._problem, self._given = problem, given
        self.passes = 0.0
        self.gain = 1.0  # The whole loss over a batch's. It sets the pace, not the result.
        ones = np.ones(problem.layout.size)  # These two calls only start the compiler.
        self.probe(ones, ones, 0)
        self._walk(Point(ones, 0.0, 0.0, ones), ones, ones, 0.0, 0, 0)

    def at(self, x: np.ndarray, steps: np.ndarray | None = None) -> Point:
        """Evaluates the proximal point of `x`: without `steps`, the nearest feasible one."""
        x, penalty = self.proximal(x, steps)
        value, grad = self.data.evaluate(self._problem, self._given, self._narrow(x))
        self.passes += 1
        return Point(x, float(value) + penalty, penalty, np.asarray(grad, float))

    def proximal(self, x: np.ndarray, steps: np.ndarray | None = None) -> tuple[np.ndarray, float]:
        """Returns the proximal point and its penalty."""
        if self._problem.prox is None:
            return self.rounded(x), 0.0
        steps = np.full_like(x, self._problem.no_step) if steps is None else steps
        point, penalty, _ = self._proximal(x, steps)
        return point, float(penalty)

    def pooled(self, steps: np.ndarray) -> np.ndarray:
        """Steps that the penalty can take: equal wherever it couples parameters."""
        return (
            self.rounded(steps) if self._problem.prox is None else self._proximal(steps, steps)[2]
        )

    def subgradient(self, point: Point, steps: np.ndarray) -> np.ndarray:
        """The proximal gradient, written so that a step lost to rounding does not give zero."""
        moved = self.rounded(point.x - steps * point.grad)
        return point.grad + (moved - self.proximal(moved, steps)[0]) / steps

    def held(self, point: Point, steps: np.ndarray) -> np.ndarray:
        """The parameters that a kink holds against their gradient, and against its opposite."""
        pushed = [self.rounded(point.x + sign * steps * point.grad) for sign in (1, -1)]
        return np.all([(x != point.x) & (self.proximal(x, steps)[0] == point.x) for x in pushed], 0)

    def epoch(
        self, snapshot: Point, start: np.ndarray, steps: np.ndarray, momentum: float
    ) -> Point:
        """Takes a step for each batch, and evaluates where they lead."""
        batches = self.data.batches
        tail = int(batches * (1 - _TAIL))
        walk = self._walk(snapshot, start, steps, momentum, tail, batches)
        # An average has no exact zeros. One more proximal step, along the average gradient, does.
        return self.at(snapshot.x + (walk.offsets - steps * walk.grads) / (batches - tail), steps)

    def probe(
        self, x: np.ndarray, scale: np.ndarray, count: int, direction: np.ndarray | None = None
    ) -> kernels.Moments:
        """Means over `count` batches: of a power iteration from `direction`, or of random signs."""
        signs, zero = self.rng.choice([-1.0, 1.0], len(x) + _STRETCHES), np.zeros_like(x)
        shared = kernels.Probe(x, scale, signs, np.bool_(direction is not None), self.gain)
        start = kernels.Moments(
            zero if direction is None else direction, 0.0, 0.0, *[zero] * 3, 0.0
        )  # type: ignore[call-arg]
        sums = self._fold(kernels.probe, shared, start, count)
        return kernels.Moments(sums.direction, *(total / max(sums.count, 1) for total in sums[1:]))

    def rounded(self, x: np.ndarray) -> np.ndarray:
        return self._narrow(x).astype(float)

    def _walk(
        self,
        snapshot: Point,
        start: np.ndarray,
        steps: np.ndarray,
        momentum: float,
        tail: int,
        count: int,
    ) -> kernels.Walk:
        blank: Any = np.int32(0)
        fields: Any = {"coefficients": np.zeros(1), "active": np.True_, "age": blank}
        state = AlphaSVRGState(blank, snapshot.x, snapshot.grad, rejected=blank, **fields)
        shared = kernels.Epoch(state, steps, momentum, np.int32(tail), self.gain)
        walk = kernels.Walk(start - snapshot.x, *[np.zeros_like(start)] * 3)
        return self._fold(kernels.step, shared, walk, count)

    def _fold(self, kernel: source.Kernel, shared: Any, carry: Any, count: int) -> Any:
        narrow = lambda x: self._narrow(x) if np.asarray(x).dtype == float else x
        shared, carry = jax.tree.map(narrow, (shared, carry))
        self.passes += count and 2 * count / self.data.batches
        return _widen(self.data.fold(self._problem, self._given, kernel, shared, carry, count))

    def _proximal(self, x: np.ndarray, steps: np.ndarray) -> Any:
        vectors = self._narrow(x), self._narrow(steps)
        return _widen(
            jax.device_get(_proximal(self._problem, self.data.mesh, *vectors, self._given))
        )

    def _narrow(self, x: Any) -> np.ndarray:
        return np.asarray(x, self._problem.layout.dtype)


def _widen(tree: Any) -> Any:
    return jax.tree.map(lambda x: np.asarray(x, float), tree)


@devices.outside_mesh
@functools.partial(jax.jit, static_argnums=(0, 1))
def _proximal(problem: Problem, mesh: Any, x: jax.Array, steps: jax.Array, given: Given) -> Any:
    return source.replicate(problem.proximal(x, steps, given), mesh)
