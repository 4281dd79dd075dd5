"""SVRG and α-SVRG as Optax transformations."""

from svrg_optax import schedules
from svrg_optax._adaptive_svrg import AdaptiveSVRGState, adaptive_svrg
from svrg_optax._alpha_svrg import AlphaSVRGState, alpha_svrg
from svrg_optax._diagnostics.optimal import coefficient_statistics, optimal_coefficient
from svrg_optax._diagnostics.variance import gradient_variance, variance_report
from svrg_optax._passes.cache import cache_bytes, cached_full_grad
from svrg_optax._passes.full_grad import full_grad, pmap_full_grad
from svrg_optax._snapshot import (
    applied_coefficient,
    snapshot_params,
    snapshot_status,
    take_snapshot,
)

__all__ = [
    "AdaptiveSVRGState",
    "AlphaSVRGState",
    "adaptive_svrg",
    "alpha_svrg",
    "applied_coefficient",
    "cache_bytes",
    "cached_full_grad",
    "coefficient_statistics",
    "full_grad",
    "gradient_variance",
    "optimal_coefficient",
    "pmap_full_grad",
    "schedules",
    "snapshot_params",
    "snapshot_status",
    "take_snapshot",
    "variance_report",
]
