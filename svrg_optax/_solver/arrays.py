"""Data in memory: the loss of all of it in one call, and each epoch as one compiled loop."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from svrg_optax import _checks
from svrg_optax._passes import batches, devices
from svrg_optax._solver import ahead, source, sparse
from svrg_optax._solver.problem import Given, Problem
from svrg_optax._solver.survey import Survey


class _Shares(NamedTuple):
    """Each device along the data's axis holds `rows`. The last ones may repeat the first."""

    examples: int
    parts: int
    mesh: Mesh | None

    @property
    def rows(self) -> int:
        return -(-self.examples // self.parts)

    def whole(self, data: Any) -> Any:
        cut = lambda x: x.whole() if _is_rows(x) else x[: self.examples]
        return jax.tree.map(cut, data, is_leaf=_is_rows)

    def take(self, data: Any, rows: jax.Array) -> Any:
        """The same `rows` of each share, so that no example leaves its device."""

        def take(leaf: Any) -> Any:
            if _is_rows(leaf):
                firsts = jnp.arange(self.parts, dtype=rows.dtype)[:, None] * self.rows
                return leaf.take((firsts + rows[None]).ravel() % self.examples)
            if self.parts == 1:
                return leaf[rows]
            shares = leaf.reshape(self.parts, self.rows, *leaf.shape[1:])
            return shares[:, rows].reshape(self.parts * len(rows), *leaf.shape[1:])

        return jax.tree.map(take, data, is_leaf=_is_rows)


class Arrays:
    def __init__(
        self,
        data: Any,
        batch_size: int | None,
        mesh: Mesh | None,
        axis: str,
        rng: np.random.Generator,
    ) -> None:
        convert = lambda path, x: (
            x if sparse.is_sparse(x) else batches.as_arrays(x, "`data`", path, copy=False)
        )
        data = jax.tree.map_with_path(convert, data, is_leaf=sparse.is_sparse)
        remedy = "Examples go along axis 0. What all of them share goes in `args`."
        length = _checks.leading_length("`data`", data, remedy, sparse.is_sparse)
        if not length:
            raise ValueError("`data` is empty: it has no examples along axis 0.")
        self._shares = shares = _Shares(length, 1 if mesh is None else mesh.shape[axis], mesh)
        wanted = batch_size or _default_batch_size(length)
        self._rows = min(-(-wanted // shares.parts), shares.rows)
        self.mesh, self.examples, self._rng = mesh, float(length), rng
        self.batch_size: int | None = self._rows * shares.parts
        self.batches = -(-shares.rows // self._rows)
        place = devices.outside_mesh(functools.partial(self._place, axis))
        self._data = jax.tree.map(place, data, is_leaf=sparse.is_sparse)
        self.survey = Survey()
        self.survey.add(self._data, "`data`")
        self.sample = devices.outside_mesh(jax.eval_shape)(shares.whole, self._data)
        self._order = self._shuffled()
        self._weight = 1.0

    def evaluate(self, problem: Problem, given: Given, x: np.ndarray) -> tuple[Any, Any]:
        value, grad, weight = jax.device_get(_evaluate(problem, self._shares, given, self._data, x))
        if not 0 < weight < np.inf:
            raise ValueError(
                f"`weight_fn` gave {weight} for `data`. It must be finite and above 0."
            )
        self._weight = float(weight)
        return value, grad

    def fold(
        self,
        problem: Problem,
        given: Given,
        kernel: source.Kernel,
        shared: Any,
        carry: Any,
        count: int,
    ) -> Any:
        if count == self.batches:
            self._order = self._shuffled()
        share = self.examples / (self._rows * self._shares.parts)
        gain = np.asarray(share / self._weight, problem.layout.dtype)
        span = np.int32(self._rng.integers(self.batches)), np.int32(count)
        dynamic = given, self._data, self._order, span, gain, shared, carry
        program = ahead.compiled(_fold, (problem, self._shares, kernel), dynamic)
        return jax.device_get(devices.outside_mesh(program.result())(*dynamic)) if count else carry

    def _shuffled(self) -> np.ndarray:
        """The last batch is filled up from the first."""
        order = self._rng.permutation(self._shares.rows).astype(np.int32)
        return np.resize(order, (self.batches, self._rows))

    def _place(self, axis: str, leaf: Any) -> Any:
        shares = self._shares
        if sparse.is_sparse(leaf):
            matrix = sparse.Rows.of(leaf, self._rows * shares.parts)
            return jax.device_put(matrix, self.mesh and devices.replicated(self.mesh))
        if self.mesh is None:
            return devices.from_host(leaf)
        sharding = NamedSharding(self.mesh, PartitionSpec(axis))
        if isinstance(leaf, jax.Array) and shares.examples % shares.parts == 0:
            return jax.device_put(leaf, sharding)
        leaf, rows = np.asarray(devices.one_copy(leaf)), np.arange(shares.parts * shares.rows)
        dtype = jax.dtypes.canonicalize_dtype(leaf.dtype)
        share = lambda index: leaf[rows[index[0]] % shares.examples].astype(dtype, copy=False)
        return jax.make_array_from_callback((len(rows), *leaf.shape[1:]), sharding, share)


def _default_batch_size(examples: int) -> int:
    """About 500 steps give momentum time to work. Below 4 or above 128, a step costs no less."""
    return int(np.clip(2 ** round(np.log2(examples / 500)), 4, 128))


def _is_rows(node: Any) -> bool:
    return isinstance(node, sparse.Rows)


@devices.outside_mesh
@functools.partial(jax.jit, static_argnums=(0, 1))
def _evaluate(problem: Problem, shares: _Shares, given: Given, data: Any, x: jax.Array) -> Any:
    whole = shares.whole(data)
    result = *problem.value_and_grad(x, whole, given), problem.loss.weight(whole)
    return source.replicate(result, shares.mesh)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _fold(problem: Problem, shares: _Shares, kernel: source.Kernel, *dynamic: Any) -> Any:
    given, data, order, (first, count), gain, shared, carry = dynamic

    def body(index: jax.Array, carry: Any) -> Any:
        batch = shares.take(data, order[(first + index) % len(order)])
        weight = problem.loss.weight(batch).astype(gain.dtype)
        carry = kernel(problem, given, shared, carry, batch, index, gain * weight)
        return source.replicate(carry, shares.mesh)

    return source.replicate(jax.lax.fori_loop(np.int32(0), count, body, carry), shares.mesh)
