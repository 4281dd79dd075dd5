"""Gives a snapshot's pass the random numbers that the steps will draw from a model's state.

NNX keeps a model's random streams in its state, as keys and counts, and each call advances them.
If a pass gave every batch the epoch's first state, it would draw one dropout mask for all of them,
and none of the steps' own. So the state's counters, which are its leaves that are not floats, are
played through the epoch beforehand. They need none of the model's arithmetic, which XLA drops.
"""

from typing import Any

import jax

from svrg_optax._base import precision
from svrg_optax._passes import stacks
from svrg_optax._passes.batches import Batch
from svrg_optax._passes.loss import Inputs, Loss


def of_each_step(loss: Loss, inputs: Inputs, stack: Batch) -> list[jax.Array]:
    """The counters before each step, stacked. The model's state is the first of `inputs.args`."""

    def advance(counters: list[jax.Array], batch: Batch) -> tuple[Any, Any]:
        _, state = loss.value(inputs._replace(args=placed(counters, inputs.args)), batch)
        return _counters(state), counters

    first = _counters(inputs.args[0])
    return stacks.scan(advance, first, stack)[1] if first else []


def placed(counters: list[jax.Array], args: tuple[Any, ...]) -> tuple[Any, ...]:
    """`args`, with these counters in the model's state."""
    if not counters:
        return args
    new = iter(counters)
    return jax.tree.map(lambda x: x if precision.is_inexact(x) else next(new), args[0]), *args[1:]


def _counters(state: Any) -> list[jax.Array]:
    return [leaf for leaf in jax.tree.leaves(state) if not precision.is_inexact(leaf)]
