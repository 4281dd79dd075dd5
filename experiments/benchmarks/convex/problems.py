"""Linear models on real data. A solution is one array, with the intercept in its last row."""

import dataclasses
import gzip
from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
import optax

FASHION = Path("/usr/share/datasets/fashion-mnist")  # From Debian's dataset-fashion-mnist.


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """The mean loss, plus `l2 / 2 * |w|^2 + l1 * |w|_1`. Only `nonnegative` has no intercept."""

    kind: Literal["logistic", "multinomial", "poisson", "nonnegative"]
    x: np.ndarray
    y: np.ndarray
    l2: float = 0.0
    l1: float = 0.0

    def start(self) -> np.ndarray:
        classes = (int(self.y.max()) + 1,) if self.kind == "multinomial" else ()
        return np.zeros((self.x.shape[1] + (self.kind != "nonnegative"), *classes))

    def loss(self, theta: jax.Array, batch: Any) -> jax.Array:
        x, y = batch
        if self.kind == "nonnegative":
            return optax.l2_loss(x @ theta, y).mean()
        z = x @ theta[:-1] + theta[-1]
        if self.kind == "logistic":
            losses = jnp.logaddexp(0.0, (1 - 2 * y) * z)
        elif self.kind == "multinomial":
            losses = optax.softmax_cross_entropy_with_integer_labels(z, y)
        else:
            losses = jnp.exp(z) - y * z
        return losses.mean() + self.l2 / 2 * jnp.sum(theta[:-1] ** 2)

    def objective(self, theta: Any) -> float:
        theta = np.reshape(theta, self.start().shape)
        return float(
            self.loss(jnp.asarray(theta), (self.x, self.y)) + self.l1 * abs(theta[:-1]).sum()
        )


def fashion(folder: Path, count: int = 30_000) -> tuple[np.ndarray, np.ndarray]:
    """The last training images, as rows of pixels from 0 to 1, and their classes."""
    read = lambda name, offset: np.frombuffer(
        gzip.decompress((folder / f"train-{name}-ubyte.gz").read_bytes()), np.uint8, offset=offset
    )
    images, labels = read("images-idx3", 16).reshape(-1, 784), read("labels-idx1", 8)
    return images[-count:] / 255, labels[-count:].astype(int)


def tops(folder: Path, count: int = 30_000, **penalty: float) -> Problem:
    """T-shirts, pullovers, coats and shirts against the rest."""
    x, labels = fashion(folder, count)
    return Problem("logistic", x, np.isin(labels, [0, 2, 4, 6]).astype(float), **penalty)


def _centre_pixel(folder: Path) -> Problem:
    x, centre = fashion(folder)[0], 14 * 28 + 14
    return Problem(
        "nonnegative", np.ascontiguousarray(np.delete(x, centre, 1)), x[:, centre].copy()
    )


def _visits(_: Path) -> Problem:
    from statsmodels.datasets import randhie

    data = randhie.load_pandas()
    return Problem("poisson", np.array(data.exog, float, order="C"), np.array(data.endog, float))


PROBLEMS: dict[str, Callable[[Path], Problem]] = {
    "L2 logistic": lambda folder: tops(folder, l2=1e-4),
    "L1 logistic": lambda folder: tops(folder, l1=1e-3),
    "multinomial": lambda folder: Problem("multinomial", *fashion(folder), l2=1e-3),
    "Poisson": _visits,
    "non-negative": _centre_pixel,
}
