"""Other ways to compute a model's gradient. Each gives the same one, from the same parameters."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple
from unittest import mock

import flax.linen as nn
import jax
import jax.numpy as jnp

from svrg_experiments.models import depthwise, layers, vit


class Form(NamedTuple):
    patch: Callable[[], Any] = contextlib.nullcontext  # In force while the model is traced.
    prepare: Callable[[Any], Any] = lambda params: params
    needs_a_gpu: bool = False


def padded(x: jax.Array, kernel: jax.Array) -> jax.Array:
    """The grouped convolution, on a map that is made larger than the kernel."""
    _, height, width, _ = x.shape
    margins = [(0, max(0, len(kernel) + 1 - side)) for side in (height, width)]
    return depthwise.grouped(jnp.pad(x, [(0, 0), *margins, (0, 0)]), kernel)[:, :height, :width]


def with_cudnn(query: jax.Array, key: jax.Array, value: jax.Array, bias: None) -> jax.Array:
    """In training, cuDNN takes only a multiple of 8 tokens, so the rest are padded and masked."""
    pad = lambda x: jnp.pad(x, [(0, 0), (0, -x.shape[1] % 8), (0, 0), (0, 0)])
    lengths = jnp.full(len(key), key.shape[1], jnp.int32)
    result = jax.nn.dot_product_attention(
        *map(pad, (query, key, value)), key_value_seq_lengths=lengths, implementation="cudnn"
    )
    return result[:, : query.shape[1]]


def folded(params: Any) -> Any:
    """Moves each block's norms and layer scale into the dense layers beside them.

    Constant ones and zeros stay in their place, which the compiler removes.
    """

    def fold(block: Any) -> Any:
        block = jax.tree.map(lambda leaf: leaf, block)
        for name, layer in [("norm", "mlp"), ("mlp_norm", "mlp"), ("attention_norm", "attention")]:
            if norm := block.get(name):
                dense = block[layer]["expand" if layer == "mlp" else "qkv"]
                dense["bias"] += norm["bias"] @ dense["kernel"]
                dense["kernel"] *= norm["scale"][:, None]
                norm.update(scale=jnp.ones(len(norm["scale"])), bias=jnp.zeros(len(norm["bias"])))
        if (scale := block.get("layer_scale")) is not None:
            dense = block["mlp"]["project"]
            dense.update(kernel=dense["kernel"] * scale[None], bias=dense["bias"] * scale)
            block["layer_scale"] = jnp.ones(len(scale))
        return block

    return {name: fold(part) if "block" in name else part for name, part in params.items()}


class PlainViTBlock(vit.ViTBlock):
    """With an axis for the examples, and every token computed. It has no stochastic depth."""

    @nn.compact
    def __call__(self, rows: jax.Array, examples: int, *, train: bool) -> jax.Array:
        x = rows.reshape(examples, -1, width := rows.shape[-1])
        y = nn.LayerNorm(dtype=self.dtype, name="attention_norm")(x)
        x += layers.SelfAttention(self.heads, self.dtype, name="attention")(y)
        y = nn.LayerNorm(dtype=self.dtype, name="mlp_norm")(x)
        x += layers.FeedForward(4 * width, self.dtype, name="mlp")(y)
        return x[:, : self.kept].reshape(-1, width)


def _patched(module: Any, name: str, value: Any) -> Callable[[], Any]:
    return lambda: mock.patch.object(module, name, value)


_CUDNN = _patched(layers, "attend", with_cudnn)
FORMS = {
    "convnext_femto": {
        "small maps by grouped convolution": Form(
            _patched(depthwise, "on_a_gpu", depthwise.grouped)
        ),
        "small maps padded": Form(_patched(depthwise, "on_a_gpu", padded)),
        "folded norms and scales": Form(prepare=folded),
    },
    "vit_tiny": {
        "plain blocks": Form(_patched(vit, "ViTBlock", PlainViTBlock)),
        "folded norms": Form(prepare=folded),
        "cuDNN's attention": Form(_CUDNN, needs_a_gpu=True),
        "cuDNN's attention and folded norms": Form(_CUDNN, folded, needs_a_gpu=True),
    },
}
