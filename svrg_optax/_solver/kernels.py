"""What is done with one batch: a step of SVRG, or a probe of the curvature."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from svrg_optax._alpha_svrg import AlphaSVRGState, alpha_svrg
from svrg_optax._solver.problem import Given, Problem


class Epoch(NamedTuple):
    svrg: AlphaSVRGState
    steps: Any
    momentum: Any
    tail: Any  # The first batch that counts towards the sums.
    gain: Any  # Beyond the batch's own.


class Walk(NamedTuple):
    """It holds the offset from the snapshot, which keeps steps too small to change a parameter."""

    offset: Any
    velocity: Any
    offsets: Any  # Summed over the tail.
    grads: Any  # Likewise.


def step(
    problem: Problem, given: Given, epoch: Epoch, walk: Walk, batch: Any, index: Any, gain: Any
) -> Walk:
    """Proximal SVRG with Nesterov's momentum."""
    snapshot: Any = epoch.svrg.snapshot
    gain *= epoch.gain
    ahead = walk.offset + epoch.momentum * walk.velocity
    point = problem.confine(snapshot + ahead, given)
    if problem.prox is not None:
        ahead += point - (snapshot + ahead)
    grad, anchor = problem.two_grads(point, snapshot, batch, given)
    # The full gradient is finite, so a batch with none at the snapshot is a mean over no weight.
    grad, anchor = (jnp.where(jnp.isfinite(anchor), gain * g, 0) for g in (grad, anchor))
    grad, _ = alpha_svrg(1.0).update(grad, epoch.svrg, snapshot_grads=anchor)
    offset = ahead - epoch.steps * grad
    if problem.prox is not None:
        offset += problem.shrink(snapshot + offset, epoch.steps, given) - (snapshot + offset)
    counted = lambda x: jnp.where(index >= epoch.tail, x, 0)
    return Walk(
        offset, offset - walk.offset, walk.offsets + counted(offset), walk.grads + counted(grad)
    )


class Probe(NamedTuple):
    point: Any
    scale: Any  # The Hessian H is probed as A = diag(scale) H diag(scale).
    signs: Any  # Random, and longer than the point: each batch takes another stretch.
    iterate: Any  # Whether to run a power iteration, and leave `signs` aside.
    gain: Any


class Moments(NamedTuple):
    """Sums over batches, each of which multiplies its A by a direction v."""

    direction: Any  # The power iteration's next v.
    count: Any
    value_squares: Any
    grad_squares: Any  # Of the scaled gradient.
    squares: Any  # Of Av.
    fourth_powers: Any
    curvature: Any  # |v'Av|


def probe(
    problem: Problem, given: Given, at: Probe, sums: Moments, batch: Any, index: Any, gain: Any
) -> Moments:
    size, gain = len(at.point), gain * at.gain
    signs = jax.lax.dynamic_slice_in_dim(at.signs, index % (len(at.signs) - size), size)
    direction = jnp.where(at.iterate, sums.direction, signs)
    value, grad, product = problem.hessian_times(at.point, at.scale * direction, batch, given)
    finite = lambda x: jnp.where(jnp.isfinite(x), x, 0).astype(at.point.dtype)
    product = finite(gain * at.scale * product)
    length = jnp.sqrt(jnp.sum(product**2))
    return Moments(
        jnp.where((length > 0) & (length < jnp.inf), product / length, sums.direction),
        sums.count + 1,
        sums.value_squares + finite(gain * value) ** 2,
        sums.grad_squares + finite(gain * at.scale * grad) ** 2,
        sums.squares + product**2,
        sums.fourth_powers + product**4,
        sums.curvature + jnp.abs(jnp.sum(direction * product)),
    )
