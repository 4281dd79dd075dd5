"""The penalty and the constraints as the host sees them: on one vector, and in float64."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from svrg_optax._base import compat
from svrg_optax._beyond import penalties
from svrg_optax._passes import devices
from svrg_optax._solver import tracing
from svrg_optax._solver.layout import Layout

# Too small to shrink anything, even in float32. At 0, a user's operator might divide 0 by 0.
NO_STEP = 1e-30


class Separable(NamedTuple):
    """`l1 * abs(x) + l2 / 2 * x**2` for `lower <= x <= upper`, element by element."""

    l1: np.ndarray
    l2: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @property
    def is_nothing(self) -> bool:
        return not (self.l1.any() or self.l2.any() or np.isfinite([self.lower, self.upper]).any())

    def value(self, x: np.ndarray) -> float:
        return float(self.l1 @ np.abs(x) + (self.l2 * x) @ x / 2)

    def proximal(self, x: np.ndarray, steps: Any) -> np.ndarray:
        shrunk = (x - np.clip(x, -steps * self.l1, steps * self.l1)) / (1 + steps * self.l2)
        return np.clip(shrunk, self.lower, self.upper)

    def pooled(self, steps: np.ndarray) -> np.ndarray:
        return steps

    def slopes(self, x: np.ndarray, grad: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The objective's derivatives from the left and from the right, given the smooth part's.

        They differ at a kink or a bound. There `x` is optimal if they lie on both sides of 0.
        """
        left = np.where(x > self.lower, grad + np.where(x > 0, self.l1, -self.l1), -np.inf)
        right = np.where(x < self.upper, grad + np.where(x < 0, -self.l1, self.l1), np.inf)
        return left, right


class Coupled:
    """Any other penalty, known through its proximal operator.

    One step serves all the parameters that it couples, however unlike their sizes, and so it needs
    more digits than float32 has. It runs in float64, on the host's processor if JAX may use that.
    """

    is_nothing = False

    def __init__(self, prox: penalties.Prox, layout: Layout) -> None:
        wide, settings = layout.widened(), jax.device_get(penalties.settings(prox))

        def everything(x: jax.Array, steps: jax.Array, settings: Any) -> Any:
            bound, steps = penalties.with_settings(prox, settings), wide.unflatten(steps)
            point = wide.flatten(penalties.apply(bound, wide.unflatten(x), steps))
            pooled = wide.flatten(penalties.pool(bound, steps))
            return point, bound.penalty(wide.unflatten(x)), pooled

        with _on_host():
            self._ones = np.ones(layout.size)
            traced = tracing.trace(
                everything, self._ones, self._ones, shared=settings, with_rules=False
            )[0]
            self._traced = jax.device_put(jax.device_get(traced))

    def value(self, x: np.ndarray) -> float:
        return float(self._run(_part, 1, x, self._ones))

    def proximal(self, x: np.ndarray, steps: Any) -> np.ndarray:
        return self._run(_part, 0, x, steps * self._ones)

    def pooled(self, steps: np.ndarray) -> np.ndarray:
        """Lowers each step to the least among the parameters that are coupled to it."""
        return self._run(_part, 2, self._ones, steps)

    def derivative(self, x: np.ndarray, steps: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """`rows` times the Jacobian of `proximal`, or zeros where JAX cannot derive it."""
        try:
            return np.nan_to_num(self._run(_derivative, 0, x, steps, rows), posinf=0, neginf=0)
        except (NotImplementedError, TypeError, ValueError):
            return np.zeros_like(rows)

    @devices.outside_mesh
    def _run(self, program: Any, index: int, *inputs: np.ndarray) -> np.ndarray:
        with _on_host():
            return np.asarray(program(index, self._traced, *inputs), float)


Penalty = Separable | Coupled


def on_host(prox: penalties.Prox | None, layout: Layout) -> Penalty:
    zeros = np.zeros(layout.size)
    if prox is None:
        return Separable(zeros, zeros, zeros - np.inf, zeros + np.inf)
    parts = devices.outside_mesh(penalties.elementwise)(prox, layout.unflatten(zeros))
    return Coupled(prox, layout) if parts is None else Separable(*map(layout.to_host, parts))


def on_device(prox: penalties.Prox, layout: Layout) -> tracing.Traced:
    """For SVRG's steps: `(x, steps)` to the proximal point and the nearest feasible one."""

    def both(x: jax.Array, steps: jax.Array, settings: Any) -> Any:
        bound, params = penalties.with_settings(prox, settings), layout.unflatten(x)
        tiny = layout.unflatten(0 * steps + NO_STEP)
        nearest = penalties.apply(bound, params, tiny, confining_only=True)
        proximal = penalties.apply(bound, params, layout.unflatten(steps))
        return layout.flatten(proximal), layout.flatten(nearest)

    vector = jax.ShapeDtypeStruct((layout.size,), layout.dtype)
    return tracing.trace(both, vector, vector, shared=penalties.settings(prox), with_rules=False)[0]


@contextlib.contextmanager
def _on_host() -> Iterator[None]:
    has_cpu = "cpu" in (jax.config.values["jax_platforms"] or "cpu")
    device = jax.local_devices(backend="cpu" if has_cpu else None)[0]
    with compat.float64(), jax.default_device(device):
        yield


@functools.partial(jax.jit, static_argnums=0)
def _part(index: int, traced: tracing.Traced, x: jax.Array, steps: jax.Array) -> jax.Array:
    return traced(x, steps)[index]


@functools.partial(jax.jit, static_argnums=0)
def _derivative(index: int, traced: tracing.Traced, x: Any, steps: Any, rows: Any) -> jax.Array:
    return jax.vmap(lambda row: jax.jvp(lambda x: traced(x, steps)[index], (x,), (row,))[1])(rows)
