"""The coefficient that minimises the variance of each component of the corrected gradient."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from svrg_optax._base import checks, precision
from svrg_optax._base.precision import real_product, safe_ratio
from svrg_optax._diagnostics import pairs
from svrg_optax._passes import devices
from svrg_optax._passes.batches import Batch
from svrg_optax._passes.loss import Inputs, Loss, LossFn, WeightFn

_LIMIT = 2.0  # The paper's experiments clip the coefficient to this magnitude.


class CoefficientStatistics(NamedTuple):
    """Trees like the parameters. Before clipping, the first is the product of the other two."""

    coefficient: optax.Updates
    correlation: optax.Updates
    deviation_ratio: optax.Updates  # The gradient's deviation over the snapshot gradient's.


def optimal_coefficient(grads: optax.Updates, snapshot_grads: optax.Updates) -> optax.Updates:
    """Returns `Cov(snapshot_grads, grads) / Var(snapshot_grads)` for each component.

    It is clipped to [-2, 2], and 0 where the variance is 0. Pass it to `update` as `coefficient`.

    Args:
        grads: A tree whose leaves have a leading axis of two or more batches.
        snapshot_grads: The gradients of the same batches at the snapshot.

    Examples:
        >>> import jax.numpy as jnp, svrg_optax as svrg
        >>> print(svrg.optimal_coefficient(jnp.array([1.0, 2.0]), jnp.array([0.0, 4.0])))
        0.25
    """
    checks.batch_count("grads", grads)
    remedy = "Stack the gradients of the same batches as in `grads`."
    snapshot_grads = checks.aligned("snapshot_grads", snapshot_grads, grads, remedy)

    def leaf(g: jax.Array, h: jax.Array) -> jax.Array:
        dtype = precision.wide_dtype(g, h)
        g, h = (precision.centred(jnp.asarray(x, dtype)) for x in (g, h))
        return _slope(real_product(h, g).sum(axis=0), real_product(h, h).sum(axis=0))

    return jax.tree.map(leaf, *precision.without_float0((grads, snapshot_grads)))


def coefficient_statistics(
    loss_fn: LossFn,
    *,
    has_aux: bool = False,
    stateful: bool = False,
    weight_fn: WeightFn | None = None,
    stacked: bool = False,
) -> Callable[..., CoefficientStatistics]:
    """Returns a function that streams batches into the optimal coefficient and its two factors.

    It is `f(params, snapshot, batches, *args, key=None)`, and gives three trees like `params`:
    `(coefficient, correlation, deviation_ratio)`. It keeps seven copies of the parameters, however
    many batches there are. Batches count equally, and both gradients of a batch get the same key. A
    ratio whose denominator is 0 is given as 0. Its keyword `snapshot_grads` takes the cache that
    :func:`cached_full_grad` filled from these very batches, and halves the work.

    Args:
        loss_fn: As in :func:`full_grad`.
        has_aux: As in :func:`full_grad`.
        stateful: As in :func:`full_grad`. Both gradients of a batch see the same state.
        weight_fn: As in :func:`full_grad`. Batches of weight 0 are left out. The rest still count
            equally, since each is one step of training.
        stacked: As in :func:`full_grad`. `snapshot_grads` is then a stack too.
    """
    loss = Loss(loss_fn, has_aux, weight_fn, stacked, stateful)

    @devices.where_inputs_are
    @functools.partial(jax.jit, donate_argnums=0)
    def add(moments: Any, count: int, batch: Batch, inputs: Inputs, other: Any) -> Any:
        now, other = pairs.gradients(loss, batch, inputs, other)
        return _add_all(moments, now.grads, other, count), now.state

    @devices.where_inputs_are
    @jax.jit
    def of_a_stack(stack: Batch, inputs: Inputs, snapshot: Any, cache: Any) -> Any:
        def visit(carry: Any, grads: Any, other: Any, weight: jax.Array) -> tuple[Any, None]:
            moments, count = carry
            new = _add_all(moments, grads, other, count + 1), count + 1
            return new if weight_fn is None else optax.tree.where(weight > 0, new, carry), None

        start = _no_moments(jax.tree.leaves(inputs.params)), 0
        (moments, _), _, weights = pairs.over_a_stack(
            loss, visit, start, stack, inputs, snapshot, cache
        )
        return _finish(moments), weights

    def statistics(
        params: optax.Params,
        snapshot: optax.Params,
        batches: Any,
        *args: Any,
        key: Any = None,
        snapshot_grads: Any = None,
    ) -> CoefficientStatistics:
        snapshot = checks.aligned("snapshot", snapshot, params, "It must match `params`.")
        inputs = devices.from_host(loss.inputs(params, args, key))
        at_snapshot = inputs._replace(params=devices.from_host(snapshot))
        leaves, structure = jax.tree.flatten(inputs.params)
        as_trees = lambda lists: CoefficientStatistics(
            *(jax.tree.unflatten(structure, x) for x in lists)
        )
        if stacked:
            (stack,) = loss.read(batches)
            return as_trees(pairs.checked(*of_a_stack(stack, inputs, snapshot, snapshot_grads)))
        moments, count = _no_moments(leaves), 0
        for count, (batch, _) in enumerate(loss.weighed(batches), start=1):
            other = pairs.source(batch, at_snapshot, snapshot_grads)
            # Waiting here keeps the loader one batch ahead of the device, and no more.
            moments, state = add(jax.block_until_ready(moments), count, batch, inputs, other)
            inputs = inputs._replace(state=state)
        checks.several_batches("batches", count)
        return as_trees(_finish(moments))

    return statistics


class _Moments(NamedTuple):
    """Welford's running moments of a gradient g and a snapshot gradient h, for one leaf.

    The means are measured from the first sample. That keeps them as small as the spread, so a
    large common offset costs no digits.
    """

    first_g: jax.Array
    first_h: jax.Array
    mean_g: jax.Array
    mean_h: jax.Array
    gg: jax.Array
    hh: jax.Array
    gh: jax.Array


def _no_moments(leaves: list[jax.Array]) -> list[_Moments]:
    kinds = 4 * [precision.wide_zeros] + 3 * [_real_zeros]
    return list(map(_Moments, *(devices.like(leaves, zeros) for zeros in kinds)))


def _real_zeros(leaves: list[jax.Array]) -> list[jax.Array]:
    return [zeros.real for zeros in precision.wide_zeros(leaves)]


def _add_all(moments: list[_Moments], grads: Any, others: Any, count: int) -> list[_Moments]:
    leaves = zip(moments, jax.tree.leaves(grads), jax.tree.leaves(others), strict=True)
    return [_add(*leaf, count) for leaf in leaves]


def _add(old: _Moments, g: jax.Array, h: jax.Array, count: int) -> _Moments:
    g, h = g.astype(old.first_g.dtype), h.astype(old.first_h.dtype)
    first_g, first_h = jnp.where(count == 1, g, old.first_g), jnp.where(count == 1, h, old.first_h)
    dg, dh = (g - first_g) - old.mean_g, (h - first_h) - old.mean_h
    n = jnp.asarray(count, old.gg.dtype)
    return _Moments(
        first_g,
        first_h,
        old.mean_g + dg / n.astype(dg.dtype),
        old.mean_h + dh / n.astype(dh.dtype),
        old.gg + real_product(dg, dg) * ((n - 1) / n),
        old.hh + real_product(dh, dh) * ((n - 1) / n),
        old.gh + real_product(dg, dh) * ((n - 1) / n),
    )


@jax.jit
def _finish(moments: list[_Moments]) -> tuple[list[jax.Array], ...]:
    return (
        [_slope(m.gh, m.hh) for m in moments],
        [jnp.clip(safe_ratio(m.gh, jnp.sqrt(m.gg) * jnp.sqrt(m.hh)), -1, 1) for m in moments],
        [safe_ratio(jnp.sqrt(m.gg), jnp.sqrt(m.hh)) for m in moments],
    )


def _slope(covariance: jax.Array, variance: jax.Array) -> jax.Array:
    return jnp.clip(safe_ratio(covariance, variance), -_LIMIT, _LIMIT)
