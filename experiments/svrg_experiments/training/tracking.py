"""Measures gradient variance and the optimal coefficient at one step of a run."""

from typing import Any

import jax
import numpy as np

import svrg_optax as svrg
from svrg_experiments.training.programs import Programs
from svrg_experiments.training.step import State


def measure(
    programs: Programs,
    params: Any,
    after: State,
    batches: list[Any],
    key: Any,
    corrected: bool,
    keywords: dict[str, Any],
    cache: list[Any] | None,
) -> dict[str, float]:
    """`params` are from before the step, and `after` holds the coefficient that it applied.

    `cache` has the snapshot's gradients of these very batches, if they are known.
    """
    point: dict[str, float] = {}
    if programs.settings.track_variance:
        options: dict[str, Any]
        snapshot, options = params, {"coefficient": 0.0}
        if corrected:
            snapshot = programs.whole(svrg.snapshot_params(after.opt_state))
            applied = svrg.applied_coefficient(after.opt_state, per_leaf=True)
            options = {
                "coefficient": keywords.get("coefficient", applied),
                "full_grad": programs.whole(after.opt_state[0].full_grad),
                "snapshot_grads": cache,
            }
        report = programs.variance_report(
            params, snapshot, batches, after.stats, key=key, **options
        )
        for prefix, metrics in (("variance", report.corrected), ("raw_variance", report.raw)):
            point |= {f"{prefix}_{name}": float(x) for name, x in metrics._asdict().items()}
    if programs.settings.track_coefficient:
        statistics = programs.statistics(params, after.reference, batches, after.stats, key=key)
        coefficient, correlation, ratio = (
            np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(jax.device_get(tree))])
            for tree in statistics
        )
        live = ratio > 0  # A dead unit's gradient does not vary, so it has no coefficient.
        point["varying_share"] = float(live.mean())
        for name, values, average in (
            ("optimal_coefficient", coefficient, np.mean),
            ("correlation", correlation, np.mean),
            ("deviation_ratio", ratio, np.median),  # Nearly dead units would swamp a mean.
        ):
            point[name] = float(average(values[live])) if live.any() else 0.0
    return point
