"""Lets parts of a state live in the host's memory, as `pinned_host` puts them."""

import functools
from collections.abc import Callable
from typing import Any

import jax

_SPACE = jax.memory.Space


def is_on_host(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jax.typeof(leaf).memory_space == _SPACE.Host


def fetched(tree: Any) -> Any:
    return jax.tree.map(lambda x: jax.device_put(x, _SPACE.Device) if is_on_host(x) else x, tree)


def beside(value: Any, like: Any) -> Any:
    """Moves `value` to the host if `like` is there."""
    return jax.device_put(value, _SPACE.Host) if is_on_host(like) else value


def on_the_device(function: Callable[[Any], tuple[Any, Any]], state: Any) -> tuple[Any, Any]:
    """Calls `function(state)`, which gives a result and the new state, wherever the state is.

    Each leaf is fetched, and put back if it changed. A table stays, since its rows travel singly.
    """
    if not hasattr(state, "_fields") or not any(map(is_on_host, jax.tree.leaves(state))):
        return function(state)
    stored = {name: getattr(state, name) for name in state._fields if name != "table"}
    given = fetched(stored)
    result, new = function(state._replace(**given))

    leaves, structure = jax.tree.flatten({name: getattr(new, name) for name in stored})
    back = lambda new, given, old: old if new is given else beside(new, old)
    leaves = list(map(back, leaves, jax.tree.leaves(given), jax.tree.leaves(stored)))
    return result, new._replace(**jax.tree.unflatten(structure, leaves))


def wherever_the_state_is(update: Callable[..., Any]) -> Callable[..., Any]:
    """Decorates a transformation's `update` with :func:`on_the_device`."""

    @functools.wraps(update)
    def decorated(updates: Any, state: Any, params: Any = None, **keywords: Any) -> Any:
        return on_the_device(lambda state: update(updates, state, params, **keywords), state)

    return decorated
