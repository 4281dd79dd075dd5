"""SVRG, α-SVRG, SAGA and MARS as Optax transformations, and a solver for finite sums."""

from svrg_optax import prox, schedules
from svrg_optax._adaptive_saga import AdaptiveSAGAState, adaptive_saga
from svrg_optax._adaptive_svrg import AdaptiveSVRGState, adaptive_svrg
from svrg_optax._alpha_saga import AlphaSAGAState, alpha_saga
from svrg_optax._alpha_svrg import AlphaSVRGState, alpha_svrg
from svrg_optax._diagnostics.optimal import coefficient_statistics, optimal_coefficient
from svrg_optax._diagnostics.variance import VarianceReport, gradient_variance, variance_report
from svrg_optax._fixed_batches import batch_order, fixed_batches
from svrg_optax._linen import apply_gradients
from svrg_optax._mars import ExactMARSState, MARSState, exact_mars, mars
from svrg_optax._passes.cache import cached_full_grad
from svrg_optax._passes.full_grad import full_grad, pmap_full_grad
from svrg_optax._placement import check_chain
from svrg_optax._replay import replay
from svrg_optax._snapshot import (
    SnapshotStatus,
    TableStatus,
    WindowStatus,
    applied_coefficient,
    snapshot_params,
    snapshot_status,
    table_status,
    take_snapshot,
    window_status,
)
from svrg_optax._solver.minimize import minimize
from svrg_optax._solver.result import Progress, Solution
from svrg_optax._state_shardings import state_shardings
from svrg_optax._storage import cache_bytes
from svrg_optax._windowed_svrg import WindowedSVRGState, windowed_svrg

__all__ = [
    "AdaptiveSAGAState",
    "AdaptiveSVRGState",
    "AlphaSAGAState",
    "AlphaSVRGState",
    "ExactMARSState",
    "MARSState",
    "Progress",
    "SnapshotStatus",
    "Solution",
    "TableStatus",
    "VarianceReport",
    "WindowStatus",
    "WindowedSVRGState",
    "adaptive_saga",
    "adaptive_svrg",
    "alpha_saga",
    "alpha_svrg",
    "applied_coefficient",
    "apply_gradients",
    "batch_order",
    "cache_bytes",
    "cached_full_grad",
    "check_chain",
    "coefficient_statistics",
    "exact_mars",
    "fixed_batches",
    "full_grad",
    "gradient_variance",
    "mars",
    "minimize",
    "optimal_coefficient",
    "pmap_full_grad",
    "prox",
    "replay",
    "schedules",
    "snapshot_params",
    "snapshot_status",
    "state_shardings",
    "table_status",
    "take_snapshot",
    "variance_report",
    "window_status",
    "windowed_svrg",
]
