"""The one model of the loss, from which come SVRG's steps, Newton's step and the gap."""

import functools

import numpy as np

from svrg_optax._solver import preconditioners
from svrg_optax._solver.conjugate import Metric
from svrg_optax._solver.hessians import Dense, Hessian, Implicit
from svrg_optax._solver.objective import Objective, Point

# Costs are in multiply-adds, as in `Traced.cost`. A processor does about 2e10 in a second.
_CHEAP, _CHEAP_FOR_A_VERDICT = 2e8, 4e9
_LARGEST_MATRIX = 4096  # Parameters.
# What a step by conjugate gradients is expected to take, until one has taken more.
_PRODUCTS, _PRODUCTS_WITH_A_PENALTY = 30, 60
# The share of a step's gain that a matrix may have missed, and still serve for the next step.
_MISSED_IF_CHEAP, _MISSED = 1e-6, 1e-2
# Conjugate gradients' products for a step: few at first, which keeps it short where the Hessian is
# singular.
_FIRST_LIMIT, _LIMIT_GROWTH, _LAST_LIMIT, _LIMIT_FOR_A_VERDICT = 15, 1.5, 200, 1000
ROUNDINGS = 8  # How many times eps a sum over many examples is taken to be off.
_NYSTROM_PATIENCE = 4  # Times its price: what products must cost before it is measured again.
_STALE = 0.1  # A metric is measured anew when the objective has changed by this share.
_FIRST_ROUNDS = 4  # Of equilibration: enough for features whose sizes differ by a million.


