"""The one interface through which training sees every model."""

import dataclasses
import functools
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp

from svrg_experiments.models.initialisers import draw_together

Tree = dict[str, Any]

_EMBEDDINGS = ("class_embedding", "position_embedding")


@dataclasses.dataclass(frozen=True)
class Network:
    """A classifier for images of one shape. Hashable, so it can be a static argument of `jit`.

    Attributes:
        module: Maps `(images, train=...)` to logits.
        image_shape: Height, width and channels.
        stochastic: Whether `apply` needs a key in training.
    """

    module: nn.Module
    image_shape: tuple[int, int, int]
    stochastic: bool = False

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
        logits, updated = self.module.apply(
            {"params": params, "batch_stats": stats},
            images,
            train=train,
            rngs=None if key is None else {"drop_path": key},
            mutable=["batch_stats"],
        )
        return jnp.asarray(logits, jnp.float32), dict(updated["batch_stats"])

    @functools.cached_property
    def parameter_count(self) -> int:
        """The number of trainable values, found from shapes alone."""
        params, _ = jax.eval_shape(lambda: self.init(jax.random.key(0)))
        return sum(leaf.size for leaf in jax.tree.leaves(params))


@functools.partial(jax.jit, static_argnums=0)
def _initialise(network: Network, key: jax.Array) -> tuple[Tree, Tree]:
    variables = network.module.init(key, jnp.zeros((1, *network.image_shape)), train=False)
    return draw_together(key, variables["params"]), variables.get("batch_stats", {})


def decay_mask(params: Tree) -> Tree:
    """Marks what weight decay applies to: all but 1-D parameters and ViT's two embeddings."""
    return jax.tree.map_with_path(
        lambda path, leaf: leaf.ndim > 1 and path[-1].key not in _EMBEDDINGS, params
    )
