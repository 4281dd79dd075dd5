"""Refuses a chain in which one of this library's transformations would silently go wrong.

Optax tells a transformation nothing about what surrounds it. The state of the whole optimizer does
show that, so the functions that are given this state check it. A link here is one transformation in
a chain, and a wrapper is one of Optax's transformations that takes another, or delays its steps.
The rules here name what is wrong. For a window, `window_placement.py` names what is right.
"""

import enum
from collections.abc import Iterator
from types import UnionType
from typing import Any, NamedTuple

import jax
import optax

from svrg_optax._beyond.mars import ExactMARSState, MARSState
from svrg_optax._beyond.penalties import PenaltyState
from svrg_optax._beyond.window.transformation import WindowedSVRGState
from svrg_optax._chain import holders, nodes, states, window_placement
from svrg_optax._chain.states import NAMES, SAGAState, SVRGState

# Optax's wrappers, by the names of their states. Not every release has all of them.
_WRAPPERS = {
    "MultiStepsState": "MultiSteps",
    "ApplyEvery": "apply_every",
    "MaskedState": "masked",
    "PartitionState": "partition",
    "ApplyIfFiniteState": "apply_if_finite",
    "ConditionallyMaskState": "conditionally_mask",
    "ConditionallyTransformState": "conditionally_transform",
    "LookaheadState": "lookahead",
    "MechanicState": "contrib.mechanize",
    "ScheduleFreeState": "contrib.schedule_free",
    "SAMState": "contrib.sam",
    "GaLoreState": "contrib.galore",
}


_OPAQUE_SAM = "contrib.sam(opaque_mode=True)"  # It takes one step for each call.


class _Place(enum.Enum):
    BEFORE = "before"
    INSIDE = "inside"
    AFTER = "after"


class _Rule(NamedTuple):
    """These links are wrong in this place, relative to any of these wrappers."""

    links: type | UnionType  # Their states.
    place: _Place
    wrappers: tuple[str, ...]
    reason: str
    remedy: str


_PUT_BEFORE = "Chain it before the wrapper: `optax.chain({link}, optax.{wrapper}(...))`."
_PUT_INSIDE = "Put it inside, in one chain with the optimizer."
_ACCUMULATE = (
    "Accumulate inside the function that gives the gradient, or use `mars` inside `MultiSteps`."
)
_PENALISE = "Add a smooth penalty to the loss, or leave the wrapper out."
_RULES = (
    _Rule(
        SVRGState | SAGAState,
        _Place.INSIDE,
        ("MultiSteps",),
        "it would get the mean gradient of several micro-batches, with the last one's keywords",
        _PUT_BEFORE,
    ),
    _Rule(
        ExactMARSState,
        _Place.INSIDE,
        ("MultiSteps",),
        "it would subtract one micro-batch's gradient from the mean of several",
        _ACCUMULATE,
    ),
    _Rule(
        MARSState | ExactMARSState,
        _Place.BEFORE,
        ("MultiSteps", "apply_every"),
        "it would clip each micro-batch, and take differences between micro-batches",
        _ACCUMULATE,
    ),
    _Rule(
        MARSState,
        _Place.AFTER,
        ("apply_every",),
        "it would take differences from the zeros between the steps",
        _ACCUMULATE,
    ),
    _Rule(
        SVRGState | ExactMARSState,
        _Place.INSIDE,
        ("masked", "partition"),
        "the wrapper does not mask the gradient that `snapshot_grad_fn` gives",
        _PUT_BEFORE,
    ),
    _Rule(
        SVRGState | SAGAState,
        _Place.INSIDE,
        ("contrib.mechanize",),
        "Mechanic would tune its learning rate on the uncorrected gradient",
        _PUT_BEFORE,
    ),
    _Rule(
        SVRGState | SAGAState | ExactMARSState,
        _Place.INSIDE,
        ("lookahead", "contrib.sam", _OPAQUE_SAM),
        "the wrapper passes on no keywords, and may reset the state or skip its steps",
        "Call its `update` alone, and hand the result on as the gradients.",
    ),
    _Rule(
        MARSState | ExactMARSState,
        _Place.BEFORE,
        ("contrib.sam", _OPAQUE_SAM),
        "it would correct the gradients of SAM's inner steps, which only look for a worse point "
        "nearby",
        "Put `mars` inside, in one chain with the main optimizer.",
    ),
    _Rule(
        SVRGState | SAGAState,
        _Place.BEFORE,
        (_OPAQUE_SAM,),
        "the step would be made from the uncorrected result of SAM's `grad_fn`",
        "Compute SAM's gradient yourself, and pass it to a chain without the wrapper.",
    ),
    _Rule(
        SVRGState | SAGAState | MARSState | ExactMARSState,
        _Place.INSIDE,
        ("contrib.galore",),
        "the gradients there are in a basis that changes",
        _PUT_BEFORE,
    ),
    _Rule(
        PenaltyState,
        _Place.AFTER,
        ("MultiSteps", "conditionally_mask", "lookahead", "contrib.sam"),
        "it would also shrink the parameters where the wrapper takes no step",
        _PUT_INSIDE,
    ),
    _Rule(
        PenaltyState,
        _Place.AFTER,
        ("apply_every",),
        "it would also shrink the parameters between the steps",
        "Use `optax.MultiSteps`, with the optimizer and the penalty inside.",
    ),
    _Rule(
        PenaltyState,
        _Place.INSIDE,
        ("contrib.mechanize", "contrib.schedule_free", "contrib.galore"),
        "the wrapper does not add these updates to the parameters as they are",
        _PENALISE,
    ),
    _Rule(
        PenaltyState,
        _Place.AFTER,
        ("contrib.mechanize", "contrib.schedule_free"),
        "the wrapper computes the parameters from its own state, so the penalty would have no "
        "effect",
        _PENALISE,
    ),
)


