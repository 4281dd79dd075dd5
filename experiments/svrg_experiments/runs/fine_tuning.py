"""A run's first state, with trained weights in it if `--init-from` names any."""

import dataclasses
from pathlib import Path
from typing import Any

import jax

from svrg_experiments import console, data, models
from svrg_experiments.data.augmentation.transforms import USUAL
from svrg_experiments.errors import UsageError
from svrg_experiments.machines import processes
from svrg_experiments.runs import folder, pretrained, timm_config, weights
from svrg_experiments.settings import Settings
from svrg_experiments.training.step import State
from svrg_experiments.training.trainer import Trainer

_PREPROCESSING = ("image_size", "mean", "deviation", "centre_share", "resample")


def with_its_preprocessing(settings: Settings, out: Path | None) -> Settings:
    """Fills in what no flag has set from `--init-from`. A run that has begun keeps its own."""
    if settings.init_from is None:
        return settings

    def look() -> dict[str, Any]:
        if out and folder.has_work(out):
            return {name: getattr(folder.read_settings(out)[0], name) for name in _PREPROCESSING}
        found = _preprocessing(Path(f"{settings.init_from}"), settings)
        is_usual = (found.get("mean"), found.get("deviation")) in USUAL.values()
        return found | ({"mean": (), "deviation": ()} if is_usual else {})

    unset = {k: x for k, x in processes.found_by_first(look).items() if not getattr(settings, k)}
    values: dict[str, Any] = {k: tuple(x) if isinstance(x, list) else x for k, x in unset.items()}
    return dataclasses.replace(settings, **values)


def _preprocessing(path: Path, settings: Settings) -> dict[str, Any]:
    if file := pretrained.timm_file(path):
        return timm_config.preprocessing(file, settings)
    if (interface := weights.load(path).interface) is None or interface.standard:
        return {}
    framing = interface.framing
    # The recipe's own crop follows the size of the images, which may be another now.
    is_recipe = framing == (data.Framing().share(interface.image_shape), "bicubic")
    height, width, _ = interface.image_shape
    size = {"image_size": height} if height == width else {}
    return size | interface.normalisation._asdict() | ({} if is_recipe else framing._asdict())


def initial_state(trainer: Trainer) -> State:
    with processes.together():
        first = _start(trainer.settings, trainer.programs.network, trainer.dataset)
    return trainer.programs.complete(*first)


def _start(settings: Settings, network: models.Network, dataset: data.Dataset) -> tuple[Any, Any]:
    """Returns the first parameters and statistics."""
    params, stats = network.init(jax.random.key(settings.seed))
    if settings.init_from is None:
        return params, stats
    if file := pretrained.timm_file(path := Path(settings.init_from)):
        return pretrained.load(file, network, params, new_head=settings.new_head)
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
