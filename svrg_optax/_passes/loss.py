"""Applies the user's `loss_fn` and `weight_fn` to one batch."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from svrg_optax._base import precision
from svrg_optax._passes import batches, devices, mistakes, stacks, sums
from svrg_optax._passes.batches import Batch

LossFn = Callable[..., Any]
WeightFn = Callable[[Any], Any]

_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)
_BIND = "Bind it to the loss instead: `functools.partial(loss_fn, train=True)`."
_PARTITION = (
    "Pass the arrays alone, and join them to the rest inside the loss. In Equinox, that is "
    "`eqx.partition(model, eqx.is_inexact_array)` and `eqx.combine`."
)


class Inputs(NamedTuple):
    """What all batches of a pass share."""

    params: optax.Params
    args: tuple[Any, ...]
    key: Any


@dataclasses.dataclass(frozen=True, eq=False)
class Loss:
    loss_fn: LossFn
    has_aux: bool
    weight_fn: WeightFn | None
    stacked: bool = False
    for_pmap: bool = False
    aux_keyword: str = "has_aux"  # The caller's name for `has_aux`, in errors.

    def __post_init__(self) -> None:
        if not callable(self.loss_fn):
            raise TypeError(f"`loss_fn` must be a function, got {self.loss_fn!r}.")
        if not (self.weight_fn is None or callable(self.weight_fn)):
            raise TypeError(f"`weight_fn` must be a function of a batch, got {self.weight_fn!r}.")

    @property
    def donated(self) -> tuple[int, ...]:
        """A stream's total is added to in place. A stack's may gain an axis, under `vmap`."""
        return () if self.stacked else (0,)

    def inputs(self, params: optax.Params, args: tuple[Any, ...], key: Any) -> Inputs:
        _check_leaves("params", params, _PARTITION)
        _check_leaves("args", args, _BIND)
        devices.outside_mesh(mistakes.check_not_replicas)(params, for_pmap=self.for_pmap)
        return Inputs(params, args, key)

    def read(self, stream: Iterable[Any]) -> Iterator[Batch]:
        """Yields the batches of a stream, or a stack as one item."""
        by_length = self.weight_fn is None
        if self.stacked:
            yield stacks.read(stream, by_length=by_length)
        else:
            yield from batches.read(stream, by_length=by_length, for_pmap=self.for_pmap)

    def weighed(self, stream: Iterable[Any]) -> Iterator[tuple[Batch, float]]:
        """Yields the batches that have any weight, and that weight: 1 without a `weight_fn`."""
        for batch in self.read(stream):
            weight, position, batch = 1.0, batch.position, devices.from_host(batch)
            if self.weight_fn is not None:
                weight = sums.checked_weight(_weight(self, batch.data), position)
            if weight:
                yield batch, weight

    def checked(self, result: Any) -> tuple[jax.Array, Any]:
        """A result of `loss_fn`, as the loss and its aux or None."""
        if self.has_aux != isinstance(result, tuple | list):
            name = self.aux_keyword
            raise TypeError(
                f"`loss_fn` returned {type(result).__name__} with `{name}={self.has_aux}`. "
                f"Set `{name}=True` if and only if it returns a pair, with the loss first."
            )
        return (result[0], result[1]) if self.has_aux else (result, None)

    def value(self, inputs: Inputs, batch: Batch) -> tuple[jax.Array, Any]:
        keywords = {}
        if inputs.key is not None:
            keywords["key"] = jax.random.fold_in(inputs.key, batch.position)
        # New containers, so that a loss may change them in place, as an NNX model does its state.
        params, data, args = jax.tree.map(lambda x: x, (inputs.params, batch.data, inputs.args))
        return self.checked(self.loss_fn(params, data, *args, **keywords))

    def value_and_grad(self, inputs: Inputs, batch: Batch) -> tuple[Any, optax.Updates]:
        """The gradient has float32 zeros for parameters that have none."""
        leaves = jax.tree.leaves(inputs.params)
        if leaves and not any(map(precision.is_inexact, leaves)):
            raise TypeError("`params` has no floating-point leaf, so no gradient. Cast it.")
        value = lambda params: self.value(inputs._replace(params=params), batch)
        try:
            result, grads = jax.value_and_grad(value, has_aux=True, allow_int=True)(inputs.params)
        except (TypeError, ValueError) as error:  # JAX reports shapes that do not fit so.
            _check_not_static(inputs.args, error)
            mistakes.note_pmap_axis(error, inputs.params, batch.data)
            raise
        return result, precision.without_float0(grads)

    def grad(self, inputs: Inputs, batch: Batch) -> optax.Updates:
        return self.value_and_grad(inputs, batch)[1]

    def for_a_step(self, inputs: Inputs, batch: Batch) -> tuple[Any, optax.Updates]:
        """`value_and_grad`, without the NaN in the gradient of a mean over nothing."""
        result, grads = self.value_and_grad(inputs, batch)
        if self.weight_fn is None:
            return result, grads
        return result, finite_if_weightless(grads, self.weight(batch.data))

    def weight(self, data: Any) -> jax.Array:
        try:
            weight = jnp.asarray((self.weight_fn or batches.length)(data))
        except _UNTRACEABLE as error:
            raise TypeError(
                "`weight_fn` runs under `jit`, like the loss. Write it with `jax.numpy`, and "
                "return its result without `int` or `float`."
            ) from error
        if weight.ndim or jnp.iscomplexobj(weight):
            raise ValueError(
                f"`weight_fn` must give one real number for a batch, but gave {weight.dtype} of "
                f"shape {weight.shape}. Sum it."
            )
        return weight.astype(float)

    def add(self, total: Any, batch: Batch, inputs: Inputs, live: Any = True) -> tuple[Any, Any]:
        """Returns `total` plus the batch's weighted gradient, and the weight, 0 unless `live`.

        Given a stack, it adds every batch, and returns every weight.
        """

        def add_one(total: Any, item: tuple[Batch, Any]) -> tuple[Any, Any]:
            batch, live = item
            weight = jnp.where(live, self.weight(batch.data), 0)
            return sums.add_weighted(total, self.grad(inputs, batch), weight), weight

        return self.fold(add_one, total, (batch, jnp.broadcast_to(live, jnp.shape(batch.position))))

    def fold(self, add: Callable[[Any, Any], Any], total: Any, item: Any) -> tuple[Any, Any]:
        """`add(total, item)`, for one batch or for each of a stack."""
        return sums.over_a_stack(add, total, item) if self.stacked else add(total, item)


def finite_if_weightless(grads: optax.Updates, weight: jax.Array) -> optax.Updates:
    return jax.tree.map(lambda g: jnp.where((weight != 0) | jnp.isfinite(g), g, 0), grads)


def _check_leaves(name: str, tree: Any, remedy: str) -> None:
    for path, leaf in jax.tree.leaves_with_path(tree):
        if isinstance(leaf, str) or not (hasattr(leaf, "dtype") or np.isscalar(leaf)):
            raise TypeError(
                f"`{name}` has a {type(leaf).__name__} at {jax.tree_util.keystr(path)}, and a "
                f"compiled pass takes only arrays. {remedy}"
            )


def _check_not_static(args: tuple[Any, ...], error: Exception) -> None:
    """A flag or a size among the arguments is the likely cause, if the loss needed a value."""
    if isinstance(error, _UNTRACEABLE) or "concrete values" in str(error):
        for path, leaf in jax.tree.leaves_with_path(args):
            if not np.ndim(leaf) and (jax.typeof(leaf).weak_type or leaf.dtype == bool):
                raise TypeError(
                    f"`loss_fn` needs the value of a traced argument, as in a Python `if`. `args` "
                    f"has a {leaf.dtype} at {jax.tree_util.keystr(path)}, which a pass traces. "
                    + _BIND
                ) from error


_weight = jax.jit(Loss.weight, static_argnums=0)
