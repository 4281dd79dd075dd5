"""Cheap approximations of the Hessian, from its products with random vectors."""

import numpy as np

from svrg_optax._solver import kernels
from svrg_optax._solver.conjugate import Metric
from svrg_optax._solver.objective import Objective

_PROBES = 2  # Vectors of random signs in a round of equilibration.
# Parameters within a factor of `_ALIKE` below this quantile of the curvatures get the same scale.
_TYPICAL, _ALIKE = 0.95, 100.0
_RANK, _ELEMENTS = 256, 2**23  # The rank is less if its directions would need more numbers.


def equilibrate(
    objective: Objective, x: np.ndarray, units: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """One round towards units that give the Hessian's rows equal norms (Bradley and Murray, 2011).

    It at least halves the logarithm of their error.
    """
    scale, signs = units**-0.5, 2.0 * rng.integers(2, size=(_PROBES, len(x))) - 1
    if count := objective.sampled_batches:
        probe = kernels.Probe(x, (scale, signs.ravel()))
        squares = objective.fold(kernels.add_squares, probe, 0 * x, count, 2) / count
    else:
        squares = np.mean([(scale * objective.product(x, scale * s)) ** 2 for s in signs], axis=0)
    return units * filled(squares, 0) ** 0.5  # A feature that the sample lacks follows the rest.


def levelled(units: np.ndarray) -> np.ndarray:
    """Treats parameters alike if they seem to share their units, as pixels do.

    Unequal scales would spread out the many eigenvalues that a ridge penalty makes equal.
    """
    return np.clip(np.quantile(units, _TYPICAL), units, _ALIKE * units)


def nystrom_price(objective: Objective) -> float:
    """How many products with the Hessian of all the data would cost the same."""
    (alone, among_many), size = objective.data.cost, objective.layout.size
    rank, share = _rank(size), objective.sampled_batches / objective.data.batches or 1
    return rank * (share * among_many + 3 * rank * size) / alone if rank else np.inf


def nystrom(
    objective: Objective,
    x: np.ndarray,
    chosen: np.ndarray,
    scale: np.ndarray,
    rng: np.random.Generator,
) -> Metric:
    """Flattens the top of the scaled Hessian's spectrum (Frangella, Tropp and Udell, 2023)."""
    # Eigenvalues stay within a range that the device's dtype can resolve.
    floored = lambda values: np.maximum(values, objective.precision.eps**0.5 * values[-1] / 100)
    directions, cuts = np.zeros((_rank(len(x)), len(x))), np.zeros(_rank(len(x)))
    count = min(len(cuts), len(chosen))
    probes = np.linalg.qr(rng.normal(size=(len(chosen), count)))[0].T
    directions[:count, chosen] = probes * scale[chosen]
    products = objective.sampled(x, directions)[:count, chosen] * scale[chosen]
    values, rotation = np.linalg.eigh(products @ probes.T)
    if not values[-1] > 0:
        return Metric.diagonal(scale)
    factor = (rotation / np.sqrt(floored(values))).T @ products  # H is about factor' factor.
    values, rotation = np.linalg.eigh(factor @ factor.T)
    values = floored(values)
    directions[:count, chosen] = (rotation / np.sqrt(values)).T @ factor
    cuts[:count] = 1 - values[0] / values
    return Metric(scale / values[0] ** 0.5, directions, cuts)


def filled(values: np.ndarray, default: float) -> np.ndarray:
    """Puts the median of the positive values wherever nothing was measured."""
    known = (values > 0) & (values < np.inf)
    if known.all():
        return values
    return np.where(known, values, np.median(values[known]) if known.any() else default)


def _rank(size: int) -> int:
    return min(_RANK, size, _ELEMENTS // size)
