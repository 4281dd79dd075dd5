"""How stored gradients are split over a mesh's axis, and how much of them a device then holds."""

import math
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from svrg_optax._storage import formats

# A smaller array takes one tile of a TPU's memory, and so would each of its parts.
_FEWEST_VALUES = 1024


def split(stored: Any, like: Any, mesh: Mesh, axis_name: str) -> Any:
    """The shardings of `stored`: a gradient shaped as `like`, in any format, or a table of them."""
    parts, shape = mesh.shape[axis_name], np.shape(like)
    # Counted from the end, the gradient's axes are those of every array that stores it. The last is
    # preferred, because a quantised gradient has a scale for each of its indices. But to gather any
    # axis but the first, a GPU transposes, and its compiler may then transpose the table too.
    preferred = range(-len(shape), 0)
    if not (isinstance(mesh, Mesh) and mesh.devices.flat[0].platform in ("gpu", "cuda", "rocm")):
        preferred = preferred[::-1]

    def for_array(array: Any) -> NamedSharding:
        own, lengths = own_or_replicated(array, mesh), np.shape(array)
        axes = [i for i in preferred if lengths[i] % parts == 0]
        if not own.is_fully_replicated or not axes or math.prod(lengths) < _FEWEST_VALUES:
            return own
        axis = max(axes, key=lambda i: shape[i] % (2 * parts) == 0)  # 4-bit values come in pairs.
        return NamedSharding(mesh, PartitionSpec(*[None] * (len(lengths) + axis), axis_name))

    return jax.tree.map(for_array, stored)


def own_or_replicated(array: Any, mesh: Mesh) -> NamedSharding:
    traced = isinstance(array, jax.core.Tracer)
    own = jax.typeof(array).sharding if traced else getattr(array, "sharding", None)
    if not isinstance(own, NamedSharding) or own.is_fully_replicated:
        return NamedSharding(mesh, PartitionSpec())
    return own if isinstance(own.mesh, Mesh) else NamedSharding(mesh, own.spec)


def bytes_on_a_device(stored: Any, like: Any) -> int:
    """The fewest bytes of `stored` that a device might hold, if it follows the parameter `like`.

    Under `jit` nothing tells where the results will go, so large arrays count as spread over all
    devices. A limit on memory then refuses nothing that would fit.
    """
    if isinstance(like, jax.core.Tracer):
        parts = max(jax.device_count(), jax.typeof(like).sharding.mesh.size)
        share = lambda x: 1 / parts if x.size >= _FEWEST_VALUES else 1
    else:
        sharding, shape = getattr(like, "sharding", None), np.shape(like)
        own = math.prod(sharding.shard_shape(shape)) / max(math.prod(shape), 1) if sharding else 1
        share = lambda _: own
    return sum(math.ceil(formats.size_in_bytes(x) * share(x)) for x in jax.tree.leaves(stored))
