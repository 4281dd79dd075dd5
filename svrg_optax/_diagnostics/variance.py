"""The paper's three measures of gradient variance."""

import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from svrg_optax._base import checks, precision, state_fields
from svrg_optax._diagnostics import pairs
from svrg_optax._passes import devices
from svrg_optax._passes.batches import Batch
from svrg_optax._passes.loss import Inputs, Loss, LossFn, WeightFn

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
    count = checks.batch_count("grads", grads)
    leaves = jax.tree.leaves(precision.widen(grads))
    dtype = precision.real_dtype(grads)
    return _measure(lambda: (leaf.reshape(count, -1) for leaf in leaves), dtype)


def variance_report(
    loss_fn: LossFn,
    *,
    has_aux: bool = False,
    stateful: bool = False,
    weight_fn: WeightFn | None = None,
    stacked: bool = False,
) -> Callable[..., VarianceReport]:
    """Returns a function that measures the variance of gradients with and without SVRG.

    It is `f(params, snapshot, batches, *args, coefficient=1.0, full_grad=None, key=None)`,
    and gives `(raw, corrected)`, each with the three measures of :func:`gradient_variance`.
    `coefficient` is a scalar or a tree, as in `update`. `full_grad` is the snapshot's, and by
    default the mean over `batches`: pass it when they are only a sample. Batches count equally.
    The keyword `snapshot_grads` is as in :func:`coefficient_statistics`. For a loader, `f` holds
    two gradients per batch in host memory, and cannot be traced. A coefficient of 0 then needs no
    gradient at the snapshot, and none is taken.

    Args:
        loss_fn: As in :func:`full_grad`.
        has_aux: As in :func:`full_grad`.
        stateful: As in :func:`full_grad`. Both gradients of a batch see the same state.
        weight_fn: As in :func:`full_grad`. It weights the default `full_grad`, and batches of
            weight 0 are left out. The rest still count equally, since each is one step of training.
        stacked: As in :func:`full_grad`. `f` then holds the gradients on the device, and can be
            traced.
    """
    loss = Loss(loss_fn, has_aux, weight_fn, stacked, stateful)

    @devices.where_inputs_are
    @jax.jit
    def rows(batch: Batch, inputs: Inputs, other: Any) -> tuple[list[jax.Array], Any]:
        """Also returns the model's next state."""
        if other is None:
            now = loss.evaluate(inputs, batch)
            return [_flatten(now.grads)], now.state
        now, other = pairs.gradients(loss, batch, inputs, other)
        return [_flatten(now.grads), _flatten(other)], now.state

    @devices.where_inputs_are
    @jax.jit
    def of_a_stack(
        stack: Batch, inputs: Inputs, snapshot: Any, cache: Any, alphas: Any, full_grad: Any
    ) -> tuple[VarianceReport, jax.Array]:
        def visit(_: None, grads: Any, other: Any, weight: jax.Array) -> tuple[None, Any]:
            return None, [jnp.where(weight > 0, _flatten(x), 0) for x in (grads, other)]

        _, (g, h), weights = pairs.over_a_stack(loss, visit, None, stack, inputs, snapshot, cache)
        shares = (weights / weights.sum()).astype(h.dtype)[:, None]
        mean = (shares * h).sum(axis=0) if full_grad is None else _flatten(full_grad)
        alpha = _flatten_like(alphas, inputs.params)[None]
        corrected = jnp.where(alpha == 0, g, g - alpha * (h - mean[None]))
        measure = lambda x: _measure(lambda: [x], precision.real_dtype(inputs.params), weights > 0)
        return VarianceReport(measure(g), measure(corrected)), weights

    def report(
        params: optax.Params,
        snapshot: optax.Params,
        batches: Any,
        *args: Any,
        coefficient: Any = 1.0,
        full_grad: optax.Updates | None = None,
        key: Any = None,
        snapshot_grads: Any = None,
    ) -> VarianceReport:
        remedy = "It must match `params`."
        snapshot = checks.aligned("snapshot", snapshot, params, remedy)
        inputs = devices.from_host(loss.inputs(params, args, key))
        at_snapshot = inputs._replace(params=devices.from_host(snapshot))
        alphas = state_fields.coefficient_tree(coefficient, params)
        if full_grad is not None:
            full_grad = precision.without_float0(
                checks.aligned("full_grad", full_grad, params, remedy)
            )
        if stacked:
            (stack,) = loss.read(batches)
            return pairs.checked(
                *of_a_stack(stack, inputs, snapshot, snapshot_grads, alphas, full_grad)
            )

        alpha = _as_row(alphas, inputs.params)
        corrects, held, weights = alpha.any(), [], []
        for batch, weight in loss.weighed(batches):
            other = pairs.source(batch, at_snapshot, snapshot_grads) if corrects else None
            grads, state = rows(batch, inputs, other)
            inputs = inputs._replace(state=state)
            held.append(jax.device_get(grads))
            weights.append(weight)
        checks.several_batches("batches", len(held))

        def measure(row: Callable[..., np.ndarray]) -> GradientVariance:
            def chunks() -> Iterator[jax.Array]:
                for start in range(0, alpha.size, _CHUNK):
                    at = slice(start, start + _CHUNK)
                    yield jax.device_put(np.stack([row(at, *grads) for grads in held]))

            return _measure(chunks, precision.real_dtype(params))

        raw = measure(lambda at, g, *_: g[at])
        if not corrects:
            return VarianceReport(raw, raw)
        mean: Any
        if full_grad is None:
            mean = sum(w * h for w, (_, h) in zip(weights, held, strict=True)) / sum(weights)
        else:
            mean = _as_row(full_grad, inputs.params)
        return VarianceReport(raw, measure(lambda at, g, h: g[at] - alpha[at] * (h[at] - mean[at])))

    return report


