"""SVRG, α-SVRG, SAGA and MARS as Optax transformations, and a solver for finite sums."""

import importlib
from typing import TYPE_CHECKING, Any

from svrg_optax import _moved, prox, schedules  # noqa: F401
from svrg_optax._beyond.adaptive_svrg import AdaptiveSVRGState, adaptive_svrg
from svrg_optax._beyond.mars import ExactMARSState, MARSState, exact_mars, mars
from svrg_optax._beyond.saga.adaptive import AdaptiveSAGAState, adaptive_saga
from svrg_optax._beyond.saga.alpha import AlphaSAGAState, alpha_saga
from svrg_optax._beyond.saga.fixed_batches import batch_order, fixed_batches
from svrg_optax._beyond.window.replay import replay
from svrg_optax._beyond.window.transformation import WindowedSVRGState, windowed_svrg
from svrg_optax._chain.placement import check_chain
from svrg_optax._chain.shardings import state_shardings
from svrg_optax._chain.snapshots import (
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
from svrg_optax._compare.comparison import Comparison
from svrg_optax._compare.contest import compare
from svrg_optax._diagnostics.optimal import coefficient_statistics, optimal_coefficient
from svrg_optax._diagnostics.variance import VarianceReport, gradient_variance, variance_report
from svrg_optax._epoch.entry import train_epoch
from svrg_optax._linen import apply_gradients
from svrg_optax._passes.cache import cached_full_grad
from svrg_optax._passes.full_grad import full_grad, pmap_full_grad
from svrg_optax._storage.formats import cache_bytes
from svrg_optax._svrg.alpha import AlphaSVRGState, alpha_svrg

if TYPE_CHECKING:
    from svrg_optax._solver.minimize import minimize
    from svrg_optax._solver.result import Progress, Solution

__all__ = [
    "AdaptiveSAGAState",
    "AdaptiveSVRGState",
    "AlphaSAGAState",
    "AlphaSVRGState",
    "Comparison",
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
    "compare",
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
    "train_epoch",
    "variance_report",
    "window_status",
    "windowed_svrg",
]

_IN_THE_SOLVER = {"minimize": "minimize", "Progress": "result", "Solution": "result"}


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


if not TYPE_CHECKING:  # A type checker would take any name for one of these.

    def __getattr__(name: str) -> Any:
        """The solver is loaded when it is first used."""
        if name not in _IN_THE_SOLVER:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(importlib.import_module(f"{__name__}._solver.{_IN_THE_SOLVER[name]}"), name)
