"""Models as a user would write them, for `--model`."""

import flax.linen as nn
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
