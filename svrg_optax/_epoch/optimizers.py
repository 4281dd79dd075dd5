"""What an epoch must do for an optimizer, which its state shows, and the ones that it refuses."""

import functools
from typing import Any, NamedTuple

import jax
import optax

from svrg_optax._beyond.mars import ExactMARSState
from svrg_optax._beyond.window.transformation import WindowedSVRGState
from svrg_optax._chain import nodes, placement, states

_SEARCH = (
    "a line search, which evaluates the loss at points of its own. Use a learning rate or a "
    "schedule, as in `optax.lbfgs(rate, linesearch=None)`, or `svrg.minimize` for a convex problem."
)
_OWN_LOOP = "Write the step yourself: see the guide 'A loop of your own'."
# Optax's transformations that need more of a step than gradients and a loss, by their states.
_REFUSED = {
    "ScaleByBacktrackingLinesearchState": f"`optax.scale_by_backtracking_linesearch`, {_SEARCH}",
    "ScaleByZoomLinesearchState": f"`optax.scale_by_zoom_linesearch`, {_SEARCH}",
    "LookaheadState": f"`optax.lookahead`, which keeps two sets of parameters. {_OWN_LOOP}",
    "HutchinsonState": f"`optax.contrib.sophia`, which differentiates the loss again. {_OWN_LOOP}",
    "DifferentiallyPrivateAggregateState": (
        f"`optax.contrib.dpsgd`, which needs a gradient for each example. {_OWN_LOOP}"
    ),
}


class Needs(NamedTuple):
    snapshot: bool  # It holds SVRG.
    grad_fn: bool  # It holds `exact_mars`, which takes a second gradient at parameters of its own.
    keywords: bool  # Whether it takes any. SAM rejects those that it does not know.


def needs(opt_state: optax.OptState) -> Needs:
    """Raises if an epoch cannot run this optimizer, or would run it wrongly."""
    return _needs(jax.tree.structure(opt_state))


@functools.lru_cache(maxsize=16)
def _needs(structure: Any) -> Needs:
    opt_state = jax.tree.unflatten(structure, structure.num_leaves * [0.0])
    if states.holds(opt_state, WindowedSVRGState):
        raise ValueError(
            "`train_epoch` takes its own snapshots, so it cannot run `windowed_svrg`. Use "
            "`optax.chain(alpha_svrg(alpha), inner)`, and call it on a stack of the next `window` "
            "batches: that is the same method, with one step for each batch."
        )
    snapshot, grad_fn = (states.holds(opt_state, x) for x in (states.SVRGState, ExactMARSState))
    for node in filter(nodes.is_from_optax, nodes.descendants(opt_state)):
        if refused := _REFUSED.get(type(node).__name__):
            raise ValueError(f"`train_epoch` cannot run {refused}")
        if isinstance(node, optax.contrib.SAMState) and (node.cache is None or snapshot or grad_fn):
            raise ValueError(
                "`train_epoch` cannot run `optax.contrib.sam` with `opaque_mode=True`, or with a "
                f"transformation that needs a second gradient. {_OWN_LOOP}"
            )
    placement.check_chain(opt_state)
    return Needs(snapshot, grad_fn, keywords=not states.holds(opt_state, optax.contrib.SAMState))
