"""Refuses all that stands beside or around a window, unless it is known to be harmless.

Whatever is outside a window is called twice for each batch. It is harmless if it counts no calls,
remembers no gradients, and leaves the zeros of a recording call as they are. These are known to be:

- Before the window, a link with no state, which treats both visits to a batch alike.
- Around it, the wrappers in `_is_harmless_wrapper`.
- After it, nothing: weight decay has the same empty state as `scale`, and moves the parameters.
"""

from collections.abc import Iterator
from typing import Any

import jax
import optax

from svrg_optax._beyond.window import transformation as windowed
from svrg_optax._beyond.window.transformation import WindowedSVRGState
from svrg_optax._chain import nodes

_REFUSAL = (
    "`opt_state` has `windowed_svrg` {place} {other}, which is not known to be harmless there: it "
    "is also called while a window is recorded. Put the whole optimizer inside, with its wrappers, "
    "schedules and weight decay: `windowed_svrg(optax.chain(...), ...)`. If that is no part of the "
    "optimizer, pass the optimizer's state alone."
)


def problems(node: Any) -> Iterator[tuple[WindowedSVRGState, str]]:
    """Yields each window in `node` that is misplaced, with the error's message."""
    if _is_window(node) and windowed.holds_opaque_sam(node.inner_state):
        yield node, windowed.OPAQUE_SAM_INSIDE
    children = nodes.children(node)
    for index, child in enumerate(children):
        if windows := list(filter(_is_window, jax.tree.leaves(child, is_leaf=_is_window))):
            for place, other in _unknown_neighbours(node, children, index):
                yield windows[0], _REFUSAL.format(place=place, other=_described(other))
            yield from problems(child)


def _unknown_neighbours(node: Any, children: list[Any], index: int) -> Iterator[tuple[str, Any]]:
    """What in `node` is not known to be harmless to the window in `children[index]`."""
    before, after = children[:index], children[index + 1 :]
    if nodes.is_chain(node):
        yield from (("in one chain after", x) for x in before if not _is_stateless(x))
        yield from (("in one chain before", x) for x in after)
    elif _is_wrapper(node) and not _is_harmless_wrapper(node):
        yield "inside", node


def _is_harmless_wrapper(state: Any) -> bool:
    """`flatten` and `with_extra_args_support` are harmless too, and have no state of their own."""
    if isinstance(state, optax.InjectStatefulHyperparamsState):
        return not state.hyperparams_states  # It has one for each schedule.
    return isinstance(state, optax.MultiStepsState | optax.contrib.SplitRealAndImaginaryState)


def _is_stateless(state: Any) -> bool:
    """`zero_nans` only reports in its state, and never reads it."""
    is_report = lambda node: isinstance(node, optax.ZeroNansState)
    return all(map(is_report, jax.tree.leaves(state, is_leaf=is_report)))


def _is_wrapper(node: Any) -> bool:
    """Whether this holder of a window is the state of a transformation, Optax's or another's."""
    is_named = hasattr(node, "_fields") and nodes.is_optax_state(node)
    return nodes.is_from_optax(node) or (is_named and not nodes.is_a_trainer_s_record(node))


def _described(state: Any) -> str:
    if nodes.is_chain(state) and state:  # A chain goes by its first link.
        return _described(nodes.children(state)[0])
    if isinstance(state, optax.InjectStatefulHyperparamsState) and state.hyperparams_states:
        return "`optax.inject_hyperparams` with a schedule"
    if isinstance(state, optax.EmptyState):
        return "a transformation with no state, such as weight decay"
    return f"the transformation of a `{type(state).__name__}`"


def _is_window(node: Any) -> bool:
    return isinstance(node, WindowedSVRGState)
