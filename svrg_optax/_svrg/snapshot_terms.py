"""Gathers the terms of the equation from a snapshot's state, and from the keywords of `update`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from svrg_optax._base import checks, convolutions, mesh_axes, precision, state_fields
from svrg_optax._storage import formats, fusion

GradFn = Callable[[optax.Params], optax.Updates]

_LIKE_GRADS = (
    "It must match the gradients leaf for leaf. If SVRG is inside `optax.masked` or "
    "`optax.partition`, chain it before them instead."
)


class Terms(NamedTuple):
    """The first three are trees like the gradients."""

    alphas: Any
    snapshot_grads: optax.Updates  # Meaningless unless `applied`.
    full_grad: optax.Updates  # In the dtype in which the correction is computed.
    applied: jax.Array


def evaluate(
    method: str,
    grads: optax.Updates,
    state: Any,
    coefficient: Any,
    snapshot_grad_fn: GradFn | None,
    snapshot_grads: optax.Updates | None,
    *,
    even_at_zero: bool = False,
) -> Terms:
    """Runs `snapshot_grad_fn`, if there is one and this step is corrected."""
    _check_keywords(method, snapshot_grad_fn, snapshot_grads)
    grads = precision.without_float0(grads)
    full_grad = checks.aligned_state(state.full_grad, grads)
    checks.aligned_state(state.snapshot, grads)
    alphas = state_fields.coefficient_tree(coefficient, grads)
    applied = jnp.logical_and(state.active, even_at_zero or _any_nonzero(coefficient))

    if snapshot_grad_fn is None:
        snapshot_grads = formats.decode_tree(snapshot_grads, grads)
        snapshot_grads = checks.aligned("snapshot_grads", snapshot_grads, grads, _LIKE_GRADS)
        snapshot_grads = precision.without_float0(snapshot_grads)
    else:
        # With a constant 0, the gradient need not even be compiled.
        is_constant_zero = isinstance(coefficient, int | float) and coefficient == 0
        needed = False if is_constant_zero else applied
        snapshot_grads = _evaluate_if(needed, snapshot_grad_fn, state, grads)

    widen = lambda full, grad: jnp.asarray(full, precision.wide_dtype(grad, full))
    return Terms(alphas, snapshot_grads, jax.tree.map(widen, full_grad, grads), applied)


def advance(state: Any, terms: Terms) -> Any:
    """Counts this step, and records its coefficients."""
    coefficients = state_fields.leaf_means(terms.alphas, state.coefficients.dtype)
    return state._replace(
        count=optax.safe_increment(state.count),
        age=optax.safe_increment(state.age),
        coefficients=jnp.where(terms.applied, coefficients, 0),
    )


def initial_fields(params: optax.Params) -> dict[str, Any]:
    """The fields of every SVRG state, each in a buffer of its own so that it can be donated."""
    return {
        "count": jnp.zeros((), jnp.int32),
        "snapshot": state_fields.copy(params),
        "full_grad": precision.wide_zeros(params),
        "coefficients": state_fields.per_leaf_zeros(params),
        "age": jnp.zeros((), jnp.int32),
        "active": jnp.zeros((), bool),
        "rejected": jnp.zeros((), jnp.int32),
    }


def _any_nonzero(coefficient: Any) -> bool | jax.Array:
    if isinstance(coefficient, int | float):
        return bool(coefficient)
    return ~fusion.all_of(jnp.all(leaf == 0) for leaf in jax.tree.leaves(coefficient))


def _evaluate_if(needed: Any, grad_fn: GradFn, state: Any, grads: optax.Updates) -> optax.Updates:
    def run() -> optax.Updates:
        result = precision.without_float0(grad_fn(mesh_axes.sharded_like(state.snapshot, grads)))
        result = checks.aligned("snapshot_grad_fn(snapshot)", result, grads, _LIKE_GRADS)
        return jax.tree.map(lambda h, g: jnp.asarray(h, jnp.result_type(g)), result, grads)

    def skip() -> optax.Updates:
        return optax.tree.zeros_like(grads)

    if checks.is_traced(needed):
        # The arithmetic stays outside the `cond`, where XLA fuses it into the base optimizer.
        return jax.lax.cond(needed, lambda: convolutions.with_channels_last(run), skip)
    return run() if needed else skip()


def _check_keywords(method: str, snapshot_grad_fn: Any, snapshot_grads: Any) -> None:
    if snapshot_grad_fn is None and snapshot_grads is None:
        raise ValueError(
            f"The `update` of `{method}` needs this batch's gradient at the snapshot: pass "
            "`snapshot_grad_fn` (parameters to gradients) or `snapshot_grads` (a tree). For a "
            "`TrainState`, `svrg_optax.apply_gradients` passes them on. If another trainer does "
            "not forward keywords, call SVRG's `update` alone and give it the output as gradients."
        )
    if snapshot_grad_fn is not None and snapshot_grads is not None:
        raise ValueError("Got both `snapshot_grad_fn` and `snapshot_grads`. Pass only one.")
    if snapshot_grad_fn is not None and not callable(snapshot_grad_fn):
        raise TypeError(
            f"`snapshot_grad_fn` must be callable, got {type(snapshot_grad_fn).__name__}. "
            "Pass a tree of gradients as `snapshot_grads`."
        )
    if callable(snapshot_grads) and jax.tree_util.all_leaves([snapshot_grads]):
        raise TypeError("`snapshot_grads` must be a tree. Pass a function as `snapshot_grad_fn`.")
