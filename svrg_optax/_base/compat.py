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
