"""The mean gradient over a stream of batches, on one device or many."""

import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Protocol

import jax
import numpy as np
import optax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from svrg_optax import _batches, _checks, _kernels, _precision, _processes, _splitting, _summation
from svrg_optax._batches import Batch, LossFn


class FullGradFn(Protocol):
    def __call__(
        self, params: optax.Params, batches: Iterable[Any], *args: Any, key: Any = None
    ) -> optax.Updates: ...


def full_grad(
    loss_fn: LossFn, *, has_aux: bool = False, mesh: Mesh | None = None, axis_name: str = "data"
) -> FullGradFn:
    """Returns a function for the gradient of `loss_fn`, averaged over all examples.

    The function is `f(params, batches, *args, key=None)`. It reads the iterable `batches` once,
    weights each batch by its leading length, and sums in float32 or wider. Given a key, batch `i`
    gets `key=jax.random.fold_in(key, i)`. Make it once: it keeps one compiled program for each
    batch shape.

    Args:
        loss_fn: `loss_fn(params, batch, *args)` is the mean loss of a batch.
        has_aux: Whether `loss_fn` returns `(loss, aux)`. The aux, such as new BatchNorm
            statistics, is dropped: `f` returns the gradient alone.
        mesh: Splits each batch over an axis of this mesh. Devices sum locally and reduce once per
            pass. Inside `jit`, and with sharded parameters, a key, or a loss that couples a batch's
            examples, the compiler partitions each batch instead, which gives the one-device result
            at the cost of communication per batch. Under `jax.distributed` every process calls `f`,
            with its own share of the batches or with the same global arrays.
        axis_name: The axis of `mesh` that splits the data.

    Returns:
        The function `f`, whose result is shaped and sharded like `params`.

    Examples:
        >>> import jax.numpy as jnp, svrg_optax as svrg
        >>> f = svrg.full_grad(lambda p, batch: jnp.mean(p * batch))
        >>> print(f(1.0, [jnp.array([1.0, 2.0, 3.0]), jnp.array([10.0])]))
        4.0
    """
    value_and_grad = _batches.value_and_grad(loss_fn, has_aux)
    accumulate = jax.jit(_kernels.accumulate(value_and_grad), donate_argnums=0)

    def whole_batches(stream: Iterable[Batch], shared: Any) -> tuple[Any, int]:
        rounds = ((batch.data, batch.size, batch.position) for batch in stream)
        return _sum(rounds, lambda: _precision.wide_zeros(shared[0]), accumulate, shared)

    def whole_mean(stream: Iterable[Batch], params: Any, args: Any, key: Any) -> Any:
        total, count = whole_batches(stream, (params, args, key))
        return _summation.place_like(params, _summation.mean(total, count))

    def as_placed(params: Any, batches: Iterable[Any], *args: Any, key: Any = None) -> Any:
        return whole_mean(_batches.read(batches), params, args, key)

    if mesh is None:
        return as_placed
    if axis_name not in mesh.axis_names:
        raise ValueError(
            f"`mesh` has the axes {mesh.axis_names}, and none is {axis_name!r}. "
            "Pass the one that splits the data as `axis_name`."
        )

    local = mesh.local_mesh if mesh.is_multi_process else mesh
    splittable = _splitting.splittable(value_and_grad)
    accumulate_locally = _kernels.accumulate_locally(value_and_grad, local, axis_name)

    def local_sum(stream: Iterator[Batch], shared: Any) -> tuple[Any, int]:
        with jax.set_mesh(local):
            params, args, key = shared = jax.tree.map(lambda x: _spread(x, local), shared)
            first, stream = _batches.peek(stream)
            replicated = all(x.is_fully_replicated for x in jax.tree.leaves(shared))
            if not (first and replicated and key is None and splittable(params, first, args)):
                return whole_batches(_splitting.partition(stream, local, axis_name), shared)
            rows = NamedSharding(local, PartitionSpec(axis_name))
            stack, count = _sum(
                _splitting.split(stream, local.shape[axis_name]),
                lambda: _kernels.stacked_zeros(params, local, axis_name),
                lambda total, *rest: accumulate_locally(
                    total, *jax.device_put(rest[:-1], rows), rest[-1]
                ),
                shared,
            )
            return _kernels.sum_rows(local)(stack), count

    def on_mesh(params: Any, batches: Iterable[Any], *args: Any, key: Any = None) -> Any:
        first, stream = _peek_quietly(batches)
        if _checks.is_traced((params, args, key, first)) or _processes.is_global(first):
            return whole_mean(_splitting.partition(stream, mesh, axis_name), params, args, key)
        stream = _in_present_context(stream)
        shared = _processes.localise((params, args, key))
        mean = _processes.mean(lambda: local_sum(stream, shared), list(mesh.devices.flat))
        return _summation.place_like(params, jax.tree.map(lambda x: _spread(x, mesh), mean))

    return on_mesh


