"""Passes keywords to an optimizer that a Flax `TrainState` holds."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, TypeVar

import optax

from svrg_optax._chain import fp8

TrainState = TypeVar("TrainState")


def apply_gradients(state: TrainState, *, grads: optax.Updates, **keywords: Any) -> TrainState:
    """Like Linen's `state.apply_gradients`, but gives keywords to the optimizer's `update`.

    So SVRG can stay in the one chain of a `TrainState`, or of any subclass. :func:`take_snapshot`
    and the functions that read a state take the whole `state` in place of `opt_state`.

    Args:
        state: A `flax.training.train_state.TrainState`.
        grads: The gradients.
        **keywords: One that names a field of `state`, such as `batch_stats`, replaces that field,
            as it does in Flax. The others, such as `snapshot_grad_fn`, go to `update`. With fp8
            layers, they may be for the same variables as `grads`.

    Examples:
        >>> import optax, svrg_optax as svrg
        >>> from flax.training.train_state import TrainState
        >>> tx = optax.chain(svrg.alpha_svrg(1.0), optax.sgd(1.0))
        >>> state = TrainState.create(apply_fn=None, params={"w": 0.0}, tx=tx)
        >>> state = svrg.take_snapshot(state, state.params, full_grad={"w": 2.0})
        >>> state = svrg.apply_gradients(state, grads={"w": 5.0}, snapshot_grads={"w": 4.0})
        >>> print(state.params["w"])
        -3.0
    """
    given: Any = state
    if not (dataclasses.is_dataclass(state) and hasattr(state, "apply_gradients")):
        raise TypeError(f"`state` must be a Linen `TrainState`, got {type(state).__name__}.")
    names = {field.name for field in dataclasses.fields(given)}
    fields = {name: keywords.pop(name) for name in names & set(keywords)}
    if isinstance(grads, Mapping) and fp8.SCALES in grads:
        keywords = _for_the_weights(keywords, given.params)
    update = functools.partial(optax.with_extra_args_support(given.tx).update, **keywords)
    bound = given.replace(tx=optax.GradientTransformationExtraArgs(given.tx.init, update))
    return bound.apply_gradients(grads=grads, **fields).replace(tx=fields.get("tx", given.tx))


def _for_the_weights(keywords: dict[str, Any], variables: Any) -> dict[str, Any]:
    """The snapshot has no scales, so its gradient is taken with the current ones."""
    weights = functools.partial(fp8.trained, like=None)
    keywords = {name: weights(value) for name, value in keywords.items()}
    if callable(grad_fn := keywords.get("snapshot_grad_fn")):

        def at_snapshot(params: optax.Params) -> optax.Updates:
            try:
                return weights(grad_fn(type(variables)({**variables, "params": params})))
            except Exception as on_variables:
                try:  # The function may add the scales itself.
                    return weights(grad_fn(params))
                except Exception as on_weights:
                    raise on_variables from on_weights

        keywords["snapshot_grad_fn"] = at_snapshot
    return keywords
