"""A run's first state, with trained weights in it if `--init-from` names any."""

import dataclasses
from pathlib import Path
from typing import Any

import jax

from svrg_experiments import console, data, models
from svrg_experiments.data.augmentation.transforms import USUAL
from svrg_experiments.errors import UsageError
from svrg_experiments.machines import processes
from svrg_experiments.runs import folder, pretrained, weights
from svrg_experiments.settings import Settings
from svrg_experiments.training.step import State
from svrg_experiments.training.trainer import Trainer


def with_its_normalisation(settings: Settings, out: Path) -> Settings:
    """Fills in the mean and deviation of `--init-from`. A run that has begun keeps its own."""
    if settings.init_from is None or settings.mean:
        return settings
    start = Path(settings.init_from)

    def look() -> tuple[Any, Any]:
        if folder.has_work(out):
            stored, _ = folder.read_settings(out)
            return stored.mean, stored.deviation
        found = _normalisation(start, settings.model)
        return ((), ()) if found is None or found in USUAL.values() else found

    mean, deviation = map(tuple, processes.found_by_first(look))
    return dataclasses.replace(settings, mean=mean, deviation=deviation)


def _normalisation(path: Path, model: str) -> data.Normalisation | None:
    if pretrained.is_timm(path):
        return pretrained.normalisation(path, model)
    interface = weights.load(path).interface
    return interface.normalisation if interface else None


def initial_state(trainer: Trainer) -> State:
    with processes.together():
        first = _start(trainer.settings, trainer.programs.network, trainer.dataset)
    return trainer.programs.complete(*first)


def _start(settings: Settings, network: models.Network, dataset: data.Dataset) -> tuple[Any, Any]:
    """Returns the first parameters and statistics."""
    params, stats = network.init(jax.random.key(settings.seed))
    if settings.init_from is None:
        return params, stats
    if pretrained.is_timm(path := Path(settings.init_from)):
        return pretrained.load(path, network, params, new_head=settings.new_head)
    trained = weights.load(path)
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
