"""The proximal Newton method (Lee, Sun and Saunders, 2014).

At a point x with the gradient g and the Hessian H, the objective's model is

    model(p) = g'p + p'Hp / 2 + penalty(x + p)

Its minimiser is the step, and `model(0) - min model` estimates the gap to the minimum. A lasso or
bounds hold many parameters at a kink of the penalty. The model then covers only a working set: the
parameters that are off their kinks, or about to leave them.
"""

import numpy as np

from svrg_optax._solver import active_set, line_search, multipliers
from svrg_optax._solver.curvature import ROUNDINGS, Curvature
from svrg_optax._solver.hessians import Dense, Hessian, Implicit
from svrg_optax._solver.objective import BLOCK, Objective, Point
from svrg_optax._solver.penalty import NO_STEP, Separable

_SPARE = 1.125  # The size of a working set, over the number of parameters that it needs.
_LONGEST = 1000.0  # Times Newton's step. With a penalty, a search stays within that step.
_JUMP = 100  # Times its rounding and its curvature: a change of the gradient that shows a kink.


class Newton:
    """Call `propose` and `advance` in turn.

    Attributes:
        point: The best so far.
        end: Where the proposed step leads.
        gap: What the model gains there.
        is_trusted: Whether that model had all the parameters that can move, and was fully solved.
        kinks: How many steps have ended on a kink of the loss.
    """

    def __init__(self, objective: Objective, curvature: Curvature, start: Point) -> None:
        self._objective, self._curvature, self._slope = objective, curvature, 0.0
        self.point, self.end, self.gap = start, start.x, np.inf
        self.is_trusted, self.kinks = False, 0
        self._kept = np.zeros(0, int)  # In every working set.
        self._hessian: Hessian | None = None

    def propose(self, thorough: bool, enough: float) -> None:
        """Minimises the model: roughly for a step, or thoroughly for a verdict.

        A gap below `enough` need not be resolved.
        """
        point, penalty = self.point, self._objective.penalty
        chosen, needed = self._working_set(thorough)
        wanted = np.intersect1d(needed, chosen, assume_unique=True)
        self._hessian = hessian = self._curvature.hessian(point, chosen, wanted, thorough)
        chosen = hessian.chosen
        if isinstance(hessian, Implicit):
            hessian.enough = enough
        x, grad, self.end = point.x[chosen], point.grad[chosen], point.x.copy()
        if isinstance(penalty, Separable):
            part = Separable(*(vector[chosen] for vector in penalty))
            hessian.shift(part.l2)
            minimum = active_set.minimise(hessian, x, grad + part.l2 * x, part, thorough)
            self.end[chosen] = active_set.arrive(x, minimum.step, part)
            bend = minimum.bend - part.l2 @ minimum.step**2  # Of the loss alone.
        else:
            hessian.shift(0 * x)
            eps = self._objective.layout.eps
            minimum = multipliers.minimise(hessian, x, grad, penalty, eps, enough)
            self.end, bend = x + minimum.step, minimum.bend
        self.gap, self._slope = abs(float(minimum.gain)), -minimum.gain - bend / 2
        is_solved = minimum.is_complete and hessian.is_solved and (hessian.is_exact or thorough)
        self.is_trusted = is_solved and bool(np.isin(needed, chosen).all())
        may_stop = self.gap <= max(enough, self._objective.precision.negligible * point.size)
        if self.is_trusted and (thorough or may_stop) and len(chosen) < len(point.x):
            # The step could itself push a parameter from outside the working set off its kink.
            change = self._objective.product(point.x, self.end - point.x)
            descents = self._descents(self.end, point.grad + change)
            pushed = np.setdiff1d(np.flatnonzero(descents > 0), chosen)
            self.is_trusted = not len(pushed)
            self._kept = np.union1d(self._kept, pushed)

    def is_singular(self) -> bool:
        """Whether the model is known to be flat in some direction."""
        return isinstance(self._hessian, Dense) and self._hessian.is_singular()

    def advance(self) -> tuple[bool, float]:
        """Searches along the step. Returns whether it moved, and the share that it took."""
        objective, curvature, old = self._objective, self._curvature, self.point
        step, points, rounding = self.end - old.x, {0.0: old}, curvature.rounding(old)
        if not (self._slope < 0 and step.any()):
            return False, 0.0
        # What the objective's rounding can be if terms cancel in it, as they do in a deviance.
        blur = ROUNDINGS * (rounding * old.size**0.5 + objective.precision.eps * curvature.signal)

        def slope_at(length: float) -> float:
            """With the penalty taken as straight between the step's ends, which bounds it."""
            x = self.end if length == 1 else old.x + length * step
            if length < 1:  # A chord leaves a set that is not convex, such as a sphere.
                x = objective.penalty.proximal(x, NO_STEP)
            point = points[length] = objective.at(x)
            slope = self._slope + (point.grad - old.grad) @ step
            # A convex function that still slopes down has fallen, whatever its values say.
            is_no_rise = point.value <= old.value + curvature.noise(old) + blur * (slope < 0)
            return slope if point.finite and is_no_rise else np.inf

        finest = rounding / np.sqrt(curvature.units @ step**2)
        longest = _LONGEST if objective.penalty.is_nothing else 1.0
        low, high = line_search.search(slope_at, self._slope, finest, longest)
        self.kinks += low < high and self._is_kink(points[low], points[high])
        self.point = points[low]
        return low > 0, low

    def _is_kink(self, below: Point, above: Point) -> bool:
        """Whether the gradient jumps between two neighbouring points."""
        units, eps = self._curvature.greatest_units, self._objective.precision.eps
        norm = lambda grad: np.sqrt(np.sum((grad**2 / units)[units > 0]))
        jump = norm(above.grad - below.grad) / _JUMP - eps * norm(units * below.x)
        smooth = (norm(self._objective.product(p.x, above.x - below.x)) for p in (below, above))
        return bool(jump > 0 and jump > max(smooth))

    def _working_set(self, thorough: bool) -> tuple[np.ndarray, np.ndarray]:
        """Returns it, and the parameters that it needs: those off their kinks, or about to leave.

        It adds some that are nearest to leaving. Unless `thorough`, it at most doubles the former.
        """
        x, penalty = self.point.x, self._objective.penalty
        if not isinstance(penalty, Separable) or penalty.is_nothing:
            return np.arange(len(x)), np.arange(len(x))
        descents = self._descents(x, self.point.grad)
        descents[self._kept] = np.inf
        needed = np.flatnonzero(descents > 0)
        off_kinks = np.isinf(descents[needed]).sum()
        size = min(int(_SPARE * len(needed)), len(x) if thorough else 2 * off_kinks)
        size = min(BLOCK * (size // BLOCK + 1), len(x))
        return np.sort(np.argpartition(-descents, size - 1)[:size]), needed

    def _descents(self, x: np.ndarray, grad: np.ndarray) -> np.ndarray:
        """How steeply the objective falls as each parameter leaves its kink. Infinite off kinks."""
        penalty = self._objective.penalty
        assert isinstance(penalty, Separable)
        left, right = penalty.slopes(x, grad + penalty.l2 * x)
        return np.where(left == right, np.inf, np.maximum(left, -right))
