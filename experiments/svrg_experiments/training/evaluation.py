"""Loss and accuracy over a whole split, with every example counted once."""

import functools
import math
from collections.abc import Iterable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import optax

from svrg_experiments import data
from svrg_experiments.machines import devices
from svrg_experiments.models import Network


class Scores(NamedTuple):
    loss: float  # Cross-entropy, without label smoothing.
    top1: float
    top5: float
    examples: int


def evaluate(
    network: Network,
    weights: Any,
    dataset: data.Dataset,
    split: Literal["train", "val"],
    batch_size: int,
) -> Scores:
    """`weights` has `params` and `stats`."""
    return score_split(network, weights, getattr(dataset, split), batch_size)


def score_split(network: Network, weights: Any, examples: data.Split, batch_size: int) -> Scores:
    batch_size += -batch_size % jax.device_count()
    return score_batches(network, weights, data.in_order(examples, batch_size, **devices.share()))


def score_batches(network: Network, weights: Any, batches: Iterable[data.Batch]) -> Scores:
    sums = []
    for batch in batches:
        sums.append(_sums(network, weights.params, weights.stats, devices.shard(batch)))
        devices.keep_up(sums)
    loss, top1, top5, count = map(math.fsum, zip(*jax.device_get(sums), strict=True))
    return Scores(loss / count, top1 / count, top5 / count, round(count))


@functools.partial(jax.jit, static_argnums=0)
def _sums(network: Network, params: Any, stats: Any, batch: Any) -> jax.Array:
    logits, _ = network.apply(params, stats, batch["image"], train=False)
    loss = optax.softmax_cross_entropy_with_integer_labels(logits, batch["label"])
    # A stable sort breaks ties by class, so a constant output scores no better than chance.
    hits = jnp.argsort(-logits, stable=True)[:, :5] == batch["label"][:, None]
    values = jnp.stack([loss, hits[:, 0], hits.any(axis=1), jnp.ones_like(loss)], axis=1)
    return jnp.where(batch["mask"][:, None], values, 0).sum(axis=0)
