"""Puts another run's weights in the place of a model's first ones."""

from pathlib import Path
from typing import Any

import jax

from svrg_experiments import console, data, models
from svrg_experiments.errors import UsageError
from svrg_experiments.settings import Settings
from svrg_experiments.training import weights


def start(settings: Settings, network: models.Network, dataset: data.Dataset) -> tuple[Any, Any]:
    """Returns the first parameters and statistics."""
    params, stats = network.init(jax.random.key(settings.seed))
    if settings.init_from is None:
        return params, stats
    trained = weights.load(Path(settings.init_from))
    if trained.model != settings.model:
        raise UsageError(
            f"--init-from {settings.init_from} holds {trained.model}. Pass --model {trained.model}"
        )
    taken = dict(trained.params)
    names = trained.interface and trained.interface.class_names
    if settings.new_head or names != dataset.class_names:
        head = next(name for name in network.layers[-1][::-1] if _has_matrix(params[name]))
        taken[head] = jax.device_get(params[head])
        console.note(
            f"Starting from epoch {trained.epoch} of {settings.init_from}, with a new head"
        )
    else:
        console.note(f"Starting from epoch {trained.epoch} of {settings.init_from}, with its head")
    if misfit := weights.misfit(trained._replace(params=taken), params, stats):
        size = (
            " x ".join(map(str, trained.interface.image_shape)) if trained.interface else "a size"
        )
        raise UsageError(
            f"--init-from {settings.init_from} has {misfit}. It was trained on images of {size}: "
            "match that with --image-size. An MLP's widths also follow the number of classes"
        )
    return taken, trained.stats


def _has_matrix(tree: Any) -> bool:
    return any(leaf.ndim > 1 for leaf in jax.tree.leaves(tree))
