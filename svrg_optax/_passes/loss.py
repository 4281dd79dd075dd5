"""The user's loss in one form, whatever it takes and returns, and its gradient on one batch."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from svrg_optax._base import mesh_axes, precision
from svrg_optax._passes import arguments, batches, devices, mistakes, stacks, sums
from svrg_optax._passes.batches import Batch
from svrg_optax._passes.partitioned import Partitioning

LossFn = Callable[..., Any]
WeightFn = Callable[[Any], Any]


class Inputs(NamedTuple):
    """What the loss takes beside a batch. Only the state changes from one batch to the next."""

    params: optax.Params
    args: tuple[Any, ...]
    key: Any
    state: Any = None  # The model's, if the loss is stateful.


class Evaluation(NamedTuple):
    """What one batch gives."""

    grads: optax.Updates  # With float32 zeros for parameters that have none.
    value: jax.Array
    state: Any
    aux: Any
    weight: jax.Array


@dataclasses.dataclass(frozen=True, eq=False)
class Loss:
    loss_fn: LossFn
    has_aux: bool
    weight_fn: WeightFn | None
    stacked: bool = False
    stateful: bool = False
    partitioning: Partitioning = dataclasses.field(default_factory=Partitioning)
    for_pmap: bool = False

    def __post_init__(self) -> None:
        if not callable(self.loss_fn):
            raise TypeError(f"`loss_fn` must be a function, got {self.loss_fn!r}.")
        if not (self.weight_fn is None or callable(self.weight_fn)):
            raise TypeError(f"`weight_fn` must be a function of a batch, got {self.weight_fn!r}.")

    def inputs(self, params: optax.Params, args: tuple[Any, ...], key: Any) -> Inputs:
        """Checks a call's arguments. With `stateful`, the first of `args` is the model's state."""
        state = None
        if self.stateful:
            if not args:
                raise TypeError("With `stateful=True`, pass the model's state after `batches`.")
            state, args = args[0], args[1:]
        arguments.check_are_arrays(params, state, args)
        devices.outside_mesh(mistakes.check_not_replicas)(params, for_pmap=self.for_pmap)
        return Inputs(params, args, key, state)

    def read(self, stream: Iterable[Any]) -> Iterator[Batch]:
        """Yields the batches of a stream, or a stack as one item."""
        by_length = self.weight_fn is None
        if self.stacked:
            yield stacks.read(stream, by_length=by_length)
        else:
            yield from batches.read(stream, by_length=by_length, for_pmap=self.for_pmap)

    def read_to_devices(self, stream: Iterable[Any]) -> Iterator[Batch]:
        return map(self.partitioning.place_batch, self.read(stream))

    def weighed(self, stream: Iterable[Any]) -> Iterator[tuple[Batch, float]]:
        """Yields the batches that have any weight, and that weight: 1 without a `weight_fn`."""
        for batch in self.read(stream):
            weight, position, batch = 1.0, batch.position, devices.from_host(batch)
            if self.weight_fn is not None:
                weight = sums.checked_weight(_weight(self, batch.data), position)
            if weight:
                yield batch, weight

    @functools.cached_property
    def apply(self) -> Callable[[Inputs, Batch], tuple[jax.Array, tuple[Any, Any]]]:
        """The one form, which gives `(loss, (state, aux))`. Python runs once for each shape."""
        return jax.jit(self._apply, inline=True)

    def evaluate(self, inputs: Inputs, batch: Batch) -> Evaluation:
        leaves = jax.tree.leaves(inputs.params)
        if leaves and not any(map(precision.is_inexact, leaves)):
            raise TypeError("`params` has no floating-point leaf, so no gradient. Cast it.")
        try:
            grads, rest = self.partitioning.run(self._differentiate, inputs.params, inputs, batch)
        except (TypeError, ValueError) as error:  # JAX reports shapes that do not fit so.
            arguments.check_not_static(inputs.args, error)
            mistakes.note_pmap_axis(error, inputs.params, batch.data)
            if self.stacked and isinstance(batch.data, list):
                error.add_note(stacks.IF_A_LOADER)
            raise
        result = Evaluation(grads, *rest)
        result = result._replace(state=mesh_axes.sharded_like(result.state, inputs.state))
        return result if self.weight_fn is None else _finite_if_weightless(result, inputs.state)

    def weight(self, data: Any) -> jax.Array:
        try:
            weight = jnp.asarray((self.weight_fn or batches.length)(data))
        except arguments.UNTRACEABLE as error:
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

    def _differentiate(self, inputs: Inputs, batch: Batch) -> tuple[optax.Updates, Any]:
        if not jax.config.values["jax_disable_jit"]:  # These two checks trace the loss.
            arguments.check_state_settles(self.apply, inputs, batch)
            arguments.check_keys_advance(self.apply, inputs, batch)
        at = lambda params: self.apply(inputs._replace(params=params), batch)
        differentiate = jax.value_and_grad(at, has_aux=True, allow_int=True)
        (value, (state, aux)), grads = differentiate(inputs.params)
        return precision.without_float0(grads), (value, state, aux, self.weight(batch.data))

    def _apply(self, inputs: Inputs, batch: Batch) -> tuple[jax.Array, tuple[Any, Any]]:
        keywords = {}
        if inputs.key is not None:
            keywords["key"] = jax.random.fold_in(inputs.key, batch.position)
        # New containers, so that a loss may change them in place, as an NNX model does its state.
        inputs, data = jax.tree.map(lambda leaf: leaf, (inputs, batch.data))
        args = (inputs.state, *inputs.args) if self.stateful else inputs.args
        result = self.loss_fn(inputs.params, data, *args, **keywords)
        if not (self.stateful or self.has_aux):
            if isinstance(result, tuple | list):
                raise self._wrong_result(result)
            return result, (None, None)
        value, rest = self._pair(result)
        if self.stateful and self.has_aux:
            return value, self._pair(rest)
        return value, (rest, None) if self.stateful else (None, rest)

    def _pair(self, result: Any) -> tuple[Any, Any]:
        if not isinstance(result, tuple | list) or len(result) != 2:
            raise self._wrong_result(result)
        return result[0], result[1]

    def _wrong_result(self, result: Any) -> TypeError:
        length = f" of {len(result)}" if isinstance(result, tuple | list) else ""
        return TypeError(
            f"`loss_fn` returned {type(result).__name__}{length} with `has_aux={self.has_aux}` and "
            f"`stateful={self.stateful}`. Set `has_aux=True` if and only if it returns metrics, "
            "as `(loss, aux)`. Set `stateful=True` if it returns `(loss, state)`, and both for "
            "`(loss, (state, aux))`. With neither, it must return the loss alone."
        )


def _finite_if_weightless(result: Evaluation, old_state: Any) -> Evaluation:
    """Keeps the NaN of a mean over nothing out of the gradient, and out of the model's state."""

    def finite(new: Any, otherwise: Any) -> Any:
        if not precision.is_inexact(new):
            return new
        is_fine = (result.weight != 0) | jnp.isfinite(new)
        return jnp.where(is_fine, new, jnp.asarray(otherwise, new.dtype))

    result = result._replace(grads=jax.tree.map(lambda grad: finite(grad, 0), result.grads))
    if stacks.form(result.state) != stacks.form(old_state):
        return result
    return result._replace(state=jax.tree.map(finite, result.state, old_state))


_weight = jax.jit(Loss.weight, static_argnums=0)
