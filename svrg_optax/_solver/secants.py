"""Finds a better start for an epoch from the last snapshots, at no cost in gradients."""

from collections.abc import Sequence

import numpy as np

from svrg_optax._solver.objective import Objective, Point

MEMORY = 10


def extrapolate(
    objective: Objective, earlier: Sequence[Point], point: Point, subgradient: np.ndarray
) -> np.ndarray:
    """Minimises, over the span of the snapshots, the quadratic that their full gradients define.

    On a quadratic loss this is what conjugate gradients do, with an epoch as the preconditioner.
    """
    pairs = [(other.x - point.x, other.grad - point.grad) for other in earlier]
    pairs = [(move, change) for move, change in pairs if 0 < move @ change < np.inf]
    if not pairs:
        return point.x
    moves, changes = np.stack([np.array(pair) / np.sqrt(np.dot(*pair)) for pair in pairs], axis=1)
    hessian = (moves @ changes.T + changes @ moves.T) / 2
    if not np.isfinite(hessian).all():
        return point.x
    values, vectors = np.linalg.eigh(hessian)
    # A convex quadratic has no negative eigenvalue, so one shows how far the model is off.
    trusted = values > max(1e-8, -2 * values[0])
    values, vectors = values[trusted], vectors[:, trusted]
    weights = -vectors @ (vectors.T @ (moves @ subgradient) / values)
    direction, bend = weights @ moves, weights @ hessian @ weights

    # The whole way may cross a kink of the penalty, which the model does not know.
    best, lowest = point.x, 0.0
    for share in (1.0, 0.5, 0.25):
        x, penalty = objective.proximal(point.x + share * direction)
        change = point.grad @ (x - point.x) + share**2 * bend / 2 + penalty - point.penalty
        if change < lowest:
            best, lowest = x, change
    return best
