"""Cached mode: a snapshot pass that keeps each batch's gradient."""

import functools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax.sharding import Mesh
from jax.typing import DTypeLike

from svrg_optax._base import checks
from svrg_optax._passes import devices, ends, summing, sums
from svrg_optax._passes.batches import NO_BATCHES, Batch, check_is_a_stream
from svrg_optax._passes.loss import Inputs, Loss, LossFn, WeightFn
from svrg_optax._passes.partitioned import Partitioning
from svrg_optax._storage import formats, splitting


def cached_full_grad(
    loss_fn: LossFn,
    *,
    has_aux: bool = False,
    stateful: bool = False,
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
        stateful: As in :func:`full_grad`.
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
    loss = Loss(loss_fn, has_aux, weight_fn, stacked, stateful, Partitioning(mesh, axis_name))
    if stacked and host:
        raise ValueError(
            "A stack's cache is filled on the device. For `host=True`, pass a loader, with "
            "`stacked=False`."
        )
    caching_pass = CachingPass(loss, dtype, max_bytes, host)

    def fill(
        params: optax.Params,
        batches: Any,
        *args: Any,
        key: Any = None,
        num_batches: int | None = None,
    ) -> tuple[optax.Updates, Any]:
        stream: Iterable[Batch] = loss.read_to_devices(batches)
        if stacked:
            (stack,) = stream = list(stream)
            count = len(stack.position)
        else:
            count = _length(batches) if num_batches is None else num_batches
            checks.positive_integer("num_batches", count)
            stream = _one_for_each_entry(stream, count)
        inputs = loss.inputs(params, args, key)
        caching_pass.check_size(params, count)
        inputs = loss.partitioning.place_shared(devices.from_host(inputs))
        mean, cache, _ = caching_pass(inputs, stream)
        return devices.place_like(params, mean), cache

    return fill


class CachingPass:
    """A `summing.Pass` that also keeps each batch's gradient."""

    def __init__(
        self, loss: Loss, dtype: DTypeLike | None, max_bytes: int, host: bool = False
    ) -> None:
        formats.check_dtype(dtype)
        checks.positive_integer("max_bytes", max_bytes)
        self._loss, self._dtype, self._max_bytes, self._host = loss, dtype, max_bytes, host
        self._kernel = functools.cache(self._compiled)
        self._sizes: dict[Any, int] = {}

    def __call__(self, inputs: Inputs, stream: Iterable[Batch]) -> summing.Result:
        leaves, structure = jax.tree.flatten(inputs.params)
        entry_bytes = self._entry_bytes(leaves)
        cache: list[optax.Updates] = []
        roundings: list[jax.Array] = []

        def keep(kept: tuple[Any, Any]) -> None:
            entry, rounding = kept
            if self._host and cache:  # One behind, so that the copy overlaps the computation.
                cache[-1] = _to_host(cache[-1])
            cache.append(jax.tree.unflatten(structure, entry))
            if rounding is not None:
                roundings.append(rounding)
            if len(cache) * entry_bytes > self._max_bytes:  # A generator's length is not known.
                self.check_size(inputs.params, len(cache))

        kernel = self._kernel(tuple(map(self._shardings, leaves)))
        total, weights = summing.run(self._loss, kernel, inputs, stream, keep)
        mean = devices.place_like(inputs.params, sums.mean(total))
        findings = summing.Findings(weights, _summed(roundings))
        findings.check()
        if roundings and checks.is_traced(findings):  # `take_snapshot` then rejects it.
            mean = jax.tree.map(lambda x: jnp.where(findings.lost_too_much, jnp.nan, x), mean)
        if self._host:
            cache[-1] = _to_host(cache[-1])
        return summing.Result(mean, cache[0] if self._loss.stacked else cache, findings)

    def check_size(self, params: optax.Params, count: int) -> None:
        size = int(count) * self._entry_bytes(jax.tree.leaves(params))
        where = "the host" if self._host else "a device"
        remedy = "use larger batches, spread it over a `mesh`, or recompute in place of a cache"
        formats.check_size(count, size, self._max_bytes, where, remedy)

    def _compiled(self, shardings: tuple[Any, ...]) -> Callable[..., summing.Added]:
        if self._loss.stacked:
            shardings = jax.tree.map(lambda s: s.update(spec=(None, *s.spec)), shardings)
        placed = summing.Added(None, None, None, kept=(shardings, None))  # type: ignore[arg-type]
        store = functools.partial(_store, self._dtype)
        return summing.compiled(self._loss, store, out_shardings=placed)

    def _shardings(self, param: Any) -> Any:
        """Those of a parameter's entry, or None if the entry follows the parameter."""
        mesh, axis = self._loss.partitioning.mesh, self._loss.partitioning.axis
        if self._host or mesh is None:
            return None
        if not splitting.own_or_replicated(param, mesh).is_fully_replicated:
            return None
        return splitting.split(formats.described(param, self._dtype), param, mesh, axis)

    def _entry_bytes(self, params: list[Any]) -> int:
        """What one batch's gradient takes on a device, or on the host."""
        if checks.is_traced(params):
            return sum(map(self._leaf_bytes, params))
        kinds = tuple((jax.typeof(param), getattr(param, "sharding", None)) for param in params)
        if kinds not in self._sizes:  # Working it out takes as long as several small steps.
            self._sizes[kinds] = sum(map(self._leaf_bytes, params))
        return self._sizes[kinds]

    def _leaf_bytes(self, param: Any) -> int:
        stored = formats.described(param, self._dtype)
        if self._host:
            return formats.size_in_bytes(stored)
        if (shardings := self._shardings(param)) is None:
            return splitting.bytes_on_a_device(stored, param)
        part = lambda x, sharding: math.prod(sharding.shard_shape(x.shape)) * x.dtype.itemsize
        return sum(jax.tree.leaves(jax.tree.map(part, stored, shardings)))


def _store(dtype: DTypeLike | None, grads: optax.Updates, params: optax.Params) -> tuple[Any, Any]:
    """Keeps the leaves of the batch's entry, and what float16 lost of them."""
    entry, terms, lost = [], [], []
    for grad, param in zip(*map(jax.tree.leaves, (grads, params)), strict=True):
        stored, values = formats.encode(grad, formats.dtype_for(param, dtype))
        entry.append(stored)
        if formats.dtype_of(stored) == jnp.float16 != grad.dtype:
            lost.append(jnp.array([jnp.square(x).sum() for x in (grad, values - grad)]))
        terms.append(values if formats.is_quantised(stored) else _in_range(grad, stored, values))
    summed = jax.tree.unflatten(jax.tree.structure(grads), terms)
    return summed, (tuple(entry), sum(lost) if lost else None)


def _summed(roundings: list[jax.Array]) -> Any:
    """The `rounding` of `Findings`, from that of each batch or of a stack."""
    if not roundings:
        return None
    if not checks.is_traced(roundings):
        roundings = jax.device_get(roundings)
    return sum(rounding.reshape(-1, 2).sum(axis=0) for rounding in roundings)


def _in_range(grad: jax.Array, stored: jax.Array, values: jax.Array) -> jax.Array:
    """What float16 flushes or overflows enters the mean as stored, or it would bias the updates."""
    if stored.dtype != jnp.float16:
        return grad
    is_normal = (jnp.abs(grad) >= float(jnp.finfo(jnp.float16).tiny)) & jnp.isfinite(values)
    return jnp.where(is_normal, grad, values)


def _one_for_each_entry(stream: Iterable[Batch], limit: int) -> Iterator[Batch]:
    """The user pairs `cache[i]` with batch `i`, so none may be left out."""
    for index, batch in enumerate(stream):
        if batch.position != index:
            raise ValueError(f"Batch {index} has no examples, so no gradient. Drop it.")
        if index == limit:
            raise ValueError(f"`batches` has more than `num_batches={limit}`. Raise it.")
        yield batch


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
