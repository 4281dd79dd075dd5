"""Data from a function that returns batches, with at most two of them held at a time."""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from svrg_optax._passes import batches, devices, partitioned, sums
from svrg_optax._passes.batches import Batch
from svrg_optax._passes.loss import Loss
from svrg_optax._solver import source
from svrg_optax._solver.problem import Given, Problem
from svrg_optax._solver.survey import Survey

_ANEW = "It is called for every pass, and must return the same examples each time, from the start."


class Stream:
    def __init__(
        self, open_fn: Callable[[], Iterable[Any]], loss: Loss, mesh: Mesh | None, axis: str
    ) -> None:
        self._open, self._loss, self.mesh, self._axis = open_fn, loss, mesh, axis
        self.batch_size: int | None = None
        self.batches, self.examples, self.survey = 0, 0.0, Survey()
        first = next(self._read(), None)
        if first is None:
            raise ValueError(f"`data()` is empty: it gave no examples. {_ANEW}")
        self.sample = first.data

    def evaluate(self, problem: Problem, given: Given, x: np.ndarray) -> tuple[Any, Any]:
        point, count = self._put(x), 0

        def add(total: Any, batch: Batch) -> Any:
            nonlocal count
            count += 1
            if not self.batches:
                self.survey.add(batch.data, f"Batch {batch.position} of `data()`")
            return _add(problem, self.mesh, given, point, total, batch.data)

        start = lambda: self._put((np.zeros((), x.dtype), np.zeros_like(x)))
        total, weight = sums.over(self._read(), start, add)
        if not weight or (self.batches and not np.isclose(weight, self.examples, 1e-5, 0)):
            before = f", and {self.examples:g} before" * bool(self.batches)
            raise ValueError(f"`data()` gave a weight of {weight:g} in examples{before}. {_ANEW}")
        self.batches, self.examples = count, weight
        value, grad = jax.device_get(total)
        return value / weight, grad / weight

    def fold(
        self,
        problem: Problem,
        given: Given,
        kernel: source.Kernel,
        shared: Any,
        carry: Any,
        count: int,
    ) -> Any:
        if not count:
            return carry
        gain = np.asarray(self.batches / self.examples, problem.layout.dtype)
        shared, carry, gain = self._put((shared, carry, gain))
        for index, batch in enumerate(itertools.islice(self._read(), count)):
            # Waiting here lets the loader work beside a step, and no further ahead.
            dynamic = given, shared, jax.block_until_ready(carry), batch.data, np.int32(index), gain
            carry = _apply(problem, self.mesh, kernel, *dynamic)
        return jax.device_get(carry)

    def _read(self) -> Iterator[Batch]:
        for batch in self._loss.read(self._open()):
            yield batch._replace(data=self._place(batch.data))

    def _place(self, data: Any) -> Any:
        mesh, data = self.mesh, devices.outside_mesh(devices.from_host)(data)
        if mesh is None:
            return data
        if batches.has_sparse(data):
            return self._put(data)
        return jax.tree.map(lambda leaf: partitioned.shard(leaf, mesh, self._axis), data)

    def _put(self, tree: Any) -> Any:
        return devices.outside_mesh(jax.device_put)(
            tree, self.mesh and devices.replicated(self.mesh)
        )


@devices.outside_mesh
@functools.partial(jax.jit, static_argnums=(0, 1))
def _add(problem: Problem, mesh: Mesh | None, given: Given, x: Any, total: Any, batch: Any) -> Any:
    weight = problem.loss.weight(batch)
    total = sums.add_weighted(total, problem.value_and_grad(x, batch, given), weight)
    return source.replicate((total, weight), mesh)


@devices.outside_mesh
@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _apply(problem: Problem, mesh: Mesh | None, kernel: source.Kernel, *dynamic: Any) -> Any:
    given, shared, carry, batch, index, gain = dynamic
    gain = gain * jnp.asarray(problem.loss.weight(batch), gain.dtype)
    return source.replicate(kernel(problem, given, shared, carry, batch, index, gain), mesh)
