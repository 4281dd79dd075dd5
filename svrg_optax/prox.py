"""Penalties and constraints, for :func:`svrg_optax.minimize` and for Optax chains.

A penalty is added to the mean loss. `mask` chooses the leaves that it is on, as in
`optax.masked`: a tree of bools that is a prefix of the parameters, or a function from the
parameters to one. The default is every leaf, an intercept too.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from svrg_optax._base import checks, conversion, precision
from svrg_optax._beyond.penalties import Mask, PenaltyState, Prox, ProxLike, Term

__all__ = [
    "Prox",
    "box",
    "combine",
    "custom",
    "elastic_net",
    "group_lasso",
    "l1",
    "nonnegative",
    "projection",
    "transform",
]

_ELEMENTWISE = (
    optax.projections.projection_box,
    optax.projections.projection_hypercube,
    optax.projections.projection_linf_ball,
    optax.projections.projection_non_negative,
)


def l1(strength: Any, *, mask: Mask = None) -> Prox:
    """The lasso penalty, `strength * sum(abs(w))`. It gives exact zeros.

    `strength` is a number, an array with a value for each element, or a tree of these.

    Examples:
        >>> import jax.numpy as jnp, svrg_optax as svrg
        >>> print(svrg.prox.l1(2.0)(jnp.array([-3.0, 0.5, 2.0]), step=0.5))
        [-2.  0.  1.]
    """
    return elastic_net(strength, 1.0, mask=mask)


def elastic_net(strength: Any, l1_ratio: Any = 0.5, *, mask: Mask = None) -> Prox:
    """`strength * sum(l1_ratio * abs(w) + (1 - l1_ratio) / 2 * w**2)`, as in scikit-learn."""
    strength, l1_ratio = _in_range("strength", strength), _in_range("l1_ratio", l1_ratio, 1)

    def shrink(w: jax.Array, step: jax.Array, strength: jax.Array, ratio: jax.Array) -> jax.Array:
        amount = step.real * strength
        size = jnp.maximum(jnp.abs(w) - amount * ratio, 0) / (1 + amount * (1 - ratio))
        return jnp.where(size == 0, 0, jnp.sign(w) * size.astype(w.dtype))

    def cost(w: jax.Array, strength: jax.Array, ratio: jax.Array) -> jax.Array:
        return strength * jnp.abs(w) * (ratio + (1 - ratio) / 2 * jnp.abs(w))

    apply = lambda p, steps, s: jax.tree.map(shrink, p, steps, s["strength"], s["l1_ratio"])
    penalty = lambda p, s: optax.tree.sum(jax.tree.map(cost, p, s["strength"], s["l1_ratio"]))
    settings = {"strength": strength, "l1_ratio": l1_ratio}
    return Prox((Term(apply, penalty, None, settings, mask, per_leaf=True),))


def group_lasso(strength: Any, groups: Any = None, *, mask: Mask = None) -> Prox:
    """`strength` times the sum of the groups' Euclidean norms. It sets whole groups to zero.

    Args:
        strength: A number, or an array with one for each group, in the order of their labels.
            Larger groups get no extra weight unless it gives them some.
        groups: A label for each index of axis 0 of the chosen leaves. By default each index is a
            group, such as one feature's row of a matrix. No group spans two leaves.
        mask: Chooses the leaves.
    """
    strength = np.asarray(strength) if isinstance(strength, list | tuple) else strength
    strength = _in_range("strength", strength)

    def per_group(reduce: Callable[..., jax.Array], leaf: jax.Array) -> tuple[jax.Array, Any]:
        """Returns a value for each group, and an index that takes them back to the elements."""
        leaf = jnp.atleast_1d(leaf)
        labels = np.arange(len(leaf)) if groups is None else np.asarray(groups)
        names, rows = np.unique(labels, return_inverse=True)
        if labels.shape != leaf.shape[:1] or np.shape(strength) not in ((), names.shape):
            raise ValueError(
                f"`group_lasso` has labels of shape {labels.shape} and strengths of shape "
                f"{np.shape(strength)} for a leaf of shape {leaf.shape}. Give a label for each "
                "index of axis 0 and a strength for each group, and `mask` the other leaves."
            )
        index = jnp.broadcast_to(rows.reshape(-1, *[1] * (leaf.ndim - 1)), leaf.shape)
        return reduce(leaf.ravel(), index.ravel(), len(names)), index

    def norms(w: jax.Array) -> tuple[jax.Array, Any]:
        squares, index = per_group(jax.ops.segment_sum, precision.real_product(w, w))
        return jnp.sqrt(squares), index

    def shrink(strength: Any, w: jax.Array, step: jax.Array) -> jax.Array:
        size, index = norms(w)
        share = precision.safe_ratio(jnp.asarray(strength, size.dtype), size)[index]
        factor = 1 - step.real * share.reshape(np.shape(w))
        return jnp.where(factor <= 0, 0, w * factor)

    def smallest(step: jax.Array) -> jax.Array:
        least, index = per_group(jax.ops.segment_min, step)
        return least[index].reshape(step.shape)

    apply = lambda p, steps, s: jax.tree.map(functools.partial(shrink, s), p, steps)
    penalty = lambda p, s: optax.tree.sum(jax.tree.map(lambda w: s * norms(w)[0], p))
    return Prox(
        (Term(apply, penalty, lambda steps: jax.tree.map(smallest, steps), strength, mask),)
    )


def nonnegative(*, mask: Mask = None) -> Prox:
    """The constraint `w >= 0`."""
    return box(0.0, np.inf, mask=mask)


def box(lower: Any = -np.inf, upper: Any = np.inf, *, mask: Mask = None) -> Prox:
    """The constraint `lower <= w <= upper`. A bound is a number, an array, or a tree of these."""
    if lower is None or upper is None:
        raise TypeError("A bound of `box` is None. Leave it out, or pass an infinity.")
    lower, upper = _read("lower", lower), _read("upper", upper)
    if not checks.is_traced((lower, upper)) and not _at_most(lower, upper):
        raise ValueError(f"`box` needs `lower <= upper`, got {lower} and {upper}.")
    apply = lambda p, _, s: jax.tree.map(jnp.clip, p, s["lower"], s["upper"])
    settings = {"lower": lower, "upper": upper}
    return Prox((Term(apply, None, None, settings, mask, confines=True, per_leaf=True),))


def projection(project: Callable[..., Any], *args: Any, mask: Mask = None, **kwargs: Any) -> Prox:
    """The constraint onto which `project(params, *args, **kwargs)` is the Euclidean projection.

    `project` is one of `optax.projections`, or your own. It gets the chosen leaves together, in the
    parameters' tree, with None for the others.

    Examples:
        >>> import jax.numpy as jnp, optax, svrg_optax as svrg
        >>> ball = svrg.prox.projection(optax.projections.projection_l2_ball, scale=2.0)
        >>> print(ball(jnp.array([0.0, -8.0]), step=1.0))
        [ 0. -2.]
    """
    _check_callable("project", project)
    # Whole numbers and the like may set shapes, so only real numbers and arrays are traced.
    leaves, structure = jax.tree.flatten((_read("args", args), _read("kwargs", kwargs)))
    traced = [x if isinstance(x, float | np.ndarray | jax.Array) else None for x in leaves]

    def apply(params: Any, _: Any, values: list[Any]) -> Any:
        given = [x if value is None else value for x, value in zip(leaves, values, strict=True)]
        args, kwargs = jax.tree.unflatten(structure, given)
        return project(params, *args, **kwargs)

    pool = None if project in _ELEMENTWISE else _one_step
    return Prox((Term(apply, None, pool, traced, mask, confines=True),))


def custom(
    prox_fn: Callable[[Any, jax.Array], Any], penalty_fn: Callable[[Any], Any], *, mask: Mask = None
) -> Prox:
    """A convex penalty of your own. For a constraint, use :func:`projection`.

    Args:
        prox_fn: `prox_fn(params, step)` minimises `penalty_fn(p) + |p - params|^2 / (2 * step)`.
            `step` is one positive number.
        penalty_fn: `penalty_fn(params)` is the penalty's value.
        mask: Chooses the leaves. Both functions get None in place of the others.
    """
    _check_callable("prox_fn", prox_fn)
    _check_callable("penalty_fn", penalty_fn)
    apply = lambda p, steps, _: prox_fn(p, _least(steps))
    return Prox((Term(apply, lambda p, _: penalty_fn(p), _one_step, (), mask, confines=True),))


def combine(*parts: ProxLike) -> Prox:
    """The sum of penalties and constraints, each on its own leaves.

    :func:`l1` or :func:`elastic_net` may also share leaves with :func:`nonnegative` or :func:`box`.
    """
    return Prox(tuple(term for part in parts for term in _checked(part)._terms))


def transform(
    prox: ProxLike, learning_rate: optax.ScalarOrSchedule
) -> optax.GradientTransformation:
    """Applies a penalty or a constraint, as the last transformation of an Optax chain.

    It changes the updates so that they end on the proximal point. After `optax.sgd(lr)`, pass `lr`
    as the learning rate, or with momentum `lr / (1 - momentum)`. Any other number scales the
    penalty in proportion. Optimizers like Adam give each element a learning rate of its own, so
    they settle at a differently weighted penalty. Bounds hold under any optimizer. Zeros are exact.
    Other bounds hold up to the rounding of `optax.apply_updates`.

    A penalty shrinks the parameters at every call. So with `optax.MultiSteps`, or any wrapper that
    skips steps, put it inside, beside the optimizer. It does not suit `schedule_free` or
    `mechanize`. It cannot see a wrapper itself, but :func:`svrg_optax.check_chain` can.

    Args:
        prox: A penalty or constraint.
        learning_rate: A number or a schedule.

    Examples:
        >>> import jax.numpy as jnp, optax, svrg_optax as svrg
        >>> tx = optax.chain(optax.sgd(0.5), svrg.prox.transform(svrg.prox.l1(1.0), 0.5))
        >>> params = jnp.array([1.0, 4.0])
        >>> updates, _ = tx.update(jnp.ones(2), tx.init(params), params)
        >>> print(optax.apply_updates(params, updates))
        [0. 3.]
    """
    prox = _checked(prox)
    if not callable(learning_rate):
        checks.finite_number("learning_rate", learning_rate)
        _in_range("learning_rate", learning_rate)

    def init_fn(params: optax.Params) -> optax.ScaleByScheduleState:
        del params
        penalises = any(term.penalty is not None for term in prox._terms)
        return (PenaltyState if penalises else optax.ScaleByScheduleState)(jnp.zeros((), jnp.int32))

    def update_fn(
        updates: optax.Updates, state: Any, params: optax.Params | None = None
    ) -> tuple[optax.Updates, optax.ScaleByScheduleState]:
        if params is None:
            raise ValueError("`prox.transform` needs the parameters. Pass them to `update`.")
        rate = learning_rate(state.count) if callable(learning_rate) else learning_rate
        moved = prox(optax.apply_updates(params, updates), rate)
        count = optax.safe_increment(state.count)
        return optax.tree.sub(moved, params), state._replace(count=count)

    return optax.GradientTransformation(init_fn, update_fn)


def _checked(prox: Any) -> Prox:
    """A bare function could take a step or a radius second, so only Optax's own are let in."""
    function = prox.func if isinstance(prox, functools.partial) else prox
    if getattr(function, "__module__", "").startswith("optax.projections"):
        return projection(prox)
    if not isinstance(prox, Prox):
        raise TypeError(
            f"`prox` must come from `svrg_optax.prox` or `optax.projections`, got {prox!r}. Wrap "
            "a function in `prox.projection` or `prox.custom`, and join several by `prox.combine`."
        )
    return prox


