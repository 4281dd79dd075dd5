"""Cached mode: a snapshot pass that keeps each batch's gradient."""

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh
from jax.typing import DTypeLike

from svrg_optax._base import checks
from svrg_optax._passes import devices, ends, partitioned, processes, sums
from svrg_optax._passes.batches import NO_BATCHES, Batch, check_is_a_stream
from svrg_optax._passes.loss import Inputs, Loss, LossFn, WeightFn, finite_if_weightless
from svrg_optax._storage import formats, splitting

# A float16 cache is refused if it is off by this share of the gradients' length. Rounding alone
# is off by less than a thousandth.
_MOST_LOST = 0.02


def cached_full_grad(
    loss_fn: LossFn,
    *,
    has_aux: bool = False,
    weight_fn: WeightFn | None = None,
    stacked: bool = False,
    dtype: DTypeLike | None = None,
    host: bool = False,
    max_bytes: int = formats.MAX_BYTES,
    mesh: Mesh | None = None,
    axis_name: str = "data",
) -> Callable[..., tuple[optax.Updates, Any]]:
    """Like :func:`full_grad`, but also keeps the gradient of every batch.

    The returned `f(params, batches, *args, key=None, num_batches=None)` gives
    `(full_grad, cache)`. Train on the same batches, and pass `snapshot_grads=cache[i]` with batch
    `i`: an epoch then costs two gradient evaluations per example in place of three.

    Before it reads a batch, `f` logs the cache's size at INFO level and checks it against
    `max_bytes`. If `batches` has no `len`, pass `num_batches`. Without a mesh, `f` runs where its
    inputs are, like a jitted step, and the cache is sharded like the parameters.

    Args:
        loss_fn: As in :func:`full_grad`.
        has_aux: As in :func:`full_grad`.
        weight_fn: As in :func:`full_grad`. A batch of weight 0 keeps its place in the cache, with
            zeros wherever its gradient is not finite.
        stacked: As in :func:`full_grad`. The cache is then a stack too, which a `scan` can take
            beside the batches. It cannot be on the `host`.
        dtype: The format of real gradients. By default each keeps its own dtype. With 16 bits,
            the full gradient is summed before the rounding, and gradients beyond the range of
            `jnp.float16` are an error. `jnp.int8`, `jnp.int4` and the float8 types have a scale for
            each column. The full gradient is then the mean of the stored values, which keeps the
            correction unbiased.
        host: Stores NumPy arrays in host memory, which each step then transfers.
        max_bytes: The most that the cache may take on one device, or on the host.
        mesh: Shards each batch over an axis of this mesh, and spreads each entry of the cache over
            it as :func:`state_shardings` spreads a snapshot. With `host`, entries stay whole.
            Under `jax.distributed`, every process passes the same global arrays as batches.
        axis_name: The axis of `mesh` that splits the data.
    """
    formats.check_dtype(dtype)
    checks.positive_integer("max_bytes", max_bytes)
    loss = Loss(loss_fn, has_aux, weight_fn, stacked)
    if stacked and host:
        raise ValueError("A stack's cache is filled on the device. For `host=True`, pass a stream.")
    if mesh is not None:
        checks.mesh_axis(mesh, axis_name)

    @functools.cache
    def kernel(shardings: tuple[Any, ...]) -> Callable[..., Any]:
        def add(total: Any, batch: Batch, inputs: Inputs) -> Any:
            return loss.fold(functools.partial(_add, loss, dtype, mesh, inputs), total, batch)

        if stacked:
            shardings = jax.tree.map(lambda s: s.update(spec=(None, *s.spec)), shardings)
        placed = None, (None, shardings, None)
        jitted = jax.jit(add, donate_argnums=loss.donated, out_shardings=placed)
        call = devices.where_inputs_are(jitted)
        return call if mesh is None else devices.outside_mesh(call)

    def fill(
        params: optax.Params,
        batches: Any,
        *args: Any,
        key: Any = None,
        num_batches: int | None = None,
    ) -> tuple[optax.Updates, Any]:
        stream: Iterable[Batch] = loss.read(batches)
        if stacked:
            (stack,) = stream = list(stream)
            num_batches = len(stack.position)
        limit = _length(batches) if num_batches is None else num_batches
        leaves, structure = jax.tree.flatten(params)
        shardings = tuple(_shardings(p, dtype, None if host else mesh, axis_name) for p in leaves)
        size = formats.cache_bytes(params, limit, dtype=dtype)
        if not host:
            size = sum(map(functools.partial(_bytes_on_a_device, limit, dtype), leaves, shardings))
        remedy = "use larger batches, spread it over a `mesh`, or recompute with `snapshot_grad_fn`"
        formats.check_size(limit, size, max_bytes, "the host" if host else "a device", remedy)
        cache: list[optax.Updates] = []
        losses: list[Any] = []
        inputs = loss.inputs(params, args, key)
        inputs = devices.from_host(inputs) if mesh is None else devices.spread(inputs, mesh)

        def add(total: Any, batch: Batch) -> Any:
            if not stacked and batch.position != len(cache):
                raise ValueError(f"Batch {len(cache)} has no examples, so no gradient. Drop it.")
            if len(cache) == limit:
                raise ValueError(f"`batches` has more than `num_batches={limit}`. Raise it.")
            if mesh is None:
                processes.check_needs_no_mesh(batch, total)
            else:
                batch = _sharded(batch, mesh, axis_name)
            total, (weight, entry, lost) = kernel(shardings)(total, batch, inputs)
            losses.append(lost)
            if host and cache:  # One behind, so that the copy overlaps the computation.
                cache[-1] = _to_host(cache[-1])
            cache.append(jax.tree.unflatten(structure, entry))
            return total, weight

        result = sums.over(stream, lambda: sums.zeros(inputs.params), add)
        mean = devices.place_like(params, sums.mean(result))
        _check_range(losses)
        if host:
            cache[-1] = _to_host(cache[-1])
        return mean, cache[0] if stacked else cache

    return fill


