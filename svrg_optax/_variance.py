"""The paper's three measures of gradient variance."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from svrg_optax import _batches, _checks, _correction, _precision

_CHUNK = 2**15  # Columns of stored gradients on the device at a time.


class GradientVariance(NamedTuple):
    """Metrics 1, 2 and 3 of the paper. Variances divide by the number of batches."""

    directional: jax.Array  # The mean over pairs of (1 - cosine) / 2.
    total: jax.Array  # The sum of the components' variances.
    spectral: jax.Array  # The largest eigenvalue of the covariance.


class VarianceReport(NamedTuple):
    """SVRG is helping where `corrected` is below `raw`."""

    raw: GradientVariance
    corrected: GradientVariance


def gradient_variance(grads: optax.Updates) -> GradientVariance:
    """Measures how much batch gradients differ from each other.

    Args:
        grads: A tree whose leaves have a leading axis of two or more batches.

    Returns:
        `(directional, total, spectral)`. A zero gradient has no direction: it counts as 0 from
        another zero gradient and as 1/4 from any other.

    Examples:
        >>> import jax.numpy as jnp, svrg_optax as svrg
        >>> print(*svrg.gradient_variance(jnp.array([[1.0, 0.0], [-1.0, 0.0]])))
        1.0 1.0 1.0
    """
    count = _checks.batch_count("grads", grads)
    leaves = jax.tree.leaves(_precision.widen(grads))
    dtype = _precision.real_dtype(grads)
    return _measure(lambda: (leaf.reshape(count, -1) for leaf in leaves), dtype)


def variance_report(
    loss_fn: _batches.LossFn, *, has_aux: bool = False
) -> Callable[..., VarianceReport]:
    """Returns a function that measures the variance of gradients with and without SVRG.

    It is `f(params, snapshot, batches, *args, coefficient=1.0, full_grad=None, key=None)`.
    `coefficient` is a scalar or a tree, as in `update`. `full_grad` is the snapshot's, and by
    default the mean over `batches`: pass it when they are only a sample. Batches count equally.
    `f` holds two gradients per batch in host memory, and cannot be traced.

    Args:
        loss_fn: As in :func:`full_grad`.
        has_aux: As in :func:`full_grad`.
    """
    gradient_pair = _batches.gradient_pair(loss_fn, has_aux)

    @jax.jit
    def rows(params: Any, snapshot: Any, batch: _batches.Batch, args: Any, key: Any) -> Any:
        return tuple(map(_flatten, gradient_pair(params, snapshot, batch, args, key)))

    def report(
        params: optax.Params,
        snapshot: optax.Params,
        batches: Iterable[Any],
        *args: Any,
        coefficient: Any = 1.0,
        full_grad: optax.Updates | None = None,
        key: Any = None,
    ) -> VarianceReport:
        remedy = "It must match `params`."
        snapshot = _checks.aligned("snapshot", snapshot, params, remedy)
        alphas = _correction.coefficient_tree(coefficient, params)
        alphas = jax.tree.map(lambda a, p: jnp.broadcast_to(a, jnp.shape(p)), alphas, params)
        alpha = np.asarray(_flatten(alphas))
        if full_grad is not None:
            full_grad = _flatten(_checks.aligned("full_grad", full_grad, params, remedy))

        pairs = [
            jax.device_get(rows(params, snapshot, batch, args, key))
            for batch in _batches.read(batches)
        ]
        _checks.several_batches("batches", len(pairs))
        if full_grad is None:
            full_grad = sum(h for _, h in pairs) / len(pairs)
        mean = np.asarray(full_grad)

        def chunks(row: Callable[..., np.ndarray]) -> Iterator[np.ndarray]:
            for start in range(0, alpha.size, _CHUNK):
                at = slice(start, start + _CHUNK)
                yield np.stack([row(g[at], h[at] - mean[at], alpha[at]) for g, h in pairs])

        dtype = _precision.real_dtype(params)
        return VarianceReport(
            raw=_measure(lambda: chunks(lambda g, v, a: g), dtype),
            corrected=_measure(lambda: chunks(lambda g, v, a: g - a * v), dtype),
        )

    return report


@jax.jit
def _flatten(tree: Any) -> jax.Array:
    leaves = jax.tree.leaves(tree)
    dtype = _precision.wide_dtype(*leaves)
    return jnp.concatenate([leaf.astype(dtype).ravel() for leaf in leaves])


def _measure(blocks: Callable[[], Iterable[Any]], dtype: jnp.dtype) -> GradientVariance:
    """`blocks()` yields the N x d matrix of gradients, some columns at a time."""
    norms = jnp.sqrt(sum(_squared_norms(block).astype(dtype) for block in blocks()))
    count = len(norms)
    gram, spread = jnp.zeros((count, count), dtype), jnp.zeros((), dtype)
    for block in blocks():
        gram, spread = _add_block(gram, spread, block, norms)
    # For unit vectors (1 - cosine) / 2 is |u - u'|^2 / 4, which cancels no digits.
    return GradientVariance(
        directional=spread / (2 * (count - 1)),
        total=jnp.trace(gram) / count,
        spectral=jnp.maximum(jnp.linalg.eigvalsh(gram)[-1], 0) / count,
    )


@jax.jit
def _squared_norms(block: jax.Array) -> jax.Array:
    return _precision.real_product(block, block).sum(axis=1)


@jax.jit
def _add_block(gram: jax.Array, spread: jax.Array, block: jax.Array, norms: jax.Array) -> Any:
    centred = _precision.centred(block)
    products = jnp.matmul(centred.conj(), centred.T, precision="highest").real
    units = _precision.centred(_precision.safe_ratio(block, norms[:, None].astype(block.dtype)))
    return (
        gram + products.astype(gram.dtype),
        spread + _squared_norms(units).sum().astype(spread.dtype),
    )
