"""What a penalty or constraint is made of, and how it finds its leaves."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

Mask = Any  # None, a tree of bools that is a prefix of the parameters, or a function to one.


class PenaltyState(optax.ScaleByScheduleState):
    """State of `prox.transform` with a penalty. Its field, `count`, is a stored format.

    A constraint has the plain `ScaleByScheduleState`, since projecting too often does no harm.
    """

    __slots__ = ()


class Term(NamedTuple):
    """Its functions see the parameters with None in place of each leaf that is not chosen."""

    apply: Callable[[Any, Any, Any], Any]  # (params, steps, settings). `steps` is like `params`.
    penalty: Callable[[Any, Any], Any] | None  # (params, settings). None for a constraint.
    pool: Callable[[Any], Any] | None  # Equalises the steps of what `apply` couples, if anything.
    settings: Any  # A tree of numbers. They may be traced, so a new value needs no compilation.
    mask: Mask
    confines: bool = False  # Whether the penalty may be infinite somewhere.
    per_leaf: bool = False  # Whether each of `settings` is spread over the chosen leaves.


class Elementwise(NamedTuple):
    """`l1 * abs(w) + l2 / 2 * w**2` for `lower <= w <= upper`. Each is a tree like `params`."""

    l1: Any
    l2: Any
    lower: Any
    upper: Any


@dataclasses.dataclass(frozen=True, eq=False)
class Prox:
    """A penalty or constraint, as made by the functions of :mod:`svrg_optax.prox`."""

    _terms: tuple[Term, ...]

    def __call__(self, params: optax.Params, step: Any) -> optax.Params:
        """Returns the `p` that minimises `penalty(p) + |p - params|^2 / (2 * step)`."""
        if np.ndim(step) or not jax.tree_util.all_leaves([step]):
            raise ValueError(f"`step` must be one number, got {step!r}.")
        full = lambda p: jnp.full(np.shape(p), step, jnp.result_type(p))
        return apply(self, params, jax.tree.map(full, params))

    def penalty(self, params: optax.Params) -> jax.Array:
        """Returns what this adds to the loss. A constraint adds 0, whether or not it holds."""
        values = [
            term.penalty(choose(params), settings)
            for term, choose, settings in _bound(self, params)
            if term.penalty is not None
        ]
        return jnp.asarray(sum(values, 0.0))


# What the public functions take: a `Prox`, or one of `optax.projections`.
ProxLike = Prox | Callable[..., Any]


def apply(prox: Prox, params: Any, steps: Any, *, confining_only: bool = False) -> Any:
    """The proximal step with a step for each element. `steps` must have been pooled."""
    for term, choose, settings in _bound(prox, params):
        if term.confines or not confining_only:
            params = _merge(params, choose, term.apply(choose(params), choose(steps), settings))
    return params


def pool(prox: Prox, steps: Any) -> Any:
    """Lowers each step to the smallest among the elements that `prox` couples to it."""
    for term, choose, _ in _bound(prox, steps):
        if term.pool is not None:
            steps = _merge(steps, choose, term.pool(choose(steps)))
    return steps


def elementwise(prox: Prox, params: Any) -> Elementwise | None:
    """What `prox` does to each element, or None if it couples any."""
    if any(term.pool for term in prox._terms):
        return None
    full = lambda value: jax.tree.map(lambda p: np.full_like(p, value), params)
    l1, l2, lower, upper = full(0), full(0), full(-np.inf), full(np.inf)
    for term, choose, settings in _bound(prox, params):
        if term.penalty is None:  # The bounds are where the infinities are projected to.
            project = lambda ends: term.apply(choose(ends), None, settings)  # noqa: B023
            lower, upper = (_merge(ends, choose, project(ends)) for ends in (lower, upper))
        else:  # An elastic net.
            strength, ratio = settings["strength"], settings["l1_ratio"]
            l1 = _merge(l1, choose, jax.tree.map(lambda s, r: s * r, strength, ratio))
            l2 = _merge(l2, choose, jax.tree.map(lambda s, r: s * (1 - r), strength, ratio))
    return Elementwise(l1, l2, lower, upper)


def settings(prox: Prox) -> list[Any]:
    return [term.settings for term in prox._terms]


def with_settings(prox: Prox, values: list[Any]) -> Prox:
    pairs = zip(prox._terms, values, strict=True)
    return Prox(tuple(term._replace(settings=value) for term, value in pairs))


def resolve_masks(prox: Prox, params: Any) -> Prox:
    """Calls each mask that is a function, once, on the real parameters."""
    return Prox(tuple(term._replace(mask=_flags(term.mask, params)) for term in prox._terms))


def _bound(prox: Prox, params: Any) -> Iterator[tuple[Term, Callable[[Any], Any], Any]]:
    """Yields each term, a function that picks its leaves from a tree, and its settings."""
    # An element's penalty and then its bounds give the exact step of both. No other pair does.
    terms = sorted(prox._terms, key=lambda term: term.penalty is None)
    masks = [_flags(term.mask, params) for term in terms]
    for (path, _), *flags in zip(
        jax.tree.leaves_with_path(params), *map(jax.tree.leaves, masks), strict=True
    ):
        sharing = [term for term, flag in zip(terms, flags, strict=True) if flag]
        kinds = [term.penalty is None for term in sharing]
        if len(sharing) > 1 and (kinds != [False, True] or any(term.pool for term in sharing)):
            raise ValueError(
                f"Several parts of `prox` choose {_name(path)}, and applying one after another "
                "would solve a different problem. Give each its own leaves with `mask`. Only `l1` "
                "or `elastic_net` may share a leaf, with one of `nonnegative` and `box`."
            )
    for term, mask in zip(terms, masks, strict=True):
        values = term.settings
        if term.per_leaf:
            values = {name: _per_leaf(name, x, params, mask) for name, x in values.items()}
        yield term, functools.partial(_choose, mask), values


def _choose(mask: Any, tree: Any) -> Any:
    return jax.tree.map(lambda leaf, chosen: leaf if chosen else None, tree, mask)


def _flags(mask: Mask, params: Any) -> Any:
    if callable(mask) and jax.tree_util.all_leaves([mask]):
        mask = mask(params)
    flags = _broadcast("mask", True if mask is None else mask, params)
    if not all(isinstance(flag, bool | np.bool_) for flag in jax.tree.leaves(flags)):
        raise TypeError(
            "`mask` must hold True or False for each leaf. To treat a leaf's elements "
            "differently, give an array of strengths or bounds."
        )
    if not any(jax.tree.leaves(flags)):
        raise ValueError("`mask` chooses no leaf of the parameters. Set True for those it is on.")
    return flags


def _broadcast(name: str, prefix: Any, params: Any) -> Any:
    try:
        return jax.tree.broadcast(prefix, params)
    except ValueError as error:
        raise ValueError(
            f"`{name}` has the structure {jax.tree.structure(prefix)}, which is no prefix of the "
            f"parameters' {jax.tree.structure(params)}. Pass one value, or one for each leaf."
        ) from error


def _per_leaf(name: str, value: Any, params: Any, mask: Any) -> Any:
    def fit(path: Any, param: Any, value: Any, chosen: bool) -> jax.Array | None:
        if not chosen:
            return None
        sizes = zip(np.shape(value), np.shape(param), strict=False)
        if np.ndim(value) not in (0, np.ndim(param)) or any(a not in (1, b) for a, b in sizes):
            raise ValueError(
                f"`{name}` has shape {np.shape(value)} for {_name(path)} of shape "
                f"{np.shape(param)}. Pass a number, or an array with as many axes that fits it."
            )
        real = jnp.finfo(jnp.result_type(param)).dtype
        return jnp.broadcast_to(jnp.asarray(value, real), np.shape(param))

    return jax.tree.map_with_path(fit, params, _broadcast(name, value, params), mask)


def _merge(tree: Any, choose: Callable[[Any], Any], new: Any) -> Any:
    """Puts the leaves of `new` in the places that `choose` picks."""
    shapes = lambda part: (jax.tree.structure(part), list(map(np.shape, jax.tree.leaves(part))))
    if shapes(new) != shapes(choose(tree)):
        raise ValueError(
            f"The function in `prox` returned {jax.tree.map(np.shape, new)} for "
            f"{jax.tree.map(np.shape, choose(tree))}. It must keep the structure and the shapes."
        )
    leaves, structure = jax.tree.flatten(tree)
    places = jax.tree.leaves(choose(jax.tree.unflatten(structure, range(len(leaves)))))
    for place, leaf in zip(places, jax.tree.leaves(new), strict=True):
        leaves[place] = jnp.asarray(leaf, jnp.result_type(leaves[place]))
    return jax.tree.unflatten(structure, leaves)


def _name(path: Any) -> str:
    return f"the leaf {jax.tree_util.keystr(path)}" if path else "the parameters"
