"""Data from a function that returns batches, with at most two of them held at a time."""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from svrg_optax._passes import batches, devices, partitioned, sums
from svrg_optax._passes.batches import Batch
from svrg_optax._solver import source
from svrg_optax._solver.source import Kernel, Problem
from svrg_optax._solver.tracing import Traced

_ANEW = "It is called for every pass, and must return the same examples each time, from the start."
_WEIGHT_TOLERANCE = 1e-5  # Between passes, which may add float32 weights in different orders.


class Stream:
    def __init__(
        self, problem: Problem, open_fn: Callable[[], Iterable[Any]], mesh: Mesh | None, axis: str
    ) -> None:
        self._problem, self._open, self.mesh, self._axis = problem, open_fn, mesh, axis
        self.batch_size: int | None = None
        self.batches, self.examples, self.eps = 0, 0.0, problem.layout.eps
        self._losses: dict[Any, Traced] = {}  # One for each shape of batch.
        if next(self._read(), None) is None:
            raise ValueError(f"`data()` is empty: it gave no examples. {_ANEW}")

    def mean(self, kernel: Kernel, inputs: tuple[Any, ...], zeros: Any) -> Any:
        inputs, count = source.put(inputs, self.mesh), 0

        def add(total: Any, batch: Batch) -> Any:
            nonlocal count
            count += 1
            if not self.batches:
                source.check_finite(batch.data, f"Batch {batch.position} of `data()`")
            return _add(kernel, self.mesh, self._loss(batch.data), batch.data, total, inputs)

        total, weight = sums.over(self._read(), lambda: source.put(zeros, self.mesh), add)
        changed = self.batches and not np.isclose(weight, self.examples, _WEIGHT_TOLERANCE, 0)
        if changed or not weight:
            before = f", and {self.examples:g} before" if self.batches else ""
            raise ValueError(f"`data()` gave a weight of {weight:g} in examples{before}. {_ANEW}")
        self.batches, self.examples = count, weight
        return jax.tree.map(lambda leaf: leaf / weight, jax.device_get(total))

    def fold(self, kernel: Kernel, shared: Any, carry: Any, count: int) -> Any:
        gain = np.asarray(self.batches / self.examples, self._problem.layout.dtype)
        shared, carry, gain = source.put((shared, carry, gain), self.mesh)
        for index, (data, _) in enumerate(itertools.islice(self._read(), count)):
            # Waiting here lets the loader work beside a step, and no further ahead.
            inputs = shared, jax.block_until_ready(carry), np.int32(index)
            carry = _apply(kernel, self.mesh, self._loss(data), data, gain, inputs)
        return jax.device_get(carry)

    @functools.cached_property
    def cost(self) -> tuple[float, float]:
        alone, among_many = next(iter(self._losses.values())).cost()
        return self.batches * alone, self.batches * among_many

    def _loss(self, batch: Any) -> Traced:
        leaves, structure = jax.tree.flatten(batch)
        key = structure, *map(jax.typeof, leaves)
        if key not in self._losses:
            shapes = jax.tree.map(
                lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type), batch
            )
            self._losses[key], self.eps = self._problem.trace(shapes, self.mesh)
        return self._losses[key]

    def _read(self) -> Iterator[Batch]:
        with self._problem.reading():
            stream = self._problem.loss.read(self._open())
            batch = next(stream, None)
        while batch is not None:
            yield batch._replace(data=self._place(batch.data))
            with self._problem.reading():
                batch = next(stream, None)

    def _place(self, data: Any) -> Any:
        mesh, data = self.mesh, devices.outside_mesh(devices.from_host)(data)
        if mesh is None:
            return data
        if batches.has_sparse(data):
            return source.put(data, mesh)
        return jax.tree.map(lambda leaf: partitioned.shard(leaf, mesh, self._axis), data)


@devices.outside_mesh
@functools.partial(jax.jit, static_argnums=(0, 1))
def _add(
    kernel: Kernel, mesh: Mesh | None, loss: Traced, batch: Any, total: Any, inputs: Any
) -> Any:
    result, weight = kernel(lambda x: loss(x, batch)[:2], *inputs), loss(inputs[0], batch)[2]
    return source.replicate((sums.add_weighted(total, result, weight), weight), mesh)


@devices.outside_mesh
@functools.partial(jax.jit, static_argnums=(0, 1))
def _apply(
    kernel: Kernel, mesh: Mesh | None, loss: Traced, batch: Any, gain: Any, inputs: Any
) -> Any:
    def scaled(x: jax.Array) -> Any:
        value, grad, weight = loss(x, batch)
        factor = gain * weight.astype(gain.dtype)
        return factor * value, factor * grad

    return source.replicate(kernel(scaled, *inputs), mesh)