def pmap_full_grad(loss_fn: LossFn, *, has_aux: bool = False) -> FullGradFn:
    """Returns the function of :func:`full_grad`, computed on all devices through `jax.pmap`.

    It takes ordinary parameters and batches, with no device axis, and returns an ordinary tree.
    Devices sum locally and reduce once per pass. With a key, or a loss that couples a batch's
    examples, each device takes whole batches in turn, which gives the one-device result. Under
    `jax.distributed` every process calls it with its own share of the batches.
    """
    value_and_grad = _batches.value_and_grad(loss_fn, has_aux)
    splittable = _splitting.splittable(value_and_grad)

    @functools.cache
    def kernel() -> Any:  # Built on first use, so that `jax.distributed` can still be started.
        step = _kernels.accumulate(value_and_grad)
        return jax.pmap(
            step, "data", in_axes=(0, 0, 0, 0, None), devices=jax.local_devices(), donate_argnums=0
        )

    def local_sum(stream: Iterator[Batch], shared: Any) -> tuple[Any, int]:
        local = Mesh(np.array(jax.local_devices()), ("data",))
        params, args, key = shared = jax.device_put(shared, NamedSharding(local, PartitionSpec()))
        first, stream = _batches.peek(stream)
        cut = first and key is None and splittable(params, first, args)
        rounds = (_splitting.split if cut else _splitting.deal)(stream, local.size)
        zeros = lambda: _kernels.stacked_zeros(params, local, "data")
        stack, count = _sum(rounds, zeros, kernel(), shared)
        return _kernels.sum_rows(local)(stack), count

    def mapped(params: Any, batches: Iterable[Any], *args: Any, key: Any = None) -> Any:
        if _checks.is_traced((params, args, key)):
            raise TypeError("`pmap_full_grad` cannot be traced. Inside `jit`, use `full_grad`.")
        stream = _in_present_context(_batches.read(batches))
        with jax.set_mesh(None):
            shared = _processes.localise((params, args, key))
            mean = _processes.mean(lambda: local_sum(stream, shared), jax.devices())
            # Through the host, to commit the result to no device, as `jax.grad` would not.
            return _summation.place_like(params, jax.device_put(jax.device_get(mean)))

    return mapped


def _sum(
    rounds: Iterable[Any], zeros: Callable[[], Any], kernel: Callable[..., Any], shared: Any
) -> tuple[Any, int]:
    """Runs `kernel` on each (data, weights, positions), and returns the total and its weight."""
    count = 0

    def add(total: Any, item: Any) -> Any:
        nonlocal count
        count += int(np.sum(item[1]))
        return kernel(total, *item, shared)

    return _summation.stream_sum(rounds, zeros, add), count


def _peek_quietly(batches: Iterable[Any]) -> tuple[Batch | None, Iterator[Batch]]:
    """Peeks, but leaves an error in the stream, to be raised where other processes hear of it."""
    try:
        return _batches.peek(_batches.read(batches))
    except Exception as error:

        def failing(error: Exception = error) -> Iterator[Batch]:
            yield from ()
            raise error

        return None, failing()


def _in_present_context(stream: Iterator[Batch]) -> Iterator[Batch]:
    """Runs the user's loader under the mesh that is set now, whichever is set when it is read."""
    context = jax.sharding.get_mesh()

    def pull() -> Batch | None:
        with jax.set_mesh(context):
            return next(stream, None)

    return iter(pull, None)


def _spread(leaf: Any, mesh: Mesh) -> jax.Array:
    """Keeps a leaf that is already on `mesh`, and replicates any other."""
    if getattr(getattr(leaf, "sharding", None), "mesh", None) == mesh:
        return leaf
    return jax.device_put(leaf, NamedSharding(mesh, PartitionSpec()))
