"""The mean gradient over a stream or a stack of batches, on one device or many."""

import dataclasses
import functools
from collections.abc import Iterable
from typing import Any, Protocol

import jax
import optax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from svrg_optax._passes import devices, local, processes, sums
from svrg_optax._passes.batches import Batch, peek
from svrg_optax._passes.loss import Inputs, Loss, LossFn, WeightFn
from svrg_optax._passes.partitioned import Partitioning
from svrg_optax._passes.summing import Pass


class FullGradFn(Protocol):
    def __call__(
        self, params: optax.Params, batches: Any, *args: Any, key: Any = None
    ) -> optax.Updates: ...


def full_grad(
    loss_fn: LossFn,
    *,
    has_aux: bool = False,
    stateful: bool = False,
    weight_fn: WeightFn | None = None,
    stacked: bool = False,
    mesh: Mesh | None = None,
    axis_name: str = "data",
    separable: bool = False,
) -> FullGradFn:
    """Returns a function for the gradient of `loss_fn`, averaged over all examples.

    The function is `f(params, batches, *args, key=None)`. It reads the iterable `batches` once,
    and sums in float32 or wider. `*args` are trees of arrays. Given a key, batch `i` gets
    `key=jax.random.fold_in(key, i)`. A key in `params` or `*args` that would give all batches the
    same draws is refused. Make `f` once: it keeps a compiled program for each batch shape.

    Args:
        loss_fn: `loss_fn(params, batch, *args)` is the mean loss of a batch. It sees each batch
            whole, as the training step does.
        has_aux: Whether `loss_fn` returns `(loss, aux)`. The aux, such as metrics, is dropped: `f`
            returns the gradient alone.
        stateful: The first of `args` is the model's state, and `loss_fn` returns `(loss, state)`,
            or with `has_aux`, `(loss, (state, aux))`. The pass carries a copy of the state from
            batch to batch, as the steps do, and drops it at the end.
        weight_fn: `weight_fn(batch)` is the count that the batch's loss is a mean over, such as
            its unmasked tokens. It runs under `jit`. A batch of weight 0 adds nothing, even if its
            loss is NaN. The default is the length of axis 0, which all leaves must then share.
        stacked: `batches` is a stack: a tree of arrays whose axis 0 counts batches, as
            `jax.lax.scan` takes it. The pass is then one loop, which suits `jit`, `vmap` and
            `scan`. Inside `jit`, a loader's batches are unrolled, which compiles slowly.
        mesh: Shards each batch over an axis of this mesh, for the compiler to partition. Without
            it, `f` runs where its inputs are. Under `jax.distributed` every process calls `f`,
            with the same global arrays, or with a mesh and its own share of the batches.
        axis_name: The axis of `mesh` that splits the data.
        separable: Your promise that the loss is a plain mean over axis 0. Devices then sum their
            own pieces of the batches, and communicate once per pass. Nothing can check it, and a
            false promise gives a wrong gradient. It has no effect with `weight_fn`, a key, a state,
            sharded parameters, global batches or a stack, or inside `jit`.

    Returns:
        `f`, whose result is shaped and sharded like `params`. Integer leaves get float zeros.

    Examples:
        >>> import jax.numpy as jnp, svrg_optax as svrg
        >>> f = svrg.full_grad(lambda p, batch: jnp.mean(p * batch))
        >>> print(f(1.0, [jnp.array([1.0, 2.0, 3.0]), jnp.array([10.0])]))
        4.0
    """
    loss = Loss(loss_fn, has_aux, weight_fn, stacked, stateful, Partitioning(mesh, axis_name))
    return _as_placed(loss) if mesh is None else _on_mesh(loss, mesh, axis_name, separable)


