"""Schedules for the coefficient of :func:`svrg_optax.alpha_svrg`.

Each takes the first value `alpha0`, the number of epochs `T` and the steps per epoch `M`, and
returns an Optax schedule. In the formulas `s` is the epoch, which stays at `T` once training
runs past the end, and `i` is the step within the epoch. A step is one call of SVRG's `update`.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from svrg_optax._base import checks

__all__ = [
    "double_geometric",
    "double_linear",
    "double_quadratic",
    "early",
    "geometric",
    "linear",
    "quadratic",
]

_FLOOR = 0.01  # Where the geometric schedules end, since they cannot reach 0.


def linear(alpha0: float, epochs: int, steps_per_epoch: int) -> optax.Schedule:
    """`alpha0 (1 - s/T)` in epoch `s` of `T`, counted from 0. It is the paper's default.

    Examples:
        >>> schedule = linear(0.75, epochs=3, steps_per_epoch=2)
        >>> [round(float(schedule(step)), 3) for step in range(7)]
        [0.75, 0.75, 0.5, 0.5, 0.25, 0.25, 0.0]
    """
    return _schedule(lambda left: alpha0 * left, alpha0, epochs, steps_per_epoch)


def quadratic(alpha0: float, epochs: int, steps_per_epoch: int) -> optax.Schedule:
    """`alpha0 (1 - s/T)^2` in epoch `s` of `T`."""
    return _schedule(lambda left: alpha0 * left**2, alpha0, epochs, steps_per_epoch)


def geometric(alpha0: float, epochs: int, steps_per_epoch: int) -> optax.Schedule:
    """`alpha0 (0.01 / alpha0)^(s/T)` in epoch `s` of `T`."""
    formula = lambda left: alpha0**left * _FLOOR ** (1 - left)
    schedule = _schedule(formula, alpha0, epochs, steps_per_epoch)
    if not checks.is_traced(alpha0) and alpha0 <= 0:
        raise ValueError(
            f"`alpha0` must be positive in a geometric schedule, got {alpha0}. "
            "Use `alpha_svrg(0.0)` for no correction."
        )
    return schedule


def double_linear(alpha0: float, epochs: int, steps_per_epoch: int) -> optax.Schedule:
    """`(1 - linear)(1 - i/M) + linear`: each epoch falls from 1 towards :func:`linear`."""
    formula = lambda end, left: (1 - end) * left + end
    return _double(formula, linear(alpha0, epochs, steps_per_epoch), steps_per_epoch)


def double_quadratic(alpha0: float, epochs: int, steps_per_epoch: int) -> optax.Schedule:
    """`(1 - quadratic)(1 - i/M)^2 + quadratic`."""
    formula = lambda end, left: (1 - end) * left**2 + end
    return _double(formula, quadratic(alpha0, epochs, steps_per_epoch), steps_per_epoch)


def double_geometric(alpha0: float, epochs: int, steps_per_epoch: int) -> optax.Schedule:
    """`(geometric + 0.01)^(i/M)`."""
    formula = lambda end, left: (end + _FLOOR) ** (1 - left)
    return _double(formula, geometric(alpha0, epochs, steps_per_epoch), steps_per_epoch)


def early(
    alpha0: float, epochs: int, steps_per_epoch: int, *, fraction: float = 0.1
) -> optax.Schedule:
    """:func:`linear` at first, one epoch of equal steps down to 0, and then exactly 0.

    The linear part lasts `round(fraction * epochs)` epochs, and at least one.
    """
    start = linear(alpha0, epochs, steps_per_epoch)
    checks.finite_number("fraction", fraction)
    if not 0 < fraction <= 1:
        raise ValueError(f"`fraction` must be in (0, 1], got {fraction}. It is a share of epochs.")
    switch = max(1, round(fraction * epochs)) * steps_per_epoch
    end = min(switch + steps_per_epoch, epochs * steps_per_epoch)

    def schedule(count: Any) -> jax.Array:
        left = jnp.asarray(switch + steps_per_epoch - 1 - count, float) / steps_per_epoch
        value = jnp.where(count < switch, start(count), start(switch - 1) * left)
        return jnp.where(count < end, value, 0)

    return schedule


_Formula = Callable[..., jax.Array]


def _schedule(formula: _Formula, alpha0: float, epochs: int, steps: int) -> optax.Schedule:
    """Calls `formula` with the share of the epochs that is left."""
    checks.finite_number("alpha0", alpha0)
    checks.positive_integer("epochs", epochs)
    checks.positive_integer("steps_per_epoch", steps)
    return lambda count: formula(_left(count // steps, epochs))


def _double(formula: _Formula, outer: optax.Schedule, steps: int) -> optax.Schedule:
    """Calls `formula` with the outer schedule's value and the share of the epoch that is left."""
    return lambda count: formula(outer(count), _left(count % steps, steps))


def _left(done: Any, total: int) -> jax.Array:
    # Subtracting integers first makes the end exactly 0, however the division is compiled.
    return jnp.asarray(jnp.maximum(total - done, 0), float) / total
