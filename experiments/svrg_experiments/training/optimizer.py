"""The parts of a run's chain beside α-SVRG and AdamW: its rate, and the other base optimizers."""

import jax
import optax

from svrg_experiments import models
from svrg_experiments.settings import Settings
from svrg_experiments.training import muon


def learning_rate(settings: Settings, steps_per_epoch: int) -> optax.Schedule:
    peak, total = settings.learning_rate, settings.epochs * steps_per_epoch
    assert peak is not None
    warmup = int(settings.warmup_epochs * steps_per_epoch)
    if settings.rate_schedule == "cosine":
        end = min(peak, settings.final_rate)
        return optax.warmup_cosine_decay_schedule(0, peak, warmup, total, end)
    ramp = optax.linear_schedule(0, peak, warmup)
    return optax.join_schedules([ramp, optax.constant_schedule(peak)], [warmup])


def muon_or_sgd(
    settings: Settings, rate: optax.Schedule, weight_decay: optax.GradientTransformation
) -> list[optax.GradientTransformation]:
    if settings.optimizer == "muon":
        direction = muon.direction(settings.momentum, settings.beta2, settings.epsilon)
        return [direction, weight_decay, optax.scale_by_learning_rate(rate)]
    return [weight_decay, optax.sgd(rate, settings.momentum, settings.nesterov)]


def rate_factors(
    settings: Settings, steps_per_epoch: int, network: models.Network | None
) -> list[optax.GradientTransformation]:
    """The links that scale the base optimizer's updates."""
    links: list[optax.GradientTransformation] = []
    if settings.rate_schedule == "plateau":
        links.append(
            optax.contrib.reduce_on_plateau(
                factor=0.1, patience=settings.plateau_epochs, accumulation_size=steps_per_epoch
            )
        )
    if settings.layer_decay != 1:
        assert network is not None
        links.append(_scale_by_layer(network.layers, settings.layer_decay))
    return links


def _scale_by_layer(layers: list[list[str]], decay: float) -> optax.GradientTransformation:
    factors = {name: decay**depth for depth, names in enumerate(layers[::-1]) for name in names}
    scale = lambda path, update: factors[path[0].key] * update
    return optax.stateless(lambda updates, _: jax.tree.map_with_path(scale, updates))
