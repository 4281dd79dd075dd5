"""Residual connections whose branch is dropped at random, example by example."""

import flax.linen as nn
import jax
import numpy as np


def drop_rates(last: float, blocks: int) -> list[float]:
    """Returns each block's rate, rising linearly from 0 in the first to `last`."""
    return np.linspace(0, last, blocks).tolist()


def add_branch(x: jax.Array, branch: jax.Array, rate: float, *, train: bool) -> jax.Array:
    """Returns `x + branch`, inside a compact module.

    In training, each example loses its branch with probability `rate`, and the branches that stay
    are scaled up to keep the mean.
    """
    drop = nn.Dropout(rate, broadcast_dims=range(1, x.ndim), rng_collection="drop_path")
    return x + drop(branch, deterministic=not train).astype(x.dtype)
