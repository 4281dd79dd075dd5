"""The training step, and the Optax chain that it runs."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import optax

import svrg_optax as svrg
from svrg_experiments import models
from svrg_experiments.settings import Settings
from svrg_experiments.training import optimizer
from svrg_experiments.training.methods import METHODS
from svrg_experiments.training.objective import Objective


class State(NamedTuple):
    """What a checkpoint holds."""

    params: Any
    stats: Any
    opt_state: Any
    reference: Any  # For tracking only: the parameters at the start of the snapshot interval.
    average: Any = None  # With --ema: the moving averages of `params` and `stats`, by those names.


def chain(
    settings: Settings,
    steps_per_epoch: int,
    network: models.Network | None = None,
    decay_mask: Callable[..., Any] = models.decay_mask,
) -> optax.GradientTransformationExtraArgs:
    """The order of its links is part of the checkpoint format. Layer decay needs the `network`."""
    method = METHODS[settings.method]
    steps = steps_per_epoch * method.visits
    if method.alpha:
        links: list[Any] = [svrg.alpha_svrg(method.alpha(settings, steps))]
    else:
        links = [method.transformation(settings, steps)]
    if settings.clip_norm:
        links.append(optax.clip_by_global_norm(settings.clip_norm))

    rate, decay = optimizer.learning_rate(settings, steps), settings.weight_decay or 0.0
    mask = functools.partial(decay_mask, position_bias=settings.decay_position_bias)
    if settings.optimizer in ("adamw", "nadamw"):
        moments = settings.momentum, settings.beta2, settings.epsilon
        nesterov = settings.optimizer == "nadamw"
        links.append(optax.adamw(rate, *moments, weight_decay=decay, mask=mask, nesterov=nesterov))
    else:
        links += optimizer.muon_or_sgd(settings, rate, optax.add_decayed_weights(decay, mask))
    return optax.chain(*links, *optimizer.rate_factors(settings, steps, network))


def train_step(
    state: State,
    batch: Any,
    key: Any,
    keywords: dict[str, Any],
    *,
    objective: Objective,
    tx: optax.GradientTransformationExtraArgs,
    gather: Callable[[Any], Any],
) -> tuple[State, jax.Array]:
    """Returns the new state and the batch's loss.

    `keywords` go to the chain, as `Snapshots.before_step` gives them. `gather` gives every device
    all of a snapshot that is spread over them.
    """
    differentiate = lambda params: jax.value_and_grad(objective, has_aux=True)(
        params, batch, state.stats, key
    )
    (loss, stats), grads = differentiate(state.params)
    if "snapshot_grads" not in keywords:  # With no cache, α-SVRG differentiates once more.
        keywords = keywords | {"snapshot_grad_fn": lambda old: differentiate(gather(old))[1]}
    updates, opt_state = tx.update(grads, state.opt_state, state.params, value=loss, **keywords)
    params = optax.apply_updates(state.params, updates)
    return state._replace(params=params, stats=stats, opt_state=opt_state), loss
