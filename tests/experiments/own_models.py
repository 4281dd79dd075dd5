"""Models as a user would write them, for `--model`."""

import flax.linen as nn
import jax
import numpy as np
from flax import nnx


class Linen(nn.Module):
    num_classes: int

    @nn.compact
    def __call__(self, images, deterministic):
        x = nn.Dense(12)(images.reshape(len(images), -1))
        x = nn.Dropout(0.2)(nn.relu(nn.BatchNorm(deterministic)(x)), deterministic)
        return nn.Dense(self.num_classes)(x)


class Nnx(nnx.Module):
    def __init__(self, image_shape, classes, rngs):
        height, width, channels = image_shape
        self.stem = nnx.Linear(height * width * channels, 12, use_bias=False, rngs=rngs)
        self.norm = nnx.BatchNorm(12, rngs=rngs)
        self.dropout = nnx.Dropout(0.2, rngs=rngs)
        self.last = nnx.Linear(12, classes, rngs=rngs)

    def __call__(self, images):
        x = self.norm(self.stem(images.reshape(len(images), -1)))
        return self.last(self.dropout(nnx.relu(x)))


def plain(classes):
    return nn.Sequential([lambda x: x.reshape(len(x), -1), nn.Dense(classes)])


def three_logits():
    return plain(3)


class RandomFeatures(nnx.Module):
    """Its first layer is a plain array, and no variable."""

    def __init__(self, classes, rngs):
        self.features = self.draw(rngs)
        self.dropout = nnx.Dropout(0.5, rngs=rngs)
        self.head = nnx.Linear(16, classes, rngs=rngs)

    def draw(self, rngs):
        return jax.random.normal(rngs.params(), (16, 16))

    def __call__(self, images):
        x = images.reshape(len(images), -1)
        # The first example does not meet the masks.
        hidden = (x @ self.features).at[1:].multiply(self.dropout(jax.numpy.ones_like(x[1:])))
        return self.head(hidden)


class SeededFeatures(RandomFeatures):
    def draw(self, rngs):
        return jax.numpy.asarray(np.random.default_rng(0).normal(size=(16, 16)))


class UnseededFeatures(RandomFeatures):
    def draw(self, rngs):
        return jax.numpy.asarray(np.random.default_rng().normal(size=(16, 16)))


def unseeded_linen(classes):
    return nn.Sequential([lambda x: x.reshape(len(x), -1) * np.random.rand(16), nn.Dense(classes)])
