"""Compiles programs side by side, since compiling takes longer than solving a small problem."""

import dataclasses
import functools
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax

from svrg_optax._passes import devices


@dataclasses.dataclass(frozen=True)
class _Call:
    jitted: Any
    static: tuple[Any, ...]
    types: Any
    dynamic: list[Any] = dataclasses.field(compare=False)


@devices.outside_mesh
def compiled(jitted: Any, static: tuple[Any, ...], dynamic: tuple[Any, ...]) -> Future[Any]:
    """Starts to compile `jitted(*static, *dynamic)`, unless that has been done."""
    leaves, structure = jax.tree.flatten(dynamic)
    types = structure, *((jax.typeof(leaf), getattr(leaf, "sharding", None)) for leaf in leaves)
    return _start(_Call(jitted, static, types, list(dynamic)))


@functools.lru_cache(maxsize=64)
def _start(call: _Call) -> Future[Any]:
    # The user's code is traced in the user's thread, whose settings it may depend on.
    lowered = call.jitted.lower(*call.static, *call.dynamic)
    call.dynamic.clear()  # The cache must not keep the data alive.
    worker = ThreadPoolExecutor(1)
    future = worker.submit(lowered.compile)
    worker.shutdown(wait=False)
    return future
