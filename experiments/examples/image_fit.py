"""A sine network (Sitzmann et al., 2020) that maps places in a photograph to their colours."""

import functools
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from PIL import Image
from sklearn.datasets import load_sample_image

from examples.task import Task

WIDTH, DEPTH, FREQUENCY = 96, 3, 30


class SineNetwork(nn.Module):
    @nn.compact
    def __call__(self, places: jax.Array) -> jax.Array:
        uniform = lambda scale: nn.initializers.variance_scaling(scale, "fan_in", "uniform")
        first = nn.Dense(WIDTH, kernel_init=uniform(1 / 6), name="embedding")
        x = jnp.sin(FREQUENCY * first(places))
        for _ in range(DEPTH - 1):
            x = jnp.sin(FREQUENCY * nn.Dense(WIDTH, kernel_init=uniform(2 / FREQUENCY**2))(x))
        return nn.Dense(3, kernel_init=uniform(2 / FREQUENCY**2), name="head")(x)


@functools.cache
def task(train_examples: int, val_examples: int) -> Task:
    """The examples are pixels of scikit-learn's china.jpg, at a third of its size."""
    image = np.asarray(Image.fromarray(load_sample_image("china.jpg")).reduce(3), np.float32) / 255
    axes = (np.linspace(-1, 1, side, dtype=np.float32) for side in image.shape[:2])
    places = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 2)
    order = np.random.default_rng(0).permutation(len(places))
    places, colours = places[order], image.reshape(-1, 3)[order]
    model = SineNetwork()

    def loss(params: Any, batch: Any) -> jax.Array:
        return jnp.mean((model.apply({"params": params}, batch[0]) - batch[1]) ** 2)

    return Task(
        (places[:train_examples], colours[:train_examples]),
        (places[-val_examples:], colours[-val_examples:]),
        init=lambda key: model.init(key, places[:1])["params"],
        loss=loss,
        scores=lambda params, batch: {"val_loss": loss(params, batch)},
    )
