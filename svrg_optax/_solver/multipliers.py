"""Minimises a quadratic plus any penalty, by the method of multipliers with Newton steps inside.

The unknown is split in two: `x + step` for the quadratic, and `point` for the penalty. A spring
joins them. With `point` minimised out by the proximal operator, their sum is smooth in `step`, and
its minimum is a lower bound of the model's. See Li, Sun and Toh (2018).
"""

import numpy as np

from svrg_optax._solver import line_search
from svrg_optax._solver.active_set import Minimum
from svrg_optax._solver.hessians import Hessian
from svrg_optax._solver.penalty import Coupled

_NEWTON_STEPS = 500
_ACCURACY = 0.03  # Of the gain, and of each minimisation relative to the spring's energy.
_STIFFENING = 5.0
_STIFFEST = 1e4  # Times the curvature. Beyond that, a spring gains no speed and loses digits.
_DAMPING, _RELIEF = 0.01, 10.0  # After a step that was cut short, and after a whole one.


def minimise(
    hessian: Hessian, x: np.ndarray, grad: np.ndarray, penalty: Coupled, eps: float, enough: float
) -> Minimum:
    """`eps` is that of `x`. It stops once it has shown that there is less than `enough` to gain."""
    units, value, free = hessian.units, penalty.value(x), np.ones(len(x), bool)
    step, change, damping, energy_before = 0 * x, 0 * x, 0.0, np.inf
    best = Minimum(step, 0.0, 0.0, False)

    def pull(step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns the penalty's point, and the spring's force: a subgradient at that point."""
        aim = x + step + softness * multiplier
        point = penalty.proximal(aim, softness)
        return point, (aim - point) / softness

    def stiffness(rows: np.ndarray) -> np.ndarray:
        aim = x + step + softness * multiplier
        return (rows - penalty.derivative(aim, softness, rows)) / softness + damping * units * rows

    def slope_at(length: float) -> float:
        return (grad + change + length * product + pull(step + length * direction)[1]) @ direction

    softness, multiplier = penalty.pooled(1 / units), -grad
    multiplier = pull(step)[1]  # The subgradient that a step of proximal gradient descent finds.
    least, softness = softness / _STIFFEST, np.sqrt(softness / penalty.pooled(units))
    for _ in range(_NEWTON_STEPS):
        slope = grad + change + (force := pull(step)[1])
        direction = hessian.solve(-slope, free, force, stiffness)
        product, decrement, length = hessian.times(direction), -slope @ direction, 1.0
        rounding = (
            4 * np.finfo(float).eps * (np.abs(x) + np.abs(step) + softness * np.abs(multiplier))
        )
        is_rounding = decrement <= (rounding / softness) @ np.abs(direction)
        if not is_rounding:
            length = min(line_search.search(slope_at, -decrement, 0.0, 1.0))
        step, change = step + length * direction, change + length * product
        point, force = pull(step)
        # Where the Hessian is singular, only Levenberg's damping keeps a step among the kinks.
        was_damped, curvature = damping > 0, decrement / (units @ direction**2)
        if 0 < length < 0.5:
            damping += _DAMPING * curvature / length
        elif length == 1:
            damping *= (damping > _DAMPING * curvature) / _RELIEF

        # How far the penalty at `x` lies above its tangent at `point`, beyond rounding.
        excess = value - penalty.value(point) - force @ (x - point)
        excess = max(excess - 2 * eps * (abs(value) + np.abs(force) @ np.abs(x)), 0)
        energy = np.sum((x + step - point) ** 2 / softness) / 2
        bound = excess - (grad + force + change / 2) @ step + energy
        is_level = length == 1 and decrement <= _ACCURACY * max(energy, _ACCURACY * bound, enough)
        if not (is_level or is_rounding):
            continue
        bend = (point - x) @ hessian.times(point - x)
        gain = excess - (grad + force) @ (point - x) - bend / 2
        is_tight = abs(bound - gain) <= _ACCURACY * bound or abs(bound) <= enough
        if (is_tight or energy <= np.sum(rounding**2 / softness)) and not was_damped:
            return Minimum(point - x, max(abs(bound), gain, decrement), bend, True)
        best = max(best, Minimum(point - x, gain, bend, False), key=lambda minimum: minimum.gain)
        if energy > energy_before / _STIFFENING**2 and not was_damped:
            softness = np.maximum(softness / _STIFFENING, least)
        multiplier, energy_before, damping = force, energy, damping * (not is_rounding)
    return best
