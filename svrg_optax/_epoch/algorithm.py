"""An epoch of α-SVRG: the paper's algorithm.

    snapshot = params
    full_grad = the mean of grad(snapshot, batch) over all batches
    for batch in batches:
        g = grad(params, batch) - alpha * (grad(snapshot, batch) - full_grad)
        params = base_optimizer(params, g)

`tx.update` computes the last two lines, from the two gradients that `step` gives it.
"""

import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from svrg_optax._base import mesh_axes, precision
from svrg_optax._chain.snapshots import snapshot_status, take_snapshot
from svrg_optax._epoch import loops, optimizers
from svrg_optax._passes.batches import Batch
from svrg_optax._passes.loss import Inputs, Loss
from svrg_optax._passes.summing import Findings, Result

SnapshotPass = Callable[[Inputs, Iterable[Batch]], Result]

_OTHER_DRAWS = 2**32 - 1  # Folded into a key, it is the position of no batch.


class Carry(NamedTuple):
    """What a step hands to the next."""

    params: optax.Params
    opt_state: optax.OptState
    state: Any  # The model's.
    last_loss: Any  # Of the last batch that had any weight.

    @classmethod
    def first(cls, start: Inputs, opt_state: optax.OptState) -> "Carry":
        return cls(start.params, opt_state, start.state, last_loss=np.zeros(()))


class Reads(NamedTuple):
    """The batches of the snapshot's pass, and those of the steps."""

    of_the_pass: Iterable[Batch]
    of_the_steps: Iterable[Batch]
    other_draws: bool = False  # Whether the pass has random keys of its own.


class Outcome(NamedTuple):
    carry: Carry
    losses: jax.Array
    auxes: Any
    findings: Findings
    accepted: Any  # Whether the snapshot was, or None if there was none.


def epoch(
    snapshot_pass: SnapshotPass, loop: loops.Loop, start: Inputs, carry: Carry, reads: Reads
) -> Outcome:
    """`carry` is `Carry.first`, and is donated."""
    cache, findings, accepted = None, Findings(), None
    if optimizers.needs(carry.opt_state).snapshot:
        snapshot = _with_other_keys(start) if reads.other_draws else start
        full_grad, cache, findings = snapshot_pass(snapshot, reads.of_the_pass)
        opt_state, accepted = _take_snapshot(carry.opt_state, start.params, full_grad)
        carry = carry._replace(opt_state=opt_state)

    carry, (losses, auxes) = loop(start, carry, reads.of_the_steps, cache)
    return Outcome(carry, losses, auxes, findings, accepted)


def step(
    loss: Loss,
    tx: optax.GradientTransformationExtraArgs,
    start: Inputs,
    carry: Carry,
    batch: Batch,
    stored: optax.Updates | None,
) -> tuple[Carry, tuple[jax.Array, Any]]:
    """`start` has the snapshot's parameters, and `stored` their gradient, if that is cached."""
    # Both gradients see the same batch, key and state, and so the same dropout masks.
    at = lambda params: loss.evaluate(start._replace(params=params, state=carry.state), batch)
    now, needs = at(carry.params), optimizers.needs(carry.opt_state)
    # A mean over nothing is NaN, which would stay in an optimizer that reads the loss.
    last_loss = jnp.where(now.weight > 0, now.value.astype(float), carry.last_loss)

    keywords: dict[str, Any] = (
        {"value": last_loss.astype(now.value.dtype)} if needs.keywords else {}
    )
    if needs.snapshot:
        keywords["snapshot_grads"] = at(start.params).grads if stored is None else stored
    elif needs.grad_fn:
        keywords["snapshot_grad_fn"] = lambda params: at(params).grads
    updates, opt_state = tx.update(now.grads, carry.opt_state, carry.params, **keywords)
    params = jax.tree.map(_updated, carry.params, updates)

    params, opt_state = mesh_axes.sharded_like((params, opt_state), (carry.params, carry.opt_state))
    return Carry(params, opt_state, now.state, last_loss), (now.value, now.aux)


def _updated(param: Any, update: Any) -> Any:
    """Weight decay gives an update even to an integer leaf, such as a table of indices."""
    return optax.apply_updates(param, update) if precision.is_inexact(param) else param


@functools.partial(jax.jit, donate_argnums=0)
def _take_snapshot(opt_state: optax.OptState, params: Any, full_grad: Any) -> tuple[Any, jax.Array]:
    opt_state = take_snapshot(opt_state, params, full_grad)
    return opt_state, snapshot_status(opt_state).active


def _with_other_keys(inputs: Inputs) -> Inputs:
    """Changes the call's key, and those in the model's state, where NNX keeps its own."""
    is_key = lambda leaf: jnp.issubdtype(jax.typeof(leaf).dtype, jax.dtypes.prng_key)
    state = jax.tree.map(lambda leaf: _other_keys(leaf) if is_key(leaf) else leaf, inputs.state)
    return inputs._replace(key=jax.tree.map(_other_key, inputs.key), state=state)


@jax.jit
def _other_key(key: jax.Array) -> jax.Array:
    return jax.random.fold_in(key, np.uint32(_OTHER_DRAWS))


_other_keys = jax.jit(lambda keys: jax.vmap(_other_key)(keys.ravel()).reshape(keys.shape))