class Misplaced(NamedTuple):
    link: Any  # Its state.
    wrapper: str | None
    message: str


def check_chain(opt_state: optax.OptState) -> None:
    """Raises a `ValueError` if a transformation of this library is where it would be wrong.

    :func:`take_snapshot`, :func:`window_status` and :func:`table_status` make this check
    themselves. Call it once on the result of `init` if you use none of them, as with :func:`mars`
    or a penalty alone. It reads only the state's structure, so the state may be abstract.

    Pass the optimizer's state alone. Every plain tuple in it counts as a chain, so a transformation
    of your own is noticed, whatever its state looks like.

    Anything outside :func:`windowed_svrg` is called twice for each batch. So the check refuses
    every transformation after a window, and any before or around it that is not known to be
    harmless.

    Examples:
        >>> import jax.numpy as jnp, optax, svrg_optax as svrg
        >>> tx = optax.MultiSteps(optax.chain(svrg.mars(), optax.adamw(1e-3)), 4)
        >>> svrg.check_chain(tx.init(jnp.zeros((8, 8))))
    """
    for problem in _misplaced_in(opt_state):
        raise ValueError(problem.message)


def check_holder(tree: Any) -> None:
    """`check_chain`, for an optimizer's state or for a trainer's tree that holds one."""
    for problem in misplaced(tree):
        raise ValueError(problem.message)


def misplaced(tree: Any) -> Iterator[Misplaced]:
    for opt_state in holders.optimizer_states(tree):
        yield from _misplaced_in(opt_state)


def _misplaced_in(opt_state: optax.OptState) -> Iterator[Misplaced]:
    for window, message in window_placement.problems(opt_state):
        yield Misplaced(window, None, message)
    yield from _misplaced_links(opt_state)


def _misplaced_links(node: Any) -> Iterator[Misplaced]:
    if isinstance(node, WindowedSVRGState):
        yield from _not_first(states.links(node.inner_state))
        yield from _misplaced_links(node.inner_state)
    if states.is_link(node) or not (links := states.links(node)):
        return
    yield from _broken_rules(links, _Place.INSIDE, [node])
    children = nodes.children(node)
    if nodes.is_chain(node):
        for index, child in enumerate(children):
            if links := states.links(child):
                yield from _broken_rules(links, _Place.AFTER, _states(children[:index]))
                yield from _broken_rules(links, _Place.BEFORE, _states(children[index + 1 :]))
                yield from _not_first(links if index else [])
    for child in children:
        yield from _misplaced_links(child)


def _broken_rules(links: list[Any], place: _Place, others: list[Any]) -> Iterator[Misplaced]:
    for wrapper in filter(None, map(_wrapper, others)):
        for rule in _RULES:
            if rule.place == place and wrapper in rule.wrappers:
                for link in (link for link in links if isinstance(link, rule.links)):
                    name = NAMES[type(link)]
                    message = (
                        f"`opt_state` has `{name}` {place.value} `optax.{wrapper}`, which is "
                        f"wrong: {rule.reason}. {rule.remedy.format(link=name, wrapper=wrapper)}"
                    )
                    yield Misplaced(link, wrapper, message)


def _not_first(links: list[Any]) -> Iterator[Misplaced]:
    for link in links:
        if isinstance(link, SVRGState | SAGAState | ExactMARSState):
            message = (
                f"`opt_state` has `{NAMES[type(link)]}` after another transformation. Its "
                "correction is valid only on raw gradients: move it to the front of the chain, "
                "before clipping and scaling. If what stands before it is no part of the "
                "optimizer, pass the optimizer's state alone."
            )
            yield Misplaced(link, None, message)


def _wrapper(node: Any) -> str | None:
    name = _WRAPPERS.get(type(node).__name__) if nodes.is_from_optax(node) else None
    return _OPAQUE_SAM if name == "contrib.sam" and node.cache is None else name


def _states(node: Any) -> list[Any]:
    """The states of all wrappers in `node`, at any depth."""
    outermost = filter(_wrapper, jax.tree.leaves(node, is_leaf=lambda x: bool(_wrapper(x))))
    return [state for outer in outermost for state in (outer, *_states(nodes.children(outer)))]
