"""The user's loss and penalty as traceable functions of one vector."""

import hashlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from svrg_optax import _prox
from svrg_optax._passes import devices
from svrg_optax._passes.loss import Loss
from svrg_optax._solver.layout import Layout


class Given(NamedTuple):
    """The numbers that may change without a new compilation."""

    args: tuple[Any, ...]
    settings: list[Any]  # Of the penalty.


class Problem:
    """The static argument of the solver's programs.

    Two problems are equal if they lower to the same code. Comparing the functions themselves would
    compile every new lambda, and would miss a change to a global that the loss reads.
    """

    def __init__(
        self, loss: Loss, prox: _prox.Prox | None, layout: Layout, given: Given, batch: Any
    ) -> None:
        self.loss, self.prox, self.layout = loss, prox, layout

        def everything(x: jax.Array, batch: Any, given: Given) -> Any:
            proximal = (self.proximal(x, x, given), self.confine(x, given)) if prox else ()
            return self.value_and_grad(x, batch, given), loss.weight(batch), proximal

        x = jax.ShapeDtypeStruct((layout.size,), layout.dtype)
        lowered = devices.outside_mesh(jax.jit(everything).lower)(x, batch, given)
        self.eps = max(layout.eps, float(jnp.finfo(lowered.out_info[0][0].dtype).eps))
        code = lowered.as_text()
        # The code does not show what a callback does, nor constants that JAX passes as arguments.
        hidden = "callback" in code or "jax.const" in code
        self._key = object() if hidden else hashlib.sha256(code.encode()).digest()

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Problem) and self._key == other._key

    def value_and_grad(self, x: jax.Array, batch: Any, given: Given) -> tuple[Any, jax.Array]:
        def value(x: jax.Array) -> jax.Array:
            result = self.loss.loss_fn(self.layout.unflatten(x), batch, *given.args)
            if isinstance(result, tuple | list | dict) or result is None or np.ndim(result):
                raise TypeError(
                    f"`loss_fn` returned {jax.tree.map(np.shape, result)} in shapes, and must "
                    "return one number: the mean loss of the batch."
                )
            return result

        with jax.default_matmul_precision("highest"):
            return jax.value_and_grad(value)(x)

    def two_grads(self, x: jax.Array, y: jax.Array, batch: Any, given: Given) -> Any:
        grad = lambda x: self.value_and_grad(x, batch, given)[1]
        together = lambda: tuple(jax.vmap(grad)(jnp.stack([x, y])))
        return _if_it_traces(together, lambda: (grad(x), grad(y)))

    def hessian_times(self, x: jax.Array, vector: jax.Array, batch: Any, given: Given) -> Any:
        """Returns the value, the gradient and the product: zero if JAX cannot derive it."""
        function = lambda x: self.value_and_grad(x, batch, given)

        def exact() -> Any:
            (value, grad), (_, product) = jax.jvp(function, (x,), (vector,))
            return value, grad, product

        return _if_it_traces(exact, lambda: (*function(x), jnp.zeros_like(x)))

    def shrink(self, x: jax.Array, steps: jax.Array, given: Given, **options: bool) -> jax.Array:
        if self.prox is None:
            return x
        prox, layout = _prox.with_settings(self.prox, given.settings), self.layout
        with jax.default_matmul_precision("highest"):
            tree = _prox.apply(prox, layout.unflatten(x), layout.unflatten(steps), **options)
        return layout.flatten(tree)

    def confine(self, x: jax.Array, given: Given) -> jax.Array:
        """The nearest feasible point."""
        return self.shrink(x, jnp.full_like(x, self.no_step), given, confining_only=True)

    def proximal(self, x: jax.Array, steps: jax.Array, given: Given) -> Any:
        """Returns the proximal point, its penalty, and the steps as they were pooled."""
        assert self.prox is not None
        prox, layout = _prox.with_settings(self.prox, given.settings), self.layout
        steps = layout.flatten(_prox.pool(prox, layout.unflatten(steps)))
        point = self.shrink(x, steps, given)
        with jax.default_matmul_precision("highest"):
            return point, prox.penalty(layout.unflatten(point)), steps

    @property
    def no_step(self) -> float:
        """Too small to shrink anything. At 0 itself, a user's operator might divide 0 by 0."""
        return 1e-30 if self.layout.eps > 1e-10 else 1e-150


def _if_it_traces(function: Callable[[], Any], otherwise: Callable[[], Any]) -> Any:
    """A loss that calls out of JAX may have a gradient, and no `vmap` or second derivative."""
    try:
        return jax.jit(function, inline=True)()  # The `jit` keeps a failure out of the program.
    except (NotImplementedError, TypeError, ValueError):
        return otherwise()
