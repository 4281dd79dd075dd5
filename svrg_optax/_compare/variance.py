"""How much of the gradients' variance a snapshot could remove."""

from typing import Any

import jax
import jax.numpy as jnp
import optax

from svrg_optax._base import precision
from svrg_optax._diagnostics import pairs
from svrg_optax._passes.batches import Batch
from svrg_optax._passes.loss import Inputs, Loss


def removable_share(loss: Loss, inputs: Inputs, snapshot: optax.Params, stack: Batch) -> jax.Array:
    """The share that the best single coefficient removes, over the batches of `stack`.

    With `g` a batch's gradient and `h` its gradient at the snapshot, that coefficient is
    `Cov(g, h) / Var(h)`, and the share is their squared correlation. Welford's running moments
    give it without holding the gradients.
    """

    def visit(carry: Any, g: Any, h: Any, weight: jax.Array) -> tuple[Any, None]:
        count, mean_g, mean_h, moments = carry
        dg, dh = (
            optax.tree.sub(precision.widen(g), mean_g),
            optax.tree.sub(precision.widen(h), mean_h),
        )
        products = jnp.array([_dot(dg, dg), _dot(dh, dh), _dot(dg, dh)], moments.dtype)
        means = (
            optax.tree.add_scale(m, 1 / (count + 1), d) for m, d in ((mean_g, dg), (mean_h, dh))
        )
        new = count + 1, *means, moments + products * count / (count + 1)
        return optax.tree.where(weight > 0, new, carry), None

    zeros, dtype = precision.wide_zeros(snapshot), precision.real_dtype(snapshot)
    start = jnp.zeros((), jnp.float32), zeros, zeros, jnp.zeros(3, dtype)
    stack = loss.partitioning.place_batch(stack)
    (*_, (gg, hh, gh)), _, _ = pairs.over_a_stack(loss, visit, start, stack, inputs, snapshot, None)
    return jnp.square(precision.safe_ratio(gh, jnp.sqrt(gg) * jnp.sqrt(hh)))


def _dot(a: Any, b: Any) -> Any:
    return sum(x.sum() for x in jax.tree.leaves(jax.tree.map(precision.real_product, a, b)))