def pmap_full_grad(
    loss_fn: LossFn,
    *,
    has_aux: bool = False,
    weight_fn: WeightFn | None = None,
    stacked: bool = False,
    separable: bool = False,
) -> FullGradFn:
    """Returns the function of :func:`full_grad`, computed on all devices through `jax.pmap`.

    It takes ordinary parameters and batches, with no device axis, and returns an ordinary tree.
    Each device takes whole batches in turn, and the devices communicate once per pass. Under
    `jax.distributed` every process calls it with its own share of the batches. The devices work at
    once, so they cannot carry a model's state: for `stateful`, use :func:`full_grad` with a mesh.

    Args:
        loss_fn: As in :func:`full_grad`.
        has_aux: As in :func:`full_grad`.
        weight_fn: As in :func:`full_grad`.
        stacked: As in :func:`full_grad`, but `f` still cannot be traced.
        separable: The promise of :func:`full_grad`. Each device then takes a piece of every batch,
            and needs memory for only that. It has no effect with `weight_fn`, a key or a stack.
    """
    loss = Loss(loss_fn, has_aux, weight_fn, stacked, for_pmap=True)
    # Built on first use, so that `jax.distributed` can still be started.
    build = functools.cache(lambda: local.pmap_kernel(loss))

    def mapped(params: Any, batches: Iterable[Any], *args: Any, key: Any = None) -> Any:
        if devices.tracing((params, args, key)):
            raise TypeError("`pmap_full_grad` cannot be traced. Inside `jit`, use `full_grad`.")
        kernel, rows = build()
        inputs = processes.localise(loss.inputs(params, args, key))
        inputs = jax.tree.map(lambda x: devices.put(x, devices.replicated(rows.mesh)), inputs)
        cut = separable and _may_cut(loss, inputs)
        local_sum = lambda: local.run(kernel, loss.read(batches), inputs, rows, cut=cut)
        mean = sums.mean(processes.joined(local_sum, jax.devices()))
        # Through the host, to commit the result to no device, as `jax.grad` would not.
        mean = devices.outside_mesh(jax.device_put)(jax.device_get(mean))
        return devices.place_like(params, mean)

    return mapped


def _as_placed(loss: Loss) -> FullGradFn:
    summing_pass = Pass(loss)

    def as_placed(params: Any, batches: Iterable[Any], *args: Any, key: Any = None) -> Any:
        inputs = devices.from_host(loss.inputs(params, args, key))
        return summing_pass(inputs, loss.read_to_devices(batches)).full_grad

    return as_placed


def _on_mesh(loss: Loss, mesh: Mesh, axis: str, separable: bool) -> FullGradFn:
    own = processes.local_mesh(mesh, axis)
    rows = NamedSharding(own, PartitionSpec(axis))
    split_over = lambda mesh: dataclasses.replace(loss, partitioning=Partitioning(mesh, axis))
    on_all, on_own = Pass(loss), Pass(split_over(own))
    kernel = local.mesh_kernel(split_over(None), rows)

    def on_mesh(params: Any, batches: Iterable[Any], *args: Any, key: Any = None) -> Any:
        inputs = loss.inputs(params, args, key)
        first, stream = peek(loss.read(batches))
        if devices.tracing((inputs, first)) or devices.is_global(first):
            return devices.place_like(params, sums.mean(_sum(on_all, inputs, stream)))
        inputs = devices.spread(processes.localise(inputs), own)
        if separable and _may_cut(loss, inputs):
            local_sum = lambda: local.run(kernel, stream, inputs, rows, cut=True)
        else:
            local_sum = lambda: _sum(on_own, inputs, stream)
        mean = sums.mean(processes.joined(local_sum, list(mesh.devices.flat)))
        return devices.place_like(params, devices.spread(mean, mesh))

    return on_mesh


def _sum(summing_pass: Pass, inputs: Inputs, stream: Iterable[Batch]) -> sums.Sum:
    return summing_pass.sum(inputs, map(summing_pass.loss.partitioning.place_batch, stream))[0]


def _may_cut(loss: Loss, inputs: Inputs) -> bool:
    """Masks, weights and a state belong to a whole batch, and local sums need whole inputs."""
    whole = all(leaf.is_fully_replicated for leaf in jax.tree.leaves(inputs))
    plain = inputs.key is None and loss.weight_fn is None and not loss.stateful
    return whole and plain and not loss.stacked
