"""What runs on the devices. `loss(x)` is the value and gradient, of a batch or all the data."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from svrg_optax._solver.conjugate import System, conjugate_gradients
from svrg_optax._solver.tracing import Traced

Loss = Callable[[jax.Array], tuple[jax.Array, jax.Array]]


class Probe(NamedTuple):
    x: Any
    vectors: Any


def evaluate(loss: Loss, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    return loss(x)


def products(loss: Loss, x: jax.Array, vectors: jax.Array) -> jax.Array:
    """The Hessian times each row of `vectors`, or times the one vector."""
    times = _hessian(loss, x)
    return times(vectors) if vectors.ndim == 1 else _map(loss, times, vectors)


def solve(loss: Loss, x: jax.Array, system: System) -> Any:
    with jax.default_matmul_precision("highest"):
        return conjugate_gradients(_hessian(loss, x), system, jax.lax.while_loop, jnp)


def add_products(loss: Loss, probe: Probe, total: jax.Array, index: Any) -> jax.Array:
    return total + products(loss, *probe)


def add_squares(loss: Loss, probe: Probe, total: jax.Array, index: Any) -> jax.Array:
    """Each batch multiplies its scaled Hessian by another stretch of some random signs."""
    x, (scale, signs) = probe
    signs = jax.lax.dynamic_slice_in_dim(signs, index % len(x), len(x))
    return total + (scale * products(loss, x, scale * signs)) ** 2


class Epoch(NamedTuple):
    x: Any  # The snapshot.
    grad: Any  # Of all the data, at the snapshot.
    steps: Any
    momentum: Any
    tail: Any  # The first batch that counts towards the sum.
    prox: Traced | None  # `(x, steps)` to the proximal point and the nearest feasible one.


def svrg_step(loss: Loss, epoch: Epoch, walk: Any, index: Any) -> Any:
    """Proximal SVRG with Nesterov's momentum. It also sums each point plus its gradient step.

    Points are offsets from the snapshot, which keep steps too small to change a parameter.
    """

    def after_prox(offset: jax.Array, which: int) -> jax.Array:
        x = epoch.x + offset
        return offset if epoch.prox is None else offset + (epoch.prox(x, epoch.steps)[which] - x)

    offset, velocity, total = walk
    ahead = after_prox(offset + epoch.momentum * velocity, 1)
    grad, anchor = _map(loss, lambda x: loss(x)[1], jnp.stack([epoch.x + ahead, epoch.x]))
    # The full gradient is finite, so a batch with none at the snapshot is a mean over no weight.
    step = -epoch.steps * (jnp.where(jnp.isfinite(anchor), grad - anchor, 0) + epoch.grad)
    new = after_prox(ahead + step, 0)
    return new, new - offset, total + jnp.where(index >= epoch.tail, new + step, 0)


def power_step(loss: Loss, scaling: Probe, power: Any, index: Any) -> Any:
    """A power iteration in which each batch has its own scaled Hessian A. Notes v'Av and |Av|^2."""
    (x, scale), (vector, notes) = scaling, power
    product = scale * products(loss, x, scale * vector)
    curvature, square = jnp.abs(jnp.sum(vector * product)), jnp.sum(product**2)
    vector = jnp.where(square > 0, product / jnp.sqrt(square), vector)
    return vector, jnp.asarray(notes).at[index].set(jnp.stack([curvature, square]))


def _hessian(loss: Loss, x: jax.Array) -> Callable[[jax.Array], jax.Array]:
    """Returns `v -> Hv`. Where that is not finite, as for a batch of no weight, it is zero."""
    grad = lambda x: loss(x)[1]
    finite = lambda product: jnp.where(jnp.isfinite(product), product, 0)
    if _is_transformable(loss, x):
        # Reverse mode, as H is symmetric: a `custom_vjp` has no forward mode.
        pull_back = jax.vjp(grad, x)[1]
        return lambda vector: finite(pull_back(vector)[0])

    def by_differences(vector: jax.Array) -> jax.Array:
        sizes = jnp.abs(x) + jnp.where(x.any(), jnp.abs(x).mean(), 1)
        length = jnp.finfo(x.dtype).eps ** (1 / 3) / jnp.abs(vector / sizes).max()
        return finite((grad(x + length * vector) - grad(x - length * vector)) / (2 * length))

    return by_differences


def _map(loss: Loss, function: Callable[[jax.Array], jax.Array], rows: jax.Array) -> jax.Array:
    if _is_transformable(loss, rows[0]):
        return jax.vmap(function)(rows)
    return jax.lax.map(function, rows)


def _is_transformable(loss: Loss, x: jax.Array) -> bool:
    """A loss that calls out of JAX may have a gradient, and no `vmap` or second derivative."""
    try:
        jax.eval_shape(jax.vmap(lambda x: jax.vjp(lambda x: loss(x)[1], x)[1](x)), x[None])
    except (NotImplementedError, TypeError, ValueError):
        return False
    return True