def _add(
    loss: Loss, dtype: DTypeLike | None, mesh: Mesh | None, inputs: Inputs, total: Any, batch: Batch
) -> Any:
    """Returns the new `total`, and the batch's weight, its entry's leaves and what float16 lost."""
    gradient = lambda batch, inputs: (loss.grad(inputs, batch), loss.weight(batch.data))
    if mesh is None:
        grads, weight = gradient(batch, inputs)
    else:
        grads, weight = partitioned.on_mesh(gradient, mesh, total, batch, inputs)
    grads, entry, terms, lost = finite_if_weightless(grads, weight), [], [], []
    for grad, param in zip(*map(jax.tree.leaves, (grads, inputs.params)), strict=True):
        stored, values = formats.encode(grad, formats.dtype_for(param, dtype))
        entry.append(stored)
        if formats.dtype_of(stored) == jnp.float16 != grad.dtype:
            lost.append(jnp.array([jnp.square(x).sum() for x in (grad, values - grad)]))
        terms.append(values if formats.is_quantised(stored) else _in_range(grad, stored, values))
    total = sums.add_weighted(total, jax.tree.unflatten(jax.tree.structure(total), terms), weight)
    return total, (weight, tuple(entry), sum(lost) if lost else None)


def _check_range(losses: list[Any]) -> None:
    """Each of `losses` is None, or the squared lengths of a gradient and of its float16's error."""
    if losses[0] is None or checks.is_traced(losses):
        return
    size, error = np.reshape(jax.device_get(losses), (-1, 2)).sum(axis=0)
    if np.isfinite(size) and error > _MOST_LOST**2 * size:
        raise ValueError(
            f"The gradients {'overflow' if np.isinf(error) else 'underflow'} `dtype=float16`. Use "
            "`jnp.bfloat16`, which has the range of float32, or `jnp.int8`. Under a loss scale, "
            "unscale them inside the loss, as the manual's recipe for float16 does."
        )


def _in_range(grad: jax.Array, stored: jax.Array, values: jax.Array) -> jax.Array:
    """What float16 flushes or overflows enters the mean as stored, or it would bias the updates."""
    if stored.dtype != jnp.float16:
        return grad
    is_normal = (jnp.abs(grad) >= float(jnp.finfo(jnp.float16).tiny)) & jnp.isfinite(values)
    return jnp.where(is_normal, grad, values)


def _shardings(param: Any, dtype: DTypeLike | None, mesh: Mesh | None, axis_name: str) -> Any:
    """Those of a parameter's entry, or None if the entry follows the parameter."""
    if mesh is None or not splitting.own_or_replicated(param, mesh).is_fully_replicated:
        return None
    return splitting.split(formats.described(param, dtype), param, mesh, axis_name)


def _bytes_on_a_device(count: int, dtype: DTypeLike | None, param: Any, shardings: Any) -> int:
    if shardings is None:
        return splitting.bytes_on_a_device(formats.described_rows(param, dtype, count), param)
    part = lambda x, sharding: math.prod(sharding.shard_shape(x.shape)) * x.dtype.itemsize
    parts = jax.tree.map(part, formats.described(param, dtype), shardings)
    return int(count) * sum(jax.tree.leaves(parts))


def _sharded(batch: Batch, mesh: Mesh, axis_name: str) -> Batch:
    if mesh.is_multi_process and not (devices.is_global(batch) or checks.is_traced(batch)):
        raise ValueError(
            f"Batch {np.min(batch.position)} is local to this process, but a cache on a mesh of "
            "several processes holds the gradients of global batches. Make each one with "
            "`jax.make_array_from_process_local_data`."
        )
    return partitioned.sharded(batch, mesh, axis_name)


def _length(batches: Any) -> int:
    check_is_a_stream(batches)
    if (length := ends.declared_length(batches)) is None:
        raise TypeError(
            "`batches` has no `len`, so the cache's size is unknown. Pass `num_batches`, or a list."
        )
    if not length:
        raise ValueError(NO_BATCHES)
    return length


def _to_host(grads: optax.Updates) -> optax.Updates:
    if any(not (g.is_fully_addressable or g.is_fully_replicated) for g in jax.tree.leaves(grads)):
        raise ValueError(
            "`host=True` cannot store gradients that are sharded across processes. "
            "Use `host=False`, which keeps the cache sharded like the parameters."
        )
    return jax.device_get(grads)
