"""Finds the SVRG state in an optimizer state, and refuses placements that would be wrong."""

from collections import OrderedDict
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import optax

from svrg_optax import _correction
from svrg_optax._adaptive_saga import AdaptiveSAGAState
from svrg_optax._adaptive_svrg import AdaptiveSVRGState
from svrg_optax._alpha_saga import AlphaSAGAState
from svrg_optax._alpha_svrg import AlphaSVRGState

SVRGState = AlphaSVRGState | AdaptiveSVRGState
SAGAState = AlphaSAGAState | AdaptiveSAGAState
State = SVRGState | SAGAState

_MASKS = "it does not mask the snapshot's gradient"
_WRAPPERS = {
    optax.MultiStepsState: ("MultiSteps", "it keeps only the last micro-batch's keywords"),
    optax.PartitionState: ("partition", _MASKS),
    optax.MaskedState: ("masked", _MASKS),
}


def is_state(node: Any) -> bool:
    return isinstance(node, State)


def find(opt_state: optax.OptState) -> State:
    """Returns the one SVRG or SAGA state in `opt_state`."""
    states = list(_search(opt_state))
    if not states:
        for path, node in jax.tree.leaves_with_path(opt_state, _is_bare_state):
            if _is_bare_state(node):
                raise ValueError(
                    f"`opt_state` holds SVRG's fields as a {type(node).__name__}, at "
                    f"{jax.tree_util.keystr(path) or 'the root'}. {_correction.RESTORE}"
                )
        raise ValueError(
            "`opt_state` holds no SVRG state. Put one of SVRG's or SAGA's transformations first "
            "in the chain, and pass the state from its `init`. For an `nnx.Optimizer`, use "
            "`svrg_optax.nnx.take_snapshot`, and give the readers `optimizer.opt_state`."
        )
    if len(states) > 1:
        raise ValueError(
            f"`opt_state` holds {len(states)} SVRG states. Use one SVRG transformation in an "
            "optimizer, and pass one optimizer's state at a time."
        )
    return states[0]


def find_svrg(opt_state: optax.OptState) -> SVRGState:
    if not isinstance(state := find(opt_state), SVRGState):
        raise ValueError(
            "`opt_state` holds SAGA's table, and SAGA has no snapshot. Drop this call."
        )
    return state


def find_saga(opt_state: optax.OptState) -> SAGAState:
    if not isinstance(state := find(opt_state), SAGAState):
        raise ValueError("`opt_state` holds SVRG's snapshot, and no table. Use `snapshot_status`.")
    return state


def refuse_mechanize(opt_state: optax.OptState) -> None:
    """Apart from :func:`find`, so that such a state can still be read."""
    is_mechanic = lambda node: isinstance(node, optax.contrib.MechanicState)
    for path, node in jax.tree.leaves_with_path(opt_state, is_mechanic):
        if is_mechanic(node) and _holds_state(node):
            raise ValueError(
                f"`opt_state` has SVRG inside `optax.contrib.mechanize`, at "
                f"{jax.tree_util.keystr(path) or 'the root'}, which would tune its rate on the "
                "uncorrected gradient. Chain SVRG before it: "
                "`optax.chain(svrg, optax.contrib.mechanize(...))`."
            )


def _is_bare_state(node: Any) -> bool:
    kinds = (AlphaSVRGState, AlphaSAGAState)
    return isinstance(node, Mapping) and any(set(kind._fields) <= set(node) for kind in kinds)


def _holds_state(node: Any) -> bool:
    return any(map(is_state, jax.tree.leaves(node, is_leaf=is_state)))


def _search(node: Any) -> Iterator[State]:
    if is_state(node):
        yield node
        return
    if not _holds_state(node):
        return
    for wrapper, (name, reason) in _WRAPPERS.items():
        if isinstance(node, wrapper):
            raise ValueError(
                f"`opt_state` has SVRG inside `optax.{name}`, which gives wrong gradients: "
                f"{reason}. Chain SVRG before it: `optax.chain(svrg, optax.{name}(...))`."
            )
    children = jax.tree.leaves(node, is_leaf=lambda child: child is not node)
    found = [list(_search(child)) for child in children]
    # These are the states of `chain` and `named_chain`, in the order of application.
    if type(node) in (tuple, OrderedDict) and not found[0] and _is_optax_state(children[0]):
        raise ValueError(
            "`opt_state` has SVRG after another transformation. The correction is valid only on "
            "raw gradients: move SVRG to the front of the chain, before clipping and scaling."
        )
    for states in found:
        yield from states


def _is_optax_state(node: Any) -> bool:
    """Tells a link of a chain from, say, the parameters in a `(params, opt_state)` pair."""
    if type(node) in (tuple, OrderedDict):
        links = node.values() if isinstance(node, dict) else node
        return not links or any(map(_is_optax_state, links))
    by_convention = isinstance(node, tuple) and type(node).__name__.endswith("State")
    return by_convention or type(node).__module__.partition(".")[0] == "optax"
