"""Skips work that a call does not need, by a branch or by selection, as suits the platform.

A CPU gains from a branch. A GPU's host waits for the device at each one, and a TPU copies what goes
through it into another layout. Those two do better to compute a cheap result and discard it, since
that merges with the pass over memory that they make anyway.

In each `cond` here, the branch that returns its operands unchanged is the false one. If it were the
true one, the CPU's compiler would copy those operands.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from svrg_optax._base import checks, compat, mesh_axes, precision
from svrg_optax._storage import tpu

# Operations that take longer than a pass over their operands, or whose cost cannot be seen.
_COSTLY = {
    *("dot_general", "conv_general_dilated", "fft", "sort", "top_k", "while", "scan"),
    *("cholesky", "eig", "eigh", "lu", "qr", "svd", "triangular_solve"),
    *("pure_callback", "ffi_call", "pallas_call"),
}


def by_platform(flag: jax.Array, cpu: Callable[[], Any], accelerator: Callable[[], Any]) -> Any:
    """Calls the form that suits the platform. Outside `jit`, `flag` is known, so it branches."""
    if not checks.is_traced(flag):
        return cpu()
    return jax.lax.platform_dependent(cpu=cpu, default=accelerator)


def traced_once_per_shape(function: Callable[..., Any], flags: Any) -> Callable[..., Any]:
    """Jits `function` if `flags` are traced, so that calls with equal shapes share one trace.

    Most of a model's leaves share their shape with others. The wrapper is new each time, so no
    trace outlives the program that it was made for.
    """
    return jax.jit(lambda *args: function(*args)) if checks.is_traced(flags) else function


def branch(needed: jax.Array, compute: Callable[[], Any], unchanged: Any) -> Any:
    """Returns `compute()` if `needed`, or else `unchanged`, and computes only what it returns."""
    if not checks.is_traced(needed):
        return compute() if needed else unchanged
    return jax.lax.cond(needed, compute, lambda: unchanged)


def only_if(needed: jax.Array, compute: Callable[[], Any], unchanged: Any) -> Any:
    """Returns `compute()` if `needed`, or else `unchanged`. Both are trees of small arrays."""
    compute = traced_once_per_shape(compute, needed)
    # Barrier: keeps XLA from repeating a sum over all leaves in the update of each leaf.
    select = lambda: jax.lax.optimization_barrier(optax.tree.where(needed, compute(), unchanged))
    return by_platform(needed, lambda: branch(needed, compute, unchanged), select)


def step_if(
    needed: jax.Array,
    update: Callable[[optax.Updates], tuple[optax.Updates, optax.OptState]],
    make_grads: Callable[[], optax.Updates],
    state: optax.OptState,
) -> tuple[optax.Updates, optax.OptState]:
    """Returns `update(make_grads())` if `needed`, or else zero updates and the old `state`."""
    if not checks.is_traced(needed):
        return update(make_grads()) if needed else (_zeros(make_grads()), state)

    # Each platform's form calls these, and `jit` traces them once for all.
    make_grads, update = jax.jit(make_grads), jax.jit(update)
    grads = make_grads()
    jaxpr, (updates, new_state) = compat.traced(update, grads)

    @jax.jit
    def skip() -> tuple[optax.Updates, optax.OptState]:
        # An optimizer may widen its state at its first step, and both results need the same types.
        return _zeros(updates), jax.tree.map(mesh_axes.typed_like, state, new_state)

    def on_an_accelerator() -> Any:
        if jaxpr.effects or _is_costly(jaxpr):
            # Barrier: keeps XLA from moving the read of a row, and so the table, into the branch.
            ready = jax.lax.optimization_barrier(grads)
            return jax.lax.cond(needed, lambda: update(ready), skip)
        select = lambda new, old: new if precision.is_float0(new) else jnp.where(needed, new, old)
        return jax.tree.map(select, update(tpu.computed_first(grads)), skip())

    on_a_cpu = lambda: jax.lax.cond(needed, lambda: update(make_grads()), skip)
    return by_platform(needed, on_a_cpu, on_an_accelerator)


def _zeros(tree: Any) -> Any:
    one = lambda x: np.zeros(x.shape, x.dtype) if precision.is_float0(x) else jnp.zeros_like(x)
    return jax.tree.map(one, tree)


def _is_costly(jaxpr: Any) -> bool:
    for equation in jaxpr.eqns:
        nested = (x for x in jax.tree.leaves(equation.params) if hasattr(x, "eqns"))
        if equation.primitive.name in _COSTLY or any(map(_is_costly, nested)):
            return True
    return False
