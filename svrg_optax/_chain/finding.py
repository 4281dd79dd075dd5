"""Finds the state of SVRG or SAGA, at any depth of an optimizer's state."""

from collections.abc import Mapping
from typing import Any

import jax
import optax

from svrg_optax._base import state_fields
from svrg_optax._beyond.saga.alpha import AlphaSAGAState
from svrg_optax._beyond.window.transformation import WindowedSVRGState
from svrg_optax._chain import placement
from svrg_optax._chain.states import NAMES, SAGAState, SVRGState
from svrg_optax._svrg.alpha import AlphaSVRGState

State = SVRGState | SAGAState | WindowedSVRGState


def is_state(node: Any) -> bool:
    return isinstance(node, State)


def find(opt_state: optax.OptState) -> State:
    """Returns the one SVRG or SAGA state in `opt_state`."""
    first, *others = states = _find_all(opt_state)
    if others:
        kind = "SAGA" if isinstance(first, SAGAState) else "SVRG"
        raise ValueError(
            f"`opt_state` holds {len(states)} {kind} states, of {_names(states)}, and this reads "
            "one. Pass one optimizer's state at a time, or one part of a partition's."
        )
    return first


def find_svrg(opt_state: optax.OptState) -> SVRGState:
    if isinstance(state := find(opt_state), WindowedSVRGState):
        raise ValueError(
            "`opt_state` holds the window of `windowed_svrg`, which takes its own snapshots and "
            "keeps only their gradients. Drop this call, or use `window_status`."
        )
    if not isinstance(state, SVRGState):
        raise ValueError(
            f"`opt_state` holds the gradient table of {_names([state])}, and SAGA has no "
            "snapshot. Drop this call."
        )
    return state


def find_window(opt_state: optax.OptState) -> WindowedSVRGState:
    if not isinstance(state := find(opt_state), WindowedSVRGState):
        reader = "table_status" if isinstance(state, SAGAState) else "snapshot_status"
        raise ValueError(
            f"`opt_state` is that of {_names([state])}, with no window. Use `{reader}`."
        )
    return state


def find_tables(opt_state: optax.OptState) -> list[SAGAState]:
    """Each part of a partition may have a table of its own."""
    states = _find_all(opt_state)
    if not (tables := [state for state in states if isinstance(state, SAGAState)]):
        reader = "snapshot_status" if isinstance(states[0], SVRGState) else "window_status"
        raise ValueError(
            f"`opt_state` holds the snapshot of {_names(states)}, and no table of SAGA. "
            f"Use `{reader}`."
        )
    return tables


def _find_all(opt_state: optax.OptState) -> list[State]:
    states = list(filter(is_state, jax.tree.leaves(opt_state, is_leaf=is_state)))
    if not states:
        _explain_absence(opt_state)
    for problem in placement.misplaced(opt_state):
        # A state that was stored inside `mechanize` can be read, so that it can be moved out.
        if is_state(problem.link) and problem.wrapper != "contrib.mechanize":
            raise ValueError(problem.message)
    return states


def _explain_absence(opt_state: optax.OptState) -> None:
    for path, node in jax.tree.leaves_with_path(opt_state, _is_bare_state):
        if _is_bare_state(node):
            kind = "SAGA" if "filled" in node else "SVRG"
            raise ValueError(
                f"`opt_state` holds {kind}'s fields as a {type(node).__name__}, at "
                f"{jax.tree_util.keystr(path) or 'the root'}. {state_fields.RESTORE}"
            )
    placement.check_holder(opt_state)
    raise ValueError(
        "`opt_state` holds no SVRG state, and no table of SAGA. Put one of their transformations "
        "first in the chain, and pass the state from its `init`. For an `nnx.Optimizer`, use "
        "`svrg_optax.nnx.take_snapshot`, and pass `optimizer.opt_state` to the functions that "
        "read a state."
    )


def _is_bare_state(node: Any) -> bool:
    kinds = (AlphaSVRGState, AlphaSAGAState, WindowedSVRGState)
    return isinstance(node, Mapping) and any(set(kind._fields) <= set(node) for kind in kinds)


def _names(states: list[State]) -> str:
    return " and ".join(sorted({f"`{NAMES[type(state)]}`" for state in states}))