def _at_most(low: Any, high: Any) -> bool:
    """Whether `low <= high` throughout. Either tree may be a prefix of the other."""
    if jax.tree_util.all_leaves([low]):
        return all(np.all(low <= leaf) for leaf in jax.tree.leaves(high))
    if jax.tree_util.all_leaves([high]):
        return all(np.all(leaf <= high) for leaf in jax.tree.leaves(low))
    children = lambda tree: jax.tree.leaves(tree, is_leaf=lambda node: node is not tree)
    return all(map(_at_most, children(low), children(high)))


def _least(steps: Any) -> jax.Array:
    return functools.reduce(jnp.minimum, [s.real.min() for s in jax.tree.leaves(steps) if s.size])


def _one_step(steps: Any) -> Any:
    return optax.tree.full_like(steps, _least(steps))


def _read(name: str, tree: Any) -> Any:
    """Makes arrays of Series, tensors and the like, and leaves all else as it is."""

    def read(path: Any, leaf: Any) -> Any:
        is_foreign = hasattr(leaf, "__array__") and type(leaf) is not np.ndarray
        if is_foreign and not isinstance(leaf, np.generic):
            return conversion.as_arrays(leaf, f"`{name}`", path)
        return leaf

    return jax.tree.map_with_path(read, tree)


def _in_range(name: str, tree: Any, top: float = np.inf) -> Any:
    tree = _read(name, tree)
    for value in jax.tree.leaves(tree, is_leaf=lambda x: x is None):
        if checks.is_traced(value):
            continue
        array = np.asarray(value)
        if array.dtype.kind not in "fiuV":
            raise TypeError(f"`{name}` must be a real number or an array, got {value!r}.")
        if not (np.isfinite(array) & (array >= 0) & (array <= top)).all():
            limits = "finite and 0 or more" if top == np.inf else f"from 0 to {top}"
            raise ValueError(f"`{name}` must be {limits}, got {value}.")
    return tree


def _check_callable(name: str, value: Any) -> None:
    if not callable(value):
        raise TypeError(f"`{name}` must be a function, got {value!r}.")
