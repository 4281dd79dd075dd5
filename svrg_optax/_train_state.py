"""Passes keywords to an optimizer that a Flax `TrainState` holds."""

import dataclasses
import functools
from typing import Any, TypeVar

import optax

TrainState = TypeVar("TrainState")


def apply_gradients(state: TrainState, *, grads: optax.Updates, **keywords: Any) -> TrainState:
    """Like Linen's `state.apply_gradients`, but gives keywords to the optimizer's `update`.

    So SVRG can stay in the one chain of a `TrainState`, or of any subclass. :func:`take_snapshot`
    and the readers take the whole `state` in place of `opt_state`.

    Args:
        state: A `flax.training.train_state.TrainState`.
        grads: The gradients.
        **keywords: One that names a field of `state`, such as `batch_stats`, replaces that field,
            as it does in Flax. The others, such as `snapshot_grad_fn`, go to `update`.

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
    update = functools.partial(optax.with_extra_args_support(given.tx).update, **keywords)
    bound = given.replace(tx=optax.GradientTransformationExtraArgs(given.tx.init, update))
    return bound.apply_gradients(grads=grads, **fields).replace(tx=fields.get("tx", given.tx))