class Curvature:
    """Measures the Hessian in its cheapest form, and says what is small by its standard.

    Attributes:
        units: The curvature of each parameter by itself. It is 0 until it is measured.
        greatest_units: The most that it has been. It fades where a loss saturates.
        signal: x'Hx, which for least squares is the mean square of the predictions.
    """

    def __init__(self, objective: Objective, rng: np.random.Generator) -> None:
        self._objective, self._rng = objective, rng
        self.units, self.signal = np.zeros(objective.layout.size), 0.0
        self.greatest_units = self.units.copy()
        self._last: tuple[Hessian, Point] | None = None
        self._diagonal: tuple[np.ndarray, float] | None = None  # With the objective there.
        self._nystrom: Metric | None = None
        self._most_products = (
            _PRODUCTS if objective.penalty.is_nothing else _PRODUCTS_WITH_A_PENALTY
        )
        self._recent_products, self._limit = 0, _FIRST_LIMIT

    def scale(self, point: Point) -> float:
        """What a gap is relative to: the objective, or the signal if that is less.

        So a constant in the loss changes little, and an objective of 0 still has a scale.
        """
        low, high = sorted([abs(point.value), self.signal])
        return max(low, ROUNDINGS * self._objective.precision.eps * high)

    def residual(self, point: Point, gap: float) -> float:
        return float(gap and 1 / (1 + self.scale(point) / gap)) ** 0.5

    def rounding(self, point: Point) -> float:
        """That of the parameters and of the gradient, each counted in its units."""
        return self._objective.precision.eps * np.sqrt(self.units @ point.x**2 + point.size)

    def noise(self, point: Point) -> float:
        """The rounding of the objective. That of the predictions averages out over the examples."""
        of_predictions = self.rounding(point) * (point.size / self._objective.data.examples) ** 0.5
        return ROUNDINGS * (self._objective.precision.eps * point.size + of_predictions)

    def hessian(
        self, point: Point, chosen: np.ndarray, needed: np.ndarray, thorough: bool
    ) -> Hessian:
        """For the `chosen` parameters: a matrix, unless conjugate gradients would cost less.

        The last matrix is kept if it predicted the last step, and gains any `needed` rows.
        """
        objective, (hessian, before) = self._objective, self._last or (None, point)
        if isinstance(hessian, Implicit):
            self._most_products = max(self._most_products, hessian.products)
            self._recent_products += hessian.products
            if not hessian.is_solved:
                self._limit = min(int(_LIMIT_GROWTH * self._limit), _LAST_LIMIT)
        alone, among_many = objective.data.cost
        cost = lambda rows: rows * among_many + len(chosen) ** 3
        missed = _MISSED if cost(len(chosen)) > _CHEAP else _MISSED_IF_CHEAP
        known = hessian if isinstance(hessian, Dense) else None
        known = known if known and self._predicted(known, before, point, missed) else None
        rows = np.setdiff1d(chosen, known.chosen, True) if known else chosen
        budget = max(_CHEAP_FOR_A_VERDICT if thorough else _CHEAP, self._most_products * alone)
        if known and np.isin(needed, known.chosen).all():
            hessian = known
        elif cost(len(rows)) <= budget and len(chosen) <= _LARGEST_MATRIX:
            to_units = functools.partial(self._record_units, point, chosen)
            hessian = Dense(objective, point, chosen, to_units, known)
        else:
            metric = self._metric(point, needed)
            limit = _LIMIT_FOR_A_VERDICT if thorough else self._limit
            hessian = Implicit(objective, point, chosen, self.units[chosen], metric, limit)
        if isinstance(hessian, Dense):
            x = point.x[hessian.chosen]
            self.signal = abs(float(x @ hessian.times(x, shifted=False)))
        self._last = hessian, point
        return hessian

    def diagonal(self, point: Point) -> np.ndarray:
        """A diagonal metric. It is the same array for as long as it is fresh."""
        if not self._diagonal or abs(point.value - self._diagonal[1]) > _STALE * self.scale(point):
            units, everything = self.units, np.arange(len(point.x))
            if not units.all():
                units = np.full_like(units, np.mean(point.grad**2) / (point.size or 1) or 1)
            for _ in range(1 if self._diagonal else _FIRST_ROUNDS):
                units = preconditioners.equilibrate(self._objective, point.x, units, self._rng)
                units = self._record_units(point, everything, units)
            self.signal = abs(float(self._objective.sampled(point.x, point.x) @ point.x))
            self._diagonal, self._nystrom = (preconditioners.levelled(units), point.value), None
        return self._diagonal[0]

    def _metric(self, point: Point, chosen: np.ndarray) -> Metric:
        """Nyström's if it is cheap, or once products without a new one have cost as much."""
        objective, scale = self._objective, self.diagonal(point) ** -0.5
        price = preconditioners.nystrom_price(objective)
        # The first is due when it costs no more than the products so far and two more steps.
        due = _NYSTROM_PATIENCE * max(price, _PRODUCTS) if self._nystrom else price - 2 * _PRODUCTS
        if len(chosen) and self._recent_products >= due:
            self._nystrom = preconditioners.nystrom(objective, point.x, chosen, scale, self._rng)
            self._recent_products = 0
        return self._nystrom or Metric.diagonal(scale)

    def _predicted(self, hessian: Dense, before: Point, point: Point, missed: float) -> bool:
        """Whether `hessian` predicted how the gradient changed on the way from `before`."""
        step = (point.x - before.x)[hessian.chosen]
        change = (point.grad - before.grad)[hessian.chosen]
        error = change - hessian.times(step, shifted=False)
        if np.sum(error**2 / hessian.units) <= self.rounding(point) ** 2:
            return True
        return error @ hessian.solve(error, np.ones(len(step), bool)) <= missed * (step @ change)

    def _record_units(self, point: Point, chosen: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
        """Sets the units. Where the loss is straight, the gradient and the past stand in."""
        # A smooth loss that is never negative has at least half of this curvature.
        least = point.grad[chosen] ** 2 / (point.size or 1)
        units = np.maximum(np.where(diagonal > 0, diagonal, self.units[chosen]), least)
        units = preconditioners.filled(units, 1)
        self.greatest_units[chosen] = greatest = np.maximum(self.greatest_units[chosen], units)
        # One that has faded far more than the rest would get huge steps that gain nothing.
        fading = self._objective.precision.eps * np.sort(units / greatest)[len(units) // 2]
        self.units[chosen] = units = np.maximum(units, fading * greatest)
        return units
