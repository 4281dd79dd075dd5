"""The first weights of the authors' code, where they differ from this project's default."""

import math
from collections.abc import Callable
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp

from svrg_experiments.models.initialisers import DEVIATION

Redraw = Callable[[jax.Array, dict[str, Any]], dict[str, Any]]


def mlp(key: jax.Array, params: dict[str, Any]) -> dict[str, Any]:
    keys = jax.random.split(key, len(params))
    return {name: _as_pytorch(k, params[name]) for k, name in zip(keys, params, strict=True)}


def stem(key: jax.Array, params: dict[str, Any]) -> dict[str, Any]:
    return params | {"stem": _as_pytorch(key, params["stem"])}


def mixer(key: jax.Array, params: dict[str, Any]) -> dict[str, Any]:
    def redraw(path: Any, leaf: jax.Array) -> jax.Array:
        if path[-1].key != "kernel":
            return leaf
        if path[0].key == "stem":
            return nn.initializers.lecun_normal()(key, leaf.shape)
        if path[0].key == "head":
            return jnp.zeros_like(leaf)
        # Xavier's uniform, from the normal values that were drawn for all layers at once.
        return math.sqrt(6 / sum(leaf.shape)) * jax.lax.erf(leaf / (DEVIATION * math.sqrt(2)))

    return jax.tree.map_with_path(redraw, params)


def _as_pytorch(key: jax.Array, layer: dict[str, jax.Array]) -> dict[str, jax.Array]:
    """A kernel and a bias that are uniform within 1 / sqrt(fan-in)."""
    bound = math.prod(layer["kernel"].shape[:-1]) ** -0.5
    draws = zip(jax.random.split(key), layer.items(), strict=True)
    return {name: jax.random.uniform(k, x.shape, x.dtype, -bound, bound) for k, (name, x) in draws}
