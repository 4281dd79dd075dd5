"""The Optax chain of a run."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import optax

from svrg_experiments import models
from svrg_experiments.settings import Settings
from svrg_experiments.training import muon
from svrg_experiments.training.methods import METHODS


def learning_rate(settings: Settings, steps_per_epoch: int) -> optax.Schedule:
    peak, total = settings.learning_rate, settings.epochs * steps_per_epoch
    assert peak is not None
    warmup = int(settings.warmup_epochs * steps_per_epoch)
    if settings.rate_schedule == "cosine":
        end = min(peak, settings.final_rate)
        return optax.warmup_cosine_decay_schedule(0, peak, warmup, total, end)
    ramp = optax.linear_schedule(0, peak, warmup)
    return optax.join_schedules([ramp, optax.constant_schedule(peak)], [warmup])


def build(
    settings: Settings,
    steps_per_epoch: int,
    network: models.Network | None = None,
    decay_mask: Callable[..., Any] = models.decay_mask,
) -> optax.GradientTransformationExtraArgs:
    """The chain's layout is part of the checkpoint format. Layer decay needs the `network`."""
    method = METHODS[settings.method]
    steps_per_epoch *= method.visits
    rate, decay = learning_rate(settings, steps_per_epoch), settings.weight_decay
    assert decay is not None
    mask = functools.partial(decay_mask, position_bias=settings.decay_position_bias)
    links = [method.build(settings, steps_per_epoch)]
    if settings.clip_norm:
        links.append(optax.clip_by_global_norm(settings.clip_norm))
    if settings.optimizer in ("adamw", "nadamw"):
        adam, betas = getattr(optax, settings.optimizer), (settings.momentum, settings.beta2)
        links.append(adam(rate, *betas, settings.epsilon, weight_decay=decay, mask=mask))
    elif settings.optimizer == "muon":
        links.append(_scale_by_muon(settings))
        links.append(optax.add_decayed_weights(decay, mask))
        links.append(optax.scale_by_learning_rate(rate))
    else:
        links.append(optax.add_decayed_weights(decay, mask))
        links.append(optax.sgd(rate, settings.momentum, settings.nesterov))
    if settings.rate_schedule == "plateau":
        links.append(
            optax.contrib.reduce_on_plateau(
                factor=0.1, patience=settings.plateau_epochs, accumulation_size=steps_per_epoch
            )
        )
    if settings.layer_decay != 1:
        assert network is not None
        links.append(_scale_by_layer(network.layers, settings.layer_decay))
    return optax.chain(*links)


def _scale_by_layer(layers: list[list[str]], decay: float) -> optax.GradientTransformation:
    factors = {name: decay**depth for depth, names in enumerate(layers[::-1]) for name in names}
    scale = lambda path, update: factors[path[0].key] * update
    return optax.stateless(lambda updates, _: jax.tree.map_with_path(scale, updates))


def _scale_by_muon(settings: Settings) -> optax.GradientTransformation:
    return muon.direction(settings.momentum, settings.beta2, settings.epsilon)
