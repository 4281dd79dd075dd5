"""The Optax chain of a run."""

import optax

from svrg_experiments import models
from svrg_experiments.settings import Settings
from svrg_experiments.training.methods import METHODS

_FINAL_RATE = 1e-6


def learning_rate(settings: Settings, steps_per_epoch: int) -> optax.Schedule:
    peak, total = settings.learning_rate, settings.epochs * steps_per_epoch
    assert peak is not None
    warmup = int(settings.warmup_epochs * steps_per_epoch)
    if settings.rate_schedule == "cosine":
        return optax.warmup_cosine_decay_schedule(0, peak, warmup, total, min(peak, _FINAL_RATE))
    ramp = optax.linear_schedule(0, peak, warmup)
    return optax.join_schedules([ramp, optax.constant_schedule(peak)], [warmup])


def build(settings: Settings, steps_per_epoch: int) -> optax.GradientTransformationExtraArgs:
    """The chain's layout is part of the checkpoint format."""
    rate, decay = learning_rate(settings, steps_per_epoch), settings.weight_decay
    assert decay is not None
    links = [METHODS[settings.method].build(settings, steps_per_epoch)]
    if settings.clip_norm:
        links.append(optax.clip_by_global_norm(settings.clip_norm))
    if settings.optimizer in ("adamw", "nadamw"):
        adam = getattr(optax, settings.optimizer)
        links.append(adam(rate, settings.momentum, weight_decay=decay, mask=models.decay_mask))
    elif settings.optimizer == "muon":
        links.append(
            optax.contrib.muon(
                rate,
                beta=settings.momentum,
                weight_decay=decay,
                weight_decay_mask=models.decay_mask,
            )
        )
    else:
        links.append(optax.add_decayed_weights(decay, models.decay_mask))
        links.append(optax.sgd(rate, settings.momentum))
    if settings.rate_schedule == "plateau":
        links.append(
            optax.contrib.reduce_on_plateau(
                factor=0.1, patience=settings.plateau_epochs, accumulation_size=steps_per_epoch
            )
        )
    return optax.chain(*links)
