"""Refuses parameters, arguments and states of a model that a compiled loop would get wrong."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from svrg_optax._base import conversion, precision
from svrg_optax._passes import draws, stacks
from svrg_optax._passes.batches import Batch

if TYPE_CHECKING:
    from svrg_optax._passes.loss import Inputs

UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)
_NAMES = {"params": "`params`", "args": "`args`", "state": "The model's state"}
_BIND = "Bind it to the loss instead: `functools.partial(loss_fn, train=True)`."
_PARTITION = (
    "Pass the arrays alone, and join them to the rest inside the loss. In Equinox, that is "
    "`eqx.partition(model, eqx.is_inexact_array)` and `eqx.combine`."
)


def check_are_arrays(params: Any, state: Any, args: tuple[Any, ...]) -> None:
    for field, tree in {"params": params, "state": state, "args": args}.items():
        if all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(tree)):
            continue
        for path, leaf in jax.tree.leaves_with_path(tree):
            name, where = _NAMES[field], jax.tree_util.keystr(path) or "the root"
            if isinstance(leaf, str) or not (hasattr(leaf, "dtype") or np.isscalar(leaf)):
                raise TypeError(
                    f"{name} has a {type(leaf).__name__} at {where}, and a compiled pass takes "
                    f"only arrays. {_BIND if field == 'args' else _PARTITION}"
                )
            if isinstance(leaf, np.ndarray | np.generic):
                conversion.check_integers(np.asarray(leaf), f"{where} of {name.lower()}")


def check_not_static(args: tuple[Any, ...], error: Exception) -> None:
    """A flag or a size among the arguments is the likely cause, if the loss needed a value."""
    if isinstance(error, UNTRACEABLE) or "concrete values" in str(error):
        for path, leaf in jax.tree.leaves_with_path(args):
            if not np.ndim(leaf) and (jax.typeof(leaf).weak_type or leaf.dtype == bool):
                raise TypeError(
                    f"`loss_fn` needs the value of a traced argument, as in a Python `if`. `args` "
                    f"has a {leaf.dtype} at {jax.tree_util.keystr(path)}, which a pass traces. "
                    + _BIND
                ) from error


def check_state_settles(apply: Callable[..., Any], inputs: "Inputs", batch: Batch) -> None:
    """The first call may change the state's form. If all did, each would be compiled anew."""
    advance = lambda state: apply(inputs._replace(state=state), batch)[1][0]
    first = jax.eval_shape(advance, inputs.state)
    if stacks.form(first) == stacks.form(inputs.state):
        return
    remedy = (
        "Return a state like the one that it took, with no parameters in it. Return everything "
        "else as metrics, with `has_aux=True` and `(loss, (state, metrics))`. In NNX, take sown "
        "values out of the model first, with `nnx.pop(model, nnx.Intermediate)`."
    )
    try:
        second = jax.eval_shape(lambda state: advance(advance(state)), inputs.state)
    except Exception as error:
        raise TypeError(
            f"`loss_fn` fails on the model's state that it has itself returned. {remedy}"
        ) from error
    if stacks.form(second) != stacks.form(first):
        where = _first_difference(first, second)
        raise TypeError(
            f"`loss_fn` changes the form of the model's state in every call{where}. {remedy}"
        )


def check_keys_advance(apply: Callable[..., Any], inputs: "Inputs", batch: Batch) -> None:
    if all(map(precision.is_inexact, jax.tree.leaves(inputs._replace(key=None)))):
        return  # Keys, seeds and counts are not floats.
    program, (_, (new_state, _)) = jax.make_jaxpr(apply, return_shape=True)(inputs, batch)
    jaxpr, paths = program.jaxpr, [path for path, _ in jax.tree.leaves_with_path(inputs)]
    unchanged = draws.passed_through(jaxpr)[1 : 1 + len(jax.tree.leaves(new_state))]
    varying = set(range(len(paths), len(jaxpr.invars)))  # The batch, and its position.
    for number, path in enumerate(paths):
        if path[0].name == "state" and number not in unchanged:
            varying.add(number)
    fixed = [min(x) for x in draws.key_sources(jaxpr) if x and not x & varying]
    if fixed:
        field, path = paths[fixed[0]][0], paths[fixed[0]][1:]
        raise ValueError(
            f"{_NAMES[field.name]} has a random key or seed at "
            f"{jax.tree_util.keystr(path) or 'the root'} that never advances, so every batch would "
            "get the same draws, such as one dropout mask. Pass the key by name, as `key=`, and "
            "each batch gets its own. If the key is part of a model's state, as in NNX, set "
            "`stateful=True`, pass that state after `batches` (or to `compare`, as `model_state`), "
            "and return the new one from the loss. If all batches should share the draws, bind the "
            "key to the loss with `functools.partial`."
        )


def _first_difference(old: Any, new: Any) -> str:
    known = {path: stacks.form(leaf) for path, leaf in jax.tree.leaves_with_path(old)}
    for path, leaf in jax.tree.leaves_with_path(new):
        if known.get(path) != stacks.form(leaf):
            return f", at {jax.tree_util.keystr(path) or 'the root'}"
    return ""
