"""The one interface through which training sees every model."""

import contextlib
import dataclasses
import functools
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp

from svrg_experiments.models.authors import Redraw
from svrg_experiments.models.initialisers import draw_together

Tree = dict[str, Any]

_NOT_DECAYED = ("bias", "scale", "embedding", "class_embedding", "position_embedding")


@dataclasses.dataclass(frozen=True)
class Network:
    """A classifier for images of one shape. Hashable, so it can be a static argument of `jit`.

    Attributes:
        module: Maps `(images, train=...)` to logits.
        image_shape: Height, width and channels.
        stochastic: Whether `apply` needs a key in training.
        redraw: Changes the module's own first parameters.
    """

    module: nn.Module
    image_shape: tuple[int, int, int]
    stochastic: bool = False
    redraw: Redraw | None = None

    def init(self, key: jax.Array) -> tuple[Tree, Tree]:
        """Returns float32 parameters and BatchNorm statistics, which are `{}` without BatchNorm."""
        return _initialise(self, key)

    def apply(
        self,
        params: Tree,
        stats: Tree,
        images: jax.Array,
        *,
        train: bool,
        key: jax.Array | None = None,
    ) -> tuple[jax.Array, Tree]:
        """Returns float32 logits for NHWC images, and the statistics, which training updates."""
        if images.shape[1:] != self.image_shape:
            raise ValueError(
                f"images have shape {images.shape}: pass a batch of {self.image_shape} images, "
                "or build the network for this size"
            )
        if train and self.stochastic and key is None:
            raise ValueError("this network trains with stochastic depth: pass key= to apply")
        with self.precision():
            logits, updated = self.module.apply(
                {"params": params, "batch_stats": stats},
                images,
                train=train,
                rngs=None if key is None else {"drop_path": key},
                mutable=["batch_stats"],
            )
        return jnp.asarray(logits, jnp.float32), dict(updated["batch_stats"])

    def precision(self) -> contextlib.AbstractContextManager[Any]:
        """Within it, float32 means float32. A TPU would otherwise multiply in bfloat16."""
        if jnp.dtype(getattr(self.module, "dtype", None) or jnp.float32) != jnp.float32:
            return contextlib.nullcontext()
        return jax.default_matmul_precision("highest")

    @functools.cached_property
    def layers(self) -> list[list[str]]:
        """The top-level keys of the parameters, in layers from the input to the head.

        Whatever has a kernel begins a layer, but for downsampling. A norm or an embedding joins
        the layer before it, and a bare bias or the head's norm the one after.
        """
        layers: list[list[str]] = [[]]

        def trace() -> None:  # Outside a trace, a tree's keys would come back sorted.
            images, waiting = jnp.zeros((1, *self.image_shape)), list[str]()
            params = self.module.init(jax.random.key(0), images, train=False)["params"]
            for name, part in params.items():
                paths = [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(part)]
                if any("kernel" in path for path in paths) and "downsample" not in name:
                    layers.append([*waiting, name])
                    waiting = []
                else:
                    (waiting if name.startswith(("bias", "head")) else layers[-1]).append(name)
            layers[-1] += waiting

        jax.eval_shape(trace)
        return [[name for layer in layers[:2] for name in layer], *layers[2:]]

    @functools.cached_property
    def parameter_count(self) -> int:
        """The number of trainable values, found from shapes alone."""
        params, _ = jax.eval_shape(lambda: self.init(jax.random.key(0)))
        return sum(leaf.size for leaf in jax.tree.leaves(params))


@functools.partial(jax.jit, static_argnums=0)
def _initialise(network: Network, key: jax.Array) -> tuple[Tree, Tree]:
    variables = network.module.init(key, jnp.zeros((1, *network.image_shape)), train=False)
    params = draw_together(key, variables["params"])
    if network.redraw:
        params = network.redraw(jax.random.fold_in(key, 1), params)
    return params, variables.get("batch_stats", {})


def decay_mask(params: Tree, *, position_bias: bool = True) -> Tree:
    """Marks what weight decay applies to: all but 1-D parameters, biases, scales and embeddings.

    These last are known by Flax's names for them, since an attention layer's bias has two axes.
    Without `position_bias`, Swin's tables are left out too, as in the authors' code.
    """
    exempt = _NOT_DECAYED if position_bias else (*_NOT_DECAYED, "relative_position_bias")
    return jax.tree.map_with_path(
        lambda path, leaf: leaf.ndim > 1 and path[-1].key not in exempt, params
    )
