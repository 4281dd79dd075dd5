"""The mean gradient over a stream or a stack of batches, on one device or many."""

import functools
from collections.abc import Iterable
from typing import Any, Protocol

import jax
import optax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from svrg_optax._base import checks
from svrg_optax._passes import devices, local, partitioned, processes, sums
from svrg_optax._passes.batches import Batch, peek
from svrg_optax._passes.loss import Inputs, Loss, LossFn, WeightFn


class FullGradFn(Protocol):
    def __call__(
        self, params: optax.Params, batches: Any, *args: Any, key: Any = None
    ) -> optax.Updates: ...


def full_grad(
    loss_fn: LossFn,
    *,
    has_aux: bool = False,
    weight_fn: WeightFn | None = None,
    stacked: bool = False,
    mesh: Mesh | None = None,
    axis_name: str = "data",
    separable: bool = False,
) -> FullGradFn:
    """Returns a function for the gradient of `loss_fn`, averaged over all examples.

    The function is `f(params, batches, *args, key=None)`. It reads the iterable `batches` once,
    and sums in float32 or wider. `*args` are trees of arrays. Given a key, batch `i` gets
    `key=jax.random.fold_in(key, i)`. Make `f` once: it keeps a compiled program for each batch
    shape.

    Args:
        loss_fn: `loss_fn(params, batch, *args)` is the mean loss of a batch. It sees each batch
            whole, as the training step does.
        has_aux: Whether `loss_fn` returns `(loss, aux)`. The aux, such as new BatchNorm
            statistics, is dropped: `f` returns the gradient alone.
        weight_fn: `weight_fn(batch)` is the count that the batch's loss is a mean over, such as
            its unmasked tokens. It runs under `jit`. A batch of weight 0 adds nothing, even if its
            loss is NaN. The default is the length of axis 0, which all leaves must then share.
        stacked: `batches` is a stack: a tree of arrays whose axis 0 counts batches, as
            `jax.lax.scan` takes it. The pass is then one loop, which suits `jit`, `vmap` and
            `scan`. Inside `jit`, a stream is unrolled.
        mesh: Shards each batch over an axis of this mesh, for the compiler to partition. Without
            it, `f` runs where its inputs are. Under `jax.distributed` every process calls `f`,
            with the same global arrays, or with a mesh and its own share of the batches.
        axis_name: The axis of `mesh` that splits the data.
        separable: Your promise that the loss is a plain mean over axis 0. Devices then sum their
            own pieces of the batches, and communicate once per pass. Nothing can check it, and a
            false promise gives a wrong gradient. It has no effect with `weight_fn`, a key, sharded
            parameters, global batches or a stack, or inside `jit`.

    Returns:
        `f`, whose result is shaped and sharded like `params`. Integer leaves get float zeros.

    Examples:
        >>> import jax.numpy as jnp, svrg_optax as svrg
        >>> f = svrg.full_grad(lambda p, batch: jnp.mean(p * batch))
        >>> print(f(1.0, [jnp.array([1.0, 2.0, 3.0]), jnp.array([10.0])]))
        4.0
    """
    loss = Loss(loss_fn, has_aux, weight_fn, stacked)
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
    `jax.distributed` every process calls it with its own share of the batches.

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
    kernel = devices.where_inputs_are(jax.jit(loss.add, donate_argnums=loss.donated))

    def as_placed(params: Any, batches: Iterable[Any], *args: Any, key: Any = None) -> Any:
        inputs = devices.from_host(loss.inputs(params, args, key))

        def add(total: Any, batch: Batch) -> Any:
            processes.check_needs_no_mesh(batch, total)
            return kernel(total, batch, inputs)

        result = sums.over(loss.read(batches), lambda: sums.zeros(inputs.params), add)
        return devices.place_like(params, sums.mean(result))

    return as_placed


def _on_mesh(loss: Loss, mesh: Mesh, axis: str, separable: bool) -> FullGradFn:
    checks.mesh_axis(mesh, axis)
    own = processes.local_mesh(mesh, axis)
    rows = NamedSharding(own, PartitionSpec(axis))
    on_all, on_own = (partitioned.summer(loss, each, axis) for each in (mesh, own))
    kernel = local.mesh_kernel(loss, rows)

    def on_mesh(params: Any, batches: Iterable[Any], *args: Any, key: Any = None) -> Any:
        inputs = loss.inputs(params, args, key)
        first, stream = peek(loss.read(batches))
        if devices.tracing((inputs, first)) or devices.is_global(first):
            return devices.place_like(params, sums.mean(on_all(stream, inputs)))
        inputs = devices.spread(processes.localise(inputs), own)
        if separable and _may_cut(loss, inputs):
            local_sum = lambda: local.run(kernel, stream, inputs, rows, cut=True)
        else:
            local_sum = lambda: on_own(stream, inputs)
        mean = sums.mean(processes.joined(local_sum, list(mesh.devices.flat)))
        return devices.place_like(params, devices.spread(mean, mesh))

    return on_mesh


def _may_cut(loss: Loss, inputs: Inputs) -> bool:
    """A key's masks and a `weight_fn` belong to a whole batch, and local sums need whole inputs."""
    whole = all(leaf.is_fully_replicated for leaf in jax.tree.leaves(inputs))
    return whole and inputs.key is None and loss.weight_fn is None and not loss.stacked