def _flatten(tree: Any) -> jax.Array:
    leaves = jax.tree.leaves(tree)
    dtype = precision.wide_dtype(*leaves)
    return jnp.concatenate([leaf.astype(dtype).ravel() for leaf in leaves])


@jax.jit
def _flatten_like(tree: Any, params: Any) -> jax.Array:
    return _flatten(jax.tree.map(lambda x, p: jnp.broadcast_to(x, p.shape), tree, params))


def _as_row(tree: Any, params: Any) -> np.ndarray:
    """One value for each parameter, on the host. A leaf of `tree` may be a scalar."""
    return jax.device_get(devices.where_inputs_are(_flatten_like)(tree, params))


def _measure(
    blocks: Callable[[], Iterable[Any]], dtype: jnp.dtype, counted: jax.Array | None = None
) -> GradientVariance:
    """`blocks()` yields the N x d matrix of gradients, some columns at a time.

    `counted` marks the rows to measure, by default all.
    """
    squares = (_squared_norms(block).astype(dtype) for block in blocks())
    norms = jnp.sqrt(functools.reduce(jnp.add, squares))
    sums = (_block_sums(block, norms, counted) for block in blocks())
    return _metrics(*functools.reduce(optax.tree.add, sums), counted)


@jax.jit
def _metrics(gram: jax.Array, spread: jax.Array, counted: jax.Array | None) -> GradientVariance:
    count = len(gram) if counted is None else counted.sum(dtype=gram.dtype)
    # For unit vectors (1 - cosine) / 2 is |u - u'|^2 / 4, which cancels no digits.
    return GradientVariance(
        directional=spread / (2 * (count - 1)),
        total=jnp.trace(gram) / count,
        spectral=jnp.maximum(jnp.linalg.eigvalsh(gram)[-1], 0) / count,
    )


@jax.jit
def _squared_norms(block: jax.Array) -> jax.Array:
    return precision.real_product(block, block).sum(axis=1)


@jax.jit
def _block_sums(
    block: jax.Array, norms: jax.Array, counted: jax.Array | None
) -> tuple[jax.Array, jax.Array]:
    centred = precision.centred(block, counted)
    products = jnp.matmul(centred.conj(), centred.T, precision="highest").real
    units = precision.safe_ratio(block, norms[:, None].astype(block.dtype))
    spread = _squared_norms(precision.centred(units, counted)).sum()
    return products.astype(norms.dtype), spread.astype(norms.dtype)
