"""The states of this library's transformations, by which they are found in an optimizer's."""

from types import UnionType
from typing import Any

import jax

from svrg_optax._beyond.adaptive_svrg import AdaptiveSVRGState
from svrg_optax._beyond.mars import ExactMARSState, MARSState
from svrg_optax._beyond.penalties import PenaltyState
from svrg_optax._beyond.saga.adaptive import AdaptiveSAGAState
from svrg_optax._beyond.saga.alpha import AlphaSAGAState
from svrg_optax._beyond.window.transformation import WindowedSVRGState
from svrg_optax._svrg.alpha import AlphaSVRGState

SVRGState = AlphaSVRGState | AdaptiveSVRGState
SAGAState = AlphaSAGAState | AdaptiveSAGAState

# The transformation that each state belongs to.
NAMES: dict[type, str] = {
    AlphaSVRGState: "alpha_svrg",
    AdaptiveSVRGState: "adaptive_svrg",
    WindowedSVRGState: "windowed_svrg",
    AlphaSAGAState: "alpha_saga",
    AdaptiveSAGAState: "adaptive_saga",
    MARSState: "mars",
    ExactMARSState: "exact_mars",
    PenaltyState: "prox.transform",
}


def holds(opt_state: Any, kind: type | UnionType) -> bool:
    """Whether there is a state of this kind, at any depth."""
    is_kind = lambda node: isinstance(node, kind)
    return any(map(is_kind, jax.tree.leaves(opt_state, is_leaf=is_kind)))


def is_link(node: Any) -> bool:
    return type(node) in NAMES


def links(node: Any) -> list[Any]:
    """This library's states in `node`, at any depth, also inside a window."""
    outermost = filter(is_link, jax.tree.leaves(node, is_leaf=is_link))
    return [x for link in outermost for x in (link, *links(getattr(link, "inner_state", None)))]
