"""What the solver needs from data, whether they are in memory or streamed."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from svrg_optax._passes import devices
from svrg_optax._passes.loss import Loss
from svrg_optax._solver import tracing
from svrg_optax._solver.layout import Layout

# Its first argument is a function from a vector of parameters to a loss and its gradient.
Kernel = Callable[..., Any]


class Source(Protocol):
    mesh: Mesh | None
    batch_size: int | None
    batches: int  # In an epoch. Known after the first `mean`, as is the next.
    examples: float
    eps: float  # Of the parameters' or the loss's dtype, whichever is coarser.

    def mean(self, kernel: Kernel, inputs: tuple[Any, ...], zeros: Any) -> Any:
        """`kernel(loss, *inputs)` for the loss of all the data. It must be linear in the loss.

        The first input is the point, and `zeros` is shaped like the result.
        """

    def fold(self, kernel: Kernel, shared: Any, carry: Any, count: int) -> Any:
        """`carry = kernel(loss, shared, carry, index)` for the losses of `count` batches.

        Each is scaled to be an estimate of the loss of all the data.
        """

    @property
    def cost(self) -> tuple[float, float]:
        """As `Traced.cost`, for the gradient of all the data."""


@dataclasses.dataclass(frozen=True)
class Problem:
    """The user's loss, as a function of one vector."""

    loss: Loss
    layout: Layout
    args: tuple[Any, ...]
    reading: Callable[[], Any] = contextlib.nullcontext  # The context in which a loader runs.
    wide: bool = False  # Whether to compute in float64 even where the loss asks for less.

    def trace(self, batch: Any, mesh: Mesh | None) -> tuple[tracing.Traced, float]:
        """`(x, batch) -> (value, gradient, weight)` for batches of this shape, and its `eps`."""

        def value_and_weight(x: jax.Array, batch: Any, args: Any) -> Any:
            result = self.loss.loss_fn(self.layout.unflatten(x), batch, *args)
            if isinstance(result, tuple | list | dict) or result is None or np.ndim(result):
                raise TypeError(
                    f"`loss_fn` returned {jax.tree.map(np.shape, result)} in shapes, and must "
                    "return one number: the mean loss of the batch."
                )
            return result, self.loss.weight(batch)

        x = jax.ShapeDtypeStruct((self.layout.size,), self.layout.dtype)
        traced, shapes = tracing.trace(value_and_weight, x, batch, shared=self.args)
        if self.wide:
            return put(traced.with_gradient().widened(x, batch), mesh), self.layout.eps
        eps = max(self.layout.eps, float(jnp.finfo(shapes[0].dtype).eps))
        return put(traced.with_gradient(), mesh), eps


@devices.outside_mesh
def put(tree: Any, mesh: Mesh | None) -> Any:
    """Sends what many calls will use to the devices, once."""
    return jax.device_put(tree, mesh and devices.replicated(mesh))


def replicate(tree: Any, mesh: Mesh | None) -> Any:
    """Inside a program, makes a result readable by every process."""
    if mesh is None:
        return tree
    return jax.lax.with_sharding_constraint(tree, devices.replicated(mesh))


@devices.outside_mesh
def check_finite(data: Any, name: str) -> None:
    for path, leaf in jax.tree.leaves_with_path(data):
        xp = jnp if isinstance(leaf, jax.Array) else np
        # A sum needs no array of flags. It can also overflow, so a second look decides.
        if not jnp.issubdtype(jnp.result_type(leaf), jnp.inexact) or np.isfinite(xp.sum(leaf)):
            continue
        if count := int(xp.sum(~xp.isfinite(leaf))):
            raise ValueError(
                f"{name} has a NaN or an infinity at {jax.tree_util.keystr(path) or 'the root'}, "
                f"in {count} of its {jnp.result_type(leaf)} values. Drop or fill them."
            )
