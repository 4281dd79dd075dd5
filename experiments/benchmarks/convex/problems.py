"""Linear models, large and small. A solution is one array, with the intercept in its last row."""

import dataclasses
import functools
import gzip
from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.sparse
from sklearn import datasets, preprocessing

FASHION = Path("/usr/share/datasets/fashion-mnist")  # From Debian's dataset-fashion-mnist.


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """The mean loss, plus `l2 / 2 * |w|^2 + l1 * |w|_1`. Only `nonnegative` has no intercept."""

    kind: Literal["logistic", "multinomial", "poisson", "squared", "nonnegative"]
    x: Any  # An array or a sparse matrix.
    y: np.ndarray
    l2: float = 0.0
    l1: float = 0.0

    @property
    def is_sparse(self) -> bool:
        return scipy.sparse.issparse(self.x)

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
        elif self.kind == "squared":
            losses = optax.l2_loss(z, y)
        else:
            losses = jnp.exp(z) - y * z
        return losses.mean() + self.l2 / 2 * jnp.sum(theta[:-1] ** 2)

    def objective(self, theta: Any) -> float:
        theta = np.reshape(theta, self.start().shape)
        return float(self.loss(theta, (self.x, self.y)) + self.l1 * abs(theta[:-1]).sum())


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


def _table(kind: Any, load: Callable[..., Any], **penalty: float) -> Callable[[Path], Problem]:
    """One of scikit-learn's, in its own units."""

    def make(_: Path) -> Problem:
        x, y = load(return_X_y=True)
        return Problem(kind, x, y, **penalty)

    return make


def _wide(_: Path) -> Problem:
    """Made up, like gene expression: 6,000 standardised features share five factors."""
    rng = np.random.default_rng(0)
    shared = rng.normal(size=(64, 5)) @ rng.normal(size=(5, 6000))
    x = preprocessing.scale(shared / 2 + rng.normal(size=shared.shape))
    y = x[:, :10].sum(axis=1) + rng.normal(size=64)
    return Problem("squared", x, y, l1=0.02 * np.abs(y @ x).max() / 64)


def _text(**penalty: float) -> Problem:
    """Made up: 20,000 documents of 25 words, from 50,000 whose frequencies follow Zipf's law."""
    rng, shape = np.random.default_rng(0), (20_000, 50_000)
    frequencies = 1 / (np.arange(shape[1]) + 10)
    rows = np.repeat(np.arange(shape[0]), 25)
    words = rng.choice(shape[1], len(rows), p=frequencies / frequencies.sum())
    x = scipy.sparse.csr_matrix((np.full(len(rows), 0.2), (rows, words)), shape)
    y = 3 * x @ rng.normal(size=shape[1]) > rng.logistic(size=shape[0])
    return Problem("logistic", x, y.astype(float), **penalty)


GROUPS: dict[str, dict[str, Callable[[Path], Problem]]] = {
    "large": {
        "L2 logistic": lambda folder: tops(folder, l2=1e-4),
        "L1 logistic": lambda folder: tops(folder, l1=1e-3),
        "multinomial": lambda folder: Problem("multinomial", *fashion(folder), l2=1e-3),
        "Poisson": _visits,
        "non-negative": _centre_pixel,
    },
    "small": {
        "cancer": _table("logistic", datasets.load_breast_cancer, l2=1e-3),
        "cancer, L1": _table("logistic", datasets.load_breast_cancer, l1=1e-3),
        "wine": _table("multinomial", datasets.load_wine, l2=1e-2),
        "digits": _table("multinomial", datasets.load_digits, l2=1e-2),
        "diabetes, L1": _table(
            "squared", functools.partial(datasets.load_diabetes, scaled=False), l1=1.0
        ),
    },
    "wide": {
        "wide lasso": _wide,
        "text, L2": lambda _: _text(l2=5e-5),
        "text, L1": lambda _: _text(l1=5e-5),
    },
}
PROBLEMS = {name: load for group in GROUPS.values() for name, load in group.items()}
