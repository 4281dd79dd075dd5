"""The user's own Flax model, named as `package.module:factory`."""

import contextlib
import dataclasses
import functools
import importlib
import inspect
import os
import re
import sys
from collections.abc import Iterator
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
from flax import errors

from svrg_experiments.models.modes import mode_arguments
from svrg_experiments.models.network import Network


def is_own(name: str) -> bool:
    return ":" in name


def build(name: str, image_shape: tuple[int, int, int], classes: int, dtype: Any) -> Network:
    """Imports and runs the user's code, so `name` must come from the command line."""
    with _blamed(f"cannot import {name}"):
        factory = _imported(name)
        kind: Any = factory
        takes = inspect.signature(
            kind.__init__ if isinstance(factory, type) else factory
        ).parameters
    offered = {
        "classes": classes,
        "num_classes": classes,
        "image_shape": image_shape,
        "dtype": dtype,
    }
    options = {key: value for key, value in offered.items() if key in takes}
    if dtype != jnp.float32 and "dtype" not in options:
        raise ValueError(f"{name} takes no dtype: add that argument, or drop --dtype")
    with _blamed(f"{name} failed on images of shape {image_shape}"):
        if "rngs" in takes:
            # NNX uses JAX's private names, so a new JAX can break it. Other models still run.
            from svrg_experiments.models.own_nnx import Nnx

            module: Any = Nnx(factory, tuple(options.items()), dtype)
        elif isinstance(made := factory(**options), nn.Module):
            module = _Linen(made, dtype)
        else:
            raise TypeError(
                f"it gave {type(made).__name__}, and not a Linen module. A factory of an NNX "
                "module must take `rngs`"
            )
        network = Network(module, image_shape, stochastic=module.is_stochastic(image_shape))

        def logits() -> jax.Array:
            key, images = jax.random.key(0), jnp.zeros((2, *image_shape))
            return network.apply(*network.init(key), images, train=True, key=key)[0]

        shape = jax.eval_shape(logits).shape
        is_repeatable = _constants(network) == _constants(network)
    if not is_repeatable:
        raise ValueError(
            f"{name} holds other values each time that it is built, so it would change in the "
            "middle of a run: draw them from Flax's random streams, or from a seeded generator"
        )
    if shape != (2, classes):
        raise ValueError(
            f"{name} gives logits of shape {shape} for 2 images and {classes} classes: have the "
            "factory take `classes`"
        )
    return network


def _constants(network: Network) -> list[str]:
    """Those in a new trace of the network. NumPy's global generator would make them differ."""
    weights = jax.eval_shape(network.init, jax.random.key(0))
    images = jax.ShapeDtypeStruct((2, *network.image_shape), jnp.float32)
    forward = jax.jit(functools.partial(network.apply, train=True))
    text = forward.lower(*weights, images, key=jax.random.key(0)).as_text()
    return sorted(re.findall(r"constant dense<([^>]*)>", text))


def _imported(name: str) -> Any:
    if os.getcwd() not in sys.path:  # As `python -m` would find it, but after what is installed.
        sys.path.append(os.getcwd())
    module, _, attribute = name.partition(":")
    if module.endswith(".py") or os.sep in module:
        raise ValueError("name it as package.module:factory, and not by its file")
    return getattr(importlib.import_module(module), attribute)


@contextlib.contextmanager
def _blamed(what: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # The user's code may raise anything.
        cause = str(error).partition("\n")[0]
        raise ValueError(f"{what}: {type(error).__name__}: {cause}") from error


@dataclasses.dataclass(frozen=True, eq=False)
class _Linen:
    """Like a module of this package, whatever it calls its mode and its random streams."""

    inner: Any
    dtype: Any

    def init(self, key: jax.Array, images: jax.Array, *, train: bool) -> Any:
        # Some layers exist only in training. Flax falls back on this key for any stream.
        variables = self.inner.init(key, images, **mode_arguments(self.inner, True))
        if other := set(variables) - {"params", "batch_stats"}:
            raise ValueError(
                f"it has the collection {other.pop()!r}, and only params and batch_stats are kept"
            )
        # One layer at a time, which keeps their order.
        return variables | {"params": {k: nn.meta.unbox(v) for k, v in variables["params"].items()}}

    def apply(
        self, variables: Any, images: jax.Array, *, train: bool, rngs: Any, mutable: Any
    ) -> Any:
        key = rngs and rngs["drop_path"]
        return self.inner.apply(
            variables, images, **mode_arguments(self.inner, train), rngs=key, mutable=mutable
        )

    def is_stochastic(self, image_shape: tuple[int, ...]) -> bool:
        def run(train: bool) -> None:
            images = jnp.zeros((2, *image_shape))
            variables = self.init(jax.random.key(0), images, train=False)
            self.apply(variables, images, train=train, rngs=None, mutable=["batch_stats"])

        jax.eval_shape(lambda: run(False))  # Evaluation has no key.
        try:
            jax.eval_shape(lambda: run(True))
        except errors.InvalidRngError:
            return True
        return False
