"""Applies the user's `loss_fn` and `weight_fn` to one batch."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from svrg_optax._base import precision
from svrg_optax._passes import batches, devices, mistakes, sums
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
    for_pmap: bool = False

    def __post_init__(self) -> None:
        if not callable(self.loss_fn):
            raise TypeError(f"`loss_fn` must be a function, got {self.loss_fn!r}.")
        if not (self.weight_fn is None or callable(self.weight_fn)):
            raise TypeError(f"`weight_fn` must be a function of a batch, got {self.weight_fn!r}.")

    def inputs(self, params: optax.Params, args: tuple[Any, ...], key: Any) -> Inputs:
        _check_leaves("params", params, _PARTITION)
        _check_leaves("args", args, _BIND)
        devices.outside_mesh(mistakes.check_not_replicas)(params, for_pmap=self.for_pmap)
        return Inputs(params, args, key)

    def read(self, stream: Iterable[Any]) -> Iterator[Batch]:
        return batches.read(stream, by_length=self.weight_fn is None, for_pmap=self.for_pmap)

    def weighed(self, stream: Iterable[Any]) -> Iterator[tuple[Batch, float]]:
        """Yields the batches that have any weight, and that weight: 1 without a `weight_fn`."""
        for batch in self.read(stream):
            weight, position, batch = 1.0, batch.position, devices.from_host(batch)
            if self.weight_fn is not None:
                weight = sums.checked_weight(_weight(self, batch.data), position)
            if weight:
                yield batch, weight

    def grad(self, inputs: Inputs, batch: Batch) -> optax.Updates:
        """The batch's gradient, with float32 zeros for parameters that have none."""
        leaves = jax.tree.leaves(inputs.params)
        if leaves and not any(map(precision.is_inexact, leaves)):
            raise TypeError("`params` has no floating-point leaf, so no gradient. Cast it.")
        keywords = {}
        if inputs.key is not None:
            keywords["key"] = jax.random.fold_in(inputs.key, batch.position)

        def value(params: Any, data: Any, args: Any) -> jax.Array:
            result = self.loss_fn(params, data, *args, **keywords)
            if self.has_aux != isinstance(result, tuple | list):
                raise TypeError(
                    f"`loss_fn` returned {type(result).__name__} with `has_aux={self.has_aux}`. "
                    "Set `has_aux=True` if and only if it returns `(loss, aux)`."
                )
            return result[0] if self.has_aux else result

        grad = jax.grad(value, allow_int=True)
        try:
            return precision.without_float0(grad(inputs.params, batch.data, inputs.args))
        except (TypeError, ValueError) as error:  # JAX reports shapes that do not fit so.
            _check_not_static(inputs.args, error)
            mistakes.note_pmap_axis(error, inputs.params, batch.data)
            raise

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
        """Returns `total` plus the batch's weighted gradient, and the weight, 0 unless `live`."""
        weight = jnp.where(live, self.weight(batch.data), 0)
        return sums.add_weighted(total, self.grad(inputs, batch), weight), weight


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
