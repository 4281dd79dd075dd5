"""Data in memory: the loss of all of it in one call, and each epoch as one compiled loop."""

import contextlib
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from svrg_optax._base import checks, conversion
from svrg_optax._passes import devices
from svrg_optax._solver import source, sparse
from svrg_optax._solver.source import Kernel, Problem
from svrg_optax._solver.tracing import Traced

_STEPS_PER_EPOCH, _FEWEST_STEPS = 500, 16  # The first gives momentum time to work.
_BATCH_SIZES = 4, 1024  # Outside these, a step costs no less or an example gains no more.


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
                return leaf.take(rows)
            shares = leaf.reshape(self.parts, self.rows, *leaf.shape[1:])
            return shares[:, rows].reshape(self.parts * len(rows), *leaf.shape[1:])

        return jax.tree.map(take, data, is_leaf=_is_rows)


class _Estimator(NamedTuple):
    """Estimates the loss of all the data as `gain * (batch - rest) + rest`."""

    batch: Traced
    gain: Any  # For each unit of the batch's weight.
    rest: Traced | None  # For a loss that sums, what is left of it without examples: a penalty.


class Arrays:
    def __init__(
        self,
        problem: Problem,
        data: Any,
        batch_size: int | None,
        mesh: Mesh | None,
        axis: str,
        rng: np.random.Generator,
    ) -> None:
        read = lambda path, x: x if sparse.is_sparse(x) else conversion.as_arrays(x, "`data`", path)
        data = jax.tree.map_with_path(read, data, is_leaf=sparse.is_sparse)
        remedy = "Examples go along axis 0. Pass values that all examples share in `args`."
        length = checks.leading_length("`data`", data, remedy, sparse.is_sparse)
        if not length:
            raise ValueError("`data` is empty: it has no examples along axis 0.")
        self._shares = shares = _Shares(length, 1 if mesh is None else mesh.shape[axis], mesh)
        split = lambda x: sparse.Rows.of(x, shares.parts) if sparse.is_sparse(x) else x
        data = jax.tree.map(split, data, is_leaf=sparse.is_sparse)
        data = conversion.as_arrays(data, "`data`")  # Now also the values of sparse matrices.
        source.check_finite(data, "`data`")
        wanted = batch_size or _default_batch_size(data, length, problem.layout.size)
        self._rows = min(-(-int(wanted) // shares.parts), shares.rows)
        self.mesh, self.examples, self._problem, self._rng = mesh, float(length), problem, rng
        self.batch_size: int | None = self._rows * shares.parts
        self.batches = -(-shares.rows // self._rows)
        place = devices.outside_mesh(functools.partial(self._place, axis))
        self._data = jax.tree.map(place, data, is_leaf=_is_rows)
        self._loss, self.eps = problem.trace(self._shapes(None), mesh)
        self._weight = 1.0
        self._estimator: _Estimator | None = None

    def mean(self, kernel: Kernel, inputs: tuple[Any, ...], zeros: Any = None) -> Any:
        """The loss gets all the data at once, so here `kernel` need not be linear."""
        result, weight = jax.device_get(
            _run(kernel, self._shares, self._loss, self._data, None, inputs)
        )
        if not 0 < weight < np.inf:
            raise ValueError(
                f"`weight_fn` gave {weight} for `data`. It must be finite and above 0."
            )
        self._weight = float(weight)
        return result

    def fold(self, kernel: Kernel, shared: Any, carry: Any, count: int) -> Any:
        self._estimator = self._estimator or self._calibrate(shared.x)
        inputs = self._estimator, self._data, self._shuffled(), np.int32(count), shared, carry
        return jax.device_get(_fold(kernel, self._shares, *inputs))

    @functools.cached_property
    def cost(self) -> tuple[float, float]:
        return self._loss.cost()

    def _calibrate(self, x: np.ndarray) -> _Estimator:
        """Finds out whether the loss is a mean or a sum. This sets the pace, not the result."""
        trace = lambda rows: self._problem.trace(self._shapes(rows), self.mesh)[0]
        run = lambda loss, rows: _run(_value, self._shares, loss, self._data, rows, (x,))[0]
        rows, share = self._shuffled()[0], self.examples / self._rows / self._shares.parts
        estimator = _Estimator(trace(rows), np.asarray(share / self._weight, x.dtype), None)
        empty, rest = None, np.nan
        with contextlib.suppress(Exception), jax.debug_nans(False):  # It need not take no rows.
            rest = float(run(empty := trace(rows[:0]), rows[:0]))
        if not np.isfinite(rest):  # A mean of nothing.
            empty, rest = None, 0.0
        whole, part = (
            abs(float(run(*a)) - rest) for a in [(self._loss, None), (estimator.batch, rows)]
        )
        if whole > share**0.5 * part or (empty and not whole):  # Nearer to `share` times than to 1.
            return estimator._replace(gain=estimator.gain * share, rest=empty)
        return estimator

    def _shapes(self, rows: np.ndarray | None) -> Any:
        return devices.outside_mesh(_select.eval_shape)(self._shares, self._data, rows)

    def _shuffled(self) -> np.ndarray:
        """The rows of each batch. The last is filled up from the first."""
        order = self._rng.permutation(self._shares.rows).astype(np.int32)
        return np.resize(order, (self.batches, self._rows))

    def _place(self, axis: str, leaf: Any) -> Any:
        if self.mesh is None:
            return devices.from_host(leaf)
        shares, sharding = self._shares, NamedSharding(self.mesh, PartitionSpec(axis))
        if isinstance(leaf, jax.Array) and not shares.examples % shares.parts:
            return jax.device_put(leaf, sharding)

        def spread(array: Any, length: int) -> jax.Array:
            array, rows = np.asarray(devices.one_copy(array)), np.arange(length)
            dtype = jax.dtypes.canonicalize_dtype(array.dtype)
            share = lambda index: array[rows[index[0]] % len(array)].astype(dtype, copy=False)
            return jax.make_array_from_callback((length, *array.shape[1:]), sharding, share)

        length = shares.parts * (1 if _is_rows(leaf) else shares.rows)
        return jax.tree.map(lambda array: spread(array, length), leaf)


def _default_batch_size(data: Any, examples: int, parameters: int) -> int:
    """A step is dense in the parameters, so a batch has at least as many numbers, as in text."""
    numbers = sum(np.size(leaf) for leaf in jax.tree.leaves(data)) or 1
    size = examples * max(1 / _STEPS_PER_EPOCH, min(parameters / numbers, 1 / _FEWEST_STEPS))
    return int(np.clip(2 ** round(np.log2(size)), *_BATCH_SIZES))


def _is_rows(node: Any) -> bool:
    return isinstance(node, sparse.Rows)


def _value(loss: Any, x: jax.Array) -> jax.Array:
    return loss(x)[0]


@functools.partial(jax.jit, static_argnums=0, inline=True)
def _select(shares: _Shares, data: Any, rows: jax.Array | None) -> Any:
    return shares.whole(data) if rows is None else shares.take(data, rows)


@devices.outside_mesh
@functools.partial(jax.jit, static_argnums=(0, 1))
def _run(kernel: Kernel, shares: _Shares, loss: Traced, data: Any, rows: Any, inputs: Any) -> Any:
    batch = _select(shares, data, rows)
    weight = loss(inputs[0], batch)[2]
    return source.replicate((kernel(lambda x: loss(x, batch)[:2], *inputs), weight), shares.mesh)


@devices.outside_mesh
@functools.partial(jax.jit, static_argnums=(0, 1))
def _fold(kernel: Kernel, shares: _Shares, estimator: _Estimator, data: Any, *inputs: Any) -> Any:
    order, count, shared, carry = inputs

    def body(index: jax.Array, carry: Any) -> Any:
        batch = shares.take(data, order[index])

        def loss(x: jax.Array) -> Any:
            value, grad, weight = estimator.batch(x, batch)
            gain = estimator.gain * weight.astype(x.dtype)
            if estimator.rest is None:
                return gain * value, gain * grad
            rest = estimator.rest(x, shares.take(data, jnp.zeros(0, int)))
            return gain * (value - rest[0]) + rest[0], gain * (grad - rest[1]) + rest[1]

        return source.replicate(kernel(loss, shared, carry, index), shares.mesh)

    return source.replicate(jax.lax.fori_loop(np.int32(0), count, body, carry), shares.mesh)
