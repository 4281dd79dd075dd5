"""Notices that the user's own model has been edited since a run began.

Its code is no guide: a comment changes that, and an imported layer does not. So the fingerprint is
a few numbers that the model computes from fixed weights and images, compared within rounding.
"""

import functools
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from svrg_experiments import models
from svrg_experiments.errors import UsageError

Fingerprint = dict[str, list[float]]

KEY = "model_fingerprint"  # In settings.json.
_PARTS = "output", "output in training", "gradient", "running statistics", "initialisation"
_IMAGES, _VALUES = 8, 32


@functools.lru_cache(maxsize=1)
def of(network: models.Network) -> Fingerprint:
    rng, key = np.random.default_rng(0), jax.random.key(0)

    def fixed(leaf: Any) -> np.ndarray:
        """A vector's values are positive, since it may be a variance."""
        if leaf.ndim < 2:
            return rng.uniform(0.25, 0.75, leaf.shape).astype(leaf.dtype)
        return rng.normal(0, np.prod(leaf.shape[:-1]) ** -0.5, leaf.shape).astype(leaf.dtype)

    @jax.jit
    def probe(first: Any, params: Any, stats: Any, images: jax.Array) -> list[jax.Array]:
        def train(params: Any) -> tuple[jax.Array, Any]:
            logits, new_stats = network.apply(params, stats, images, train=True, key=key)
            return jnp.square(logits).mean(), (logits, new_stats)

        grads, (logits, new_stats) = jax.grad(train, has_aux=True)(params)
        sizes = lambda tree: jnp.array([jnp.linalg.norm(x.ravel()) for x in jax.tree.leaves(tree)])
        evaluated = network.apply(params, stats, images, train=False)[0]
        outputs = [x.ravel()[:_VALUES] for x in (evaluated, logits)]
        return [*outputs, sizes(grads), sizes(new_stats), sizes(first)]

    first = network.init(key)
    images = rng.normal(size=(_IMAGES, *network.image_shape)).astype(np.float32)
    found = jax.device_get(probe(first, *jax.tree.map(fixed, first), images))
    return {
        name: np.nan_to_num(values.astype(np.float32)).tolist()
        for name, values in zip(_PARTS, found, strict=True)
    }


def check(folder: Path, stored: Fingerprint, network: models.Network, dtype: str) -> None:
    tolerance = 1e-3 if dtype == "float32" else 0.1  # Of a part's length, on any device.
    for part, now in of(network).items():
        then = stored.get(part, now)
        limit = tolerance * np.linalg.norm(then)
        if len(then) != len(now) or np.linalg.norm(np.subtract(now, then)) > limit:
            raise UsageError(
                f"{folder} holds a run of another model: its {part} differed from today's. Use "
                "another --out. If you have not edited the model, and a new version of Flax or JAX "
                f'is the cause, delete "{KEY}" from the settings.json there'
            )
