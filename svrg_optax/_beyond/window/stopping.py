"""Raises an error from inside `jit`, and calls the host only to do so.

This is a primitive of its own, because neither of JAX's callbacks will do as it is:

- On a mesh, `pure_callback` runs on one device. If it raises, the others wait for it forever.
- `debug.callback` can run on all, but it is an effect, which slows each call of a jitted step.
- Under `vmap`, a `cond` around either would run both of its branches.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

_stop = Primitive("error_callback")


def stop_if(number: jax.Array, messages: Sequence[str]) -> jax.Array:
    """Raises with `messages[number - 1]`, unless `number` is 0.

    Returns `number`. The caller must use that result, or the check is dropped as dead code.
    """
    return _stop.bind(number, messages=tuple(messages))


def _on_the_host(number: Any, *, messages: tuple[str, ...]) -> Any:
    if number:
        raise RuntimeError(messages[int(number) - 1])
    return number


def _on_the_device(number: jax.Array, *, messages: tuple[str, ...], everywhere: bool) -> jax.Array:
    def call_the_host() -> None:
        fail = functools.partial(_on_the_host, messages=messages)
        jax.debug.callback(fail, number, partitioned=everywhere)

    jax.lax.cond(number != 0, call_the_host, lambda: None)
    return number


def _under_vmap(args: Any, axes: Any, *, messages: tuple[str, ...]) -> tuple[jax.Array, Any]:
    (numbers,), (axis,) = args, axes
    return jnp.minimum(numbers, stop_if(numbers.max(initial=0), messages)), axis


def _lowering(everywhere: bool) -> Any:
    function = functools.partial(_on_the_device, everywhere=everywhere)
    return mlir.lower_fun(function, multiple_results=False)


_stop.def_impl(_on_the_host)
_stop.def_abstract_eval(lambda number, *, messages: number)
batching.primitive_batchers[_stop] = _under_vmap
mlir.register_lowering(_stop, _lowering(everywhere=False))  # A TPU has no other kind of callback.
for _platform in ("cpu", "gpu"):
    mlir.register_lowering(_stop, _lowering(everywhere=True), _platform)
