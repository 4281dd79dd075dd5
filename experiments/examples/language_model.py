"""A small transformer that predicts the next character of Python's language reference."""

import functools
import pydoc_data.topics
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax

from examples.task import Task
from svrg_experiments.models.initialisers import draw_together
from svrg_experiments.models.layers import FeedForward, SelfAttention

CONTEXT, WIDTH, DEPTH, HEADS = 32, 64, 2, 4
SYMBOLS = 96  # Printable ASCII, and one symbol for the rest.


class Transformer(nn.Module):
    @nn.compact
    def __call__(self, text: jax.Array) -> jax.Array:
        positions = self.param("position_embedding", nn.initializers.normal(0.02), (CONTEXT, WIDTH))
        embed = nn.Embed(SYMBOLS, WIDTH, embedding_init=nn.initializers.normal(0.02))
        x = embed(text) + positions[None]
        causal = jnp.where(jnp.tri(CONTEXT, dtype=bool), 0, -jnp.inf)
        for _ in range(DEPTH):
            x += SelfAttention(HEADS, x.dtype)(nn.LayerNorm()(x), causal)
            x += FeedForward(2 * WIDTH, x.dtype)(nn.LayerNorm()(x))
        return nn.Dense(SYMBOLS, name="head")(nn.LayerNorm()(x))


@functools.cache
def task(train_examples: int, val_examples: int) -> Task:
    """The examples are windows that do not overlap. The text comes with Python, and varies a little
    between its versions."""
    # Some topics repeat others' paragraphs, which would leak into validation.
    paragraphs = "\n\n".join(pydoc_data.topics.topics.values()).split("\n\n")
    text = "\n".join(dict.fromkeys(" ".join(paragraph.split()) for paragraph in paragraphs))
    codes = np.array([ord(c) - 31 if " " <= c <= "~" else 0 for c in text], np.int32)
    windows = np.lib.stride_tricks.sliding_window_view(codes, CONTEXT + 1)[::CONTEXT]
    windows = np.random.default_rng(0).permutation(windows)
    train, val = windows[:train_examples], windows[-val_examples:]
    model = Transformer()

    def scores(params: Any, batch: Any) -> dict[str, jax.Array]:
        logits = jnp.asarray(model.apply({"params": params}, batch[0]))
        losses = optax.softmax_cross_entropy_with_integer_labels(logits, batch[1])
        return {"val_loss": losses.mean(), "val_top1": jnp.mean(logits.argmax(-1) == batch[1])}

    return Task(
        (train[:, :-1], train[:, 1:]),
        (val[:, :-1], val[:, 1:]),
        init=lambda key: draw_together(key, model.init(key, train[:1, :-1])["params"]),
        loss=lambda params, batch: scores(params, batch)["val_loss"],
        scores=scores,
    )
