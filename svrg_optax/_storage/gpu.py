"""What only the GPU's compiler needs."""

from typing import Any

import jax


def only_after(results: Any, flag: jax.Array) -> jax.Array:
    """Returns `flag`. On a GPU, whatever depends on it waits until `results` are computed.

    The compiler would otherwise merge a sum over an array with that array's update, and could then
    no longer update it in place, which takes one more copy of the parameters.
    """
    results = jax.lax.stop_gradient(results)
    waiting = lambda: jax.lax.optimization_barrier((flag, results))[0]
    return jax.lax.platform_dependent(cuda=waiting, rocm=waiting, default=lambda: flag)
