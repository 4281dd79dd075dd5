"""Cached mode: a snapshot pass that keeps each batch's gradient."""

import functools
from collections.abc import Callable, Iterable, Sized
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax.typing import DTypeLike

from svrg_optax import _checks, _storage
from svrg_optax._passes import devices, sums
from svrg_optax._passes.batches import NO_BATCHES, Batch
from svrg_optax._passes.loss import Inputs, Loss, LossFn, WeightFn


def cached_full_grad(
    loss_fn: LossFn,
    *,
    has_aux: bool = False,
    weight_fn: WeightFn | None = None,
    dtype: DTypeLike | None = None,
    host: bool = False,
    max_bytes: int = _storage.MAX_BYTES,
) -> Callable[..., tuple[optax.Updates, list[optax.Updates]]]:
    """Like :func:`full_grad`, but also keeps the gradient of every batch.

    The returned `f(params, batches, *args, key=None, num_batches=None)` gives
    `(full_grad, cache)`. Train on the same batches, and pass `snapshot_grads=cache[i]` with batch
    `i`: an epoch then costs two gradient evaluations per example in place of three.

    Before it reads a batch, `f` logs the cache's size at INFO level and checks it against
    `max_bytes`. If `batches` has no `len`, pass `num_batches`. Like a jitted step, `f` runs where
    its inputs are, so give it the batches sharded as the step gets them.

    Args:
        loss_fn: As in :func:`full_grad`.
        has_aux: As in :func:`full_grad`.
        weight_fn: As in :func:`full_grad`. A batch of weight 0 keeps its place in the cache, with
            zeros wherever its gradient is not finite.
        dtype: The format of real gradients. By default each keeps its own dtype. With a floating
            type such as `jnp.bfloat16`, the full gradient is summed before the rounding.
            `jnp.int8` and `jnp.int4` have a scale for each column. The full gradient is then the
            mean of the stored values, which keeps the correction unbiased.
        host: Stores NumPy arrays in host memory, which each step then transfers.
        max_bytes: The largest cache allowed, summed over shards.
    """
    _storage.check_dtype(dtype)
    _checks.positive_integer("max_bytes", max_bytes)
    loss = Loss(loss_fn, has_aux, weight_fn)

    @devices.where_inputs_are
    @functools.partial(jax.jit, donate_argnums=0)
    def kernel(total: Any, batch: Batch, inputs: Inputs) -> Any:
        grads, weight = loss.grad(inputs, batch), loss.weight(batch.data)
        grads = jax.tree.map(lambda g: jnp.where((weight != 0) | jnp.isfinite(g), g, 0), grads)
        encode = lambda g, p: _storage.encode(g, _storage.dtype_for(p, dtype))
        stored = jax.tree.map(encode, grads, inputs.params)
        as_stored = lambda g, x: _storage.decode(x, g) if _storage.is_quantised(x) else g
        return (
            sums.add_weighted(total, jax.tree.map(as_stored, grads, stored), weight),
            weight,
            stored,
        )

    def fill(
        params: optax.Params,
        batches: Iterable[Any],
        *args: Any,
        key: Any = None,
        num_batches: int | None = None,
    ) -> tuple[optax.Updates, list[optax.Updates]]:
        limit = _length(batches) if num_batches is None else num_batches
        size = _storage.cache_bytes(params, limit, dtype=dtype)
        remedy = "use larger batches, or recompute with `snapshot_grad_fn`"
        _storage.check_size(limit, size, max_bytes, "host" if host else "device", remedy)
        cache: list[optax.Updates] = []
        inputs = devices.from_host(loss.inputs(params, args, key))

        def add(total: Any, batch: Batch) -> Any:
            if batch.position != len(cache):
                raise ValueError(f"Batch {len(cache)} has no examples, so no gradient. Drop it.")
            if len(cache) == limit:
                raise ValueError(f"`batches` has more than `num_batches={limit}`. Raise it.")
            total, weight, grads = kernel(total, batch, inputs)
            if host and cache:  # One behind, so that the copy overlaps the computation.
                cache[-1] = _to_host(cache[-1])
            cache.append(grads)
            return total, weight

        result = sums.over(loss.read(batches), lambda: sums.zeros(inputs.params), add)
        mean = devices.place_like(params, sums.mean(result))
        if host:
            cache[-1] = _to_host(cache[-1])
        return mean, cache

    return fill


def _length(batches: Any) -> int:
    if not isinstance(batches, Sized):
        raise TypeError(
            "`batches` has no `len`, so the cache's size is unknown. Pass `num_batches`, or a list."
        )
    if not len(batches):
        raise ValueError(NO_BATCHES)
    return len(batches)


def _to_host(grads: optax.Updates) -> optax.Updates:
    if any(not (g.is_fully_addressable or g.is_fully_replicated) for g in jax.tree.leaves(grads)):
        raise ValueError(
            "`host=True` cannot store gradients that are sharded across processes. "
            "Use `host=False`, which keeps the cache sharded like the parameters."
        )
    return jax.device_get(grads)
