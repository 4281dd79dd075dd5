"""What differs among the supported versions of JAX and Python."""

import os
import sys
from contextlib import AbstractContextManager
from typing import Any

import jax
import jax.experimental
import numpy as np
from jax.sharding import Mesh

# From 0.8 on, `jax.pmap` is built on `shard_map`. The older one takes arrays that are sharded
# over a mesh through the host, at every call.
PMAP_TAKES_MESH_ARRAYS = jax.__version_info__ >= (0, 8)

# Keywords that make a warning name the user's line, however deep in this package it is issued.
AT_THE_CALLER: dict[str, Any] = {}
if sys.version_info >= (3, 12):
    AT_THE_CALLER["skip_file_prefixes"] = (os.path.dirname(os.path.dirname(__file__)) + os.sep,)


def float64() -> AbstractContextManager[None]:
    """`jax.enable_x64(True)`, which is experimental in JAX 0.7."""
    home: Any = jax if hasattr(jax, "enable_x64") else jax.experimental
    return home.enable_x64(True)


def no_mesh() -> AbstractContextManager[None]:
    """`jax.set_mesh(None)`, which JAX 0.7 does not take."""
    return jax.set_mesh(Mesh(np.empty((), object), ()))


def traced(function: Any, *args: Any) -> tuple[Any, Any]:
    """`make_jaxpr` with `return_shape`, whose shapes in JAX 0.7 lack their place on a mesh."""
    jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    if jax.__version_info__ >= (0, 8):
        return jaxpr, shapes

    def placed(kind: Any) -> Any:
        sharding = None if kind.sharding.mesh.empty else kind.sharding
        options: dict[str, Any] = {"sharding": sharding, "vma": kind.vma}
        return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type, **options)

    return jaxpr, jax.tree.unflatten(jax.tree.structure(shapes), map(placed, jaxpr.out_avals))
