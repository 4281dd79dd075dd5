"""Minimises a quadratic plus a separable penalty, by an active-set method with projected steps.

On a face, where each parameter is held at a kink or stays between two, the sum is a quadratic. So
each round solves one linear system. See Moré and Toraldo (1991), and Lawson and Hanson (1974).
"""

from typing import NamedTuple

import numpy as np

from svrg_optax._solver.hessians import Hessian
from svrg_optax._solver.penalty import Separable

_ROUNDS_PER_PARAMETER = 10  # Far more than it needs. It guards against cycling from rounding.
_ROUNDS_FOR_A_STEP, _ROUNDS_FOR_A_VERDICT = 2, 10  # Without a matrix, where each takes many passes.
_WORTHWHILE = 0.01  # The share of its gain that an inexact round must add, for another to follow.


class Minimum(NamedTuple):
    """Of the model `grad @ step + step @ H @ step / 2 + penalty(x + step)`."""

    step: np.ndarray
    gain: float  # By how much the model falls.
    bend: float  # step @ H @ step
    is_complete: bool  # Whether `gain` is all that there is to gain.


def minimise(
    hessian: Hessian, x: np.ndarray, grad: np.ndarray, penalty: Separable, thorough: bool
) -> Minimum:
    """`hessian` and `grad` must include the penalty's squares."""
    if penalty.is_nothing:
        step = hessian.solve(-grad, np.ones(len(x), bool))
        return Minimum(step, -(grad @ step) / 2, -(grad @ step), True)

    step, change, gain = np.zeros_like(x), np.zeros_like(x), 0.0
    gain_on_last_face, face_is_solved = -np.inf, True
    worthwhile = 0 if hessian.is_exact else _WORTHWHILE
    costly_rounds = _ROUNDS_FOR_A_VERDICT if thorough else _ROUNDS_FOR_A_STEP
    for _ in range(_ROUNDS_PER_PARAMETER * len(x) if hessian.is_exact else costly_rounds):
        here = arrive(x, step, penalty)
        left, right = penalty.slopes(here, grad + change)
        slope = np.clip(0, left, right)
        if face_is_solved:  # Release each parameter that would gain by leaving its kink.
            released = (left != right) & (slope != 0)
            free = released | (left == right)
            is_done = gain_on_last_face > -np.inf and not released.any()
            if is_done or gain - gain_on_last_face <= worthwhile * gain:
                return Minimum(step, gain, step @ change, True)
            gain_on_last_face = gain
        direction = hessian.solve(-slope, free, slope - grad - change) if free.any() else 0 * step

        # How far each parameter can go before it meets a kink or a bound.
        side = np.where(here == 0, -slope, here) * (penalty.l1 > 0)
        low = np.where(side > 0, np.maximum(penalty.lower, 0), penalty.lower) - x
        high = np.where(side < 0, np.minimum(penalty.upper, 0), penalty.upper) - x
        end = np.where(direction > 0, high, low)
        room = np.where(direction == 0, np.inf, (end - step) / direction)
        first = np.clip(room.min(), 0, 1)

        # Going as far as the first of them always gains. Going past it, and stopping each one at
        # its own, may gain more.
        least = -(slope @ direction) * first * (1 - first / 2)
        for length in (*(t for t in (1.0, 0.5, 0.25) if t > first), first):
            new = np.where(room <= length, end, step + length * direction)
            product = hessian.times(new - step) if length else 0 * step
            gained = -(slope + product / 2) @ (new - step)
            if gained > least:
                break
        step, change, gain = new, change + product, gain + gained
        face_is_solved = first == 1
        free &= room > length
        if face_is_solved and not (hessian.is_exact or thorough):
            break
    return Minimum(step, gain, step @ change, False)


def arrive(x: np.ndarray, step: np.ndarray, penalty: Separable) -> np.ndarray:
    """`x + step`, and exactly at a bound where the step was to that bound."""
    inside = np.where(step >= penalty.upper - x, penalty.upper, x + step)
    return np.where(step <= penalty.lower - x, penalty.lower, inside)
