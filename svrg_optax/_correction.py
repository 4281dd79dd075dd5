"""What every SVRG transformation shares: its state's fields, its keywords and its equation."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from svrg_optax import _axes, _checks, _precision, _storage

GradFn = Callable[[optax.Params], optax.Updates]

_LIKE_GRADS = (
    "It must match the gradients leaf for leaf. If SVRG is inside `optax.masked` or "
    "`optax.partition`, chain it before them instead."
)


RESTORE = (
    "A checkpoint that is restored without a target loses its classes. Pass `tx.init(params)` as "
    "the target: `checkpointer.restore(path, target)` in Orbax, `from_bytes(target, data)` in Flax."
)


class Corrected(NamedTuple):
    updates: optax.Updates
    state: Any
    centred: optax.Updates  # grad - full_grad.
    control: optax.Updates  # snapshot_grad - full_grad. Meaningless unless `applied`.
    applied: jax.Array


def correct(
    method: str,
    grads: optax.Updates,
    state: Any,
    coefficient: Any,
    snapshot_grad_fn: GradFn | None,
    snapshot_grads: optax.Updates | None,
    *,
    even_at_zero: bool = False,
) -> Corrected:
    """Computes `grads - coefficient * (snapshot_grads - full_grad)`, and counts the step."""
    _check_keywords(method, snapshot_grad_fn, snapshot_grads)
    given, grads = grads, _precision.without_float0(grads)
    full_grad = _checks.aligned_state(state.full_grad, grads)
    _checks.aligned_state(state.snapshot, grads)
    alphas = coefficient_tree(coefficient, grads)
    wanted = even_at_zero or _any_nonzero(coefficient)
    applied = jnp.logical_and(state.active, wanted)

    if snapshot_grad_fn is None:
        snapshot_grads = decoded(snapshot_grads, grads)
        snapshot_grads = _checks.aligned("snapshot_grads", snapshot_grads, grads, _LIKE_GRADS)
        snapshot_grads = _precision.without_float0(snapshot_grads)
    else:
        snapshot_grads = _evaluate_if(
            wanted is not False and applied, snapshot_grad_fn, state, grads
        )

    def less_full(grad: Any, value: Any, full: Any) -> jax.Array:
        dtype = _precision.wide_dtype(grad, full)
        full = jnp.asarray(full, dtype)
        return _axes.sharded_like(jnp.asarray(value, dtype), full) - full

    centred, control = (
        jax.tree.map(less_full, grads, x, full_grad) for x in (grads, snapshot_grads)
    )
    state = state._replace(
        count=optax.safe_increment(state.count),
        age=optax.safe_increment(state.age),
        coefficients=jnp.where(applied, leaf_means(alphas, state.coefficients.dtype), 0),
    )
    updates = jax.tree.map(functools.partial(subtract, applied=applied), given, alphas, control)
    return Corrected(updates, state, centred, control, applied)


def subtract(grad: Any, alpha: Any, control: jax.Array, applied: Any) -> Any:
    """`grad - alpha * control` for one leaf, if `applied`."""
    if _precision.is_float0(grad):
        return grad
    grad, alpha = jnp.asarray(grad), jnp.asarray(alpha, control.dtype)
    grad = _axes.sharded_like(grad, control)
    corrected = grad.astype(control.dtype) - alpha * control
    # Selecting, where multiplying by 0 would do, keeps `grad` bit for bit beside a NaN.
    return jnp.where(applied & (alpha != 0), corrected.astype(grad.dtype), grad)


def check_state(state: Any, kind: Any) -> None:
    if not all(hasattr(state, field) for field in kind._fields):
        found = type(state).__name__
        raise TypeError(
            f"`update` got a {found} as its state, and needs {kind.__name__}. {RESTORE}"
        )


def check_per_leaf(state: Any, params: Any) -> None:
    """A checkpoint may be restored with no check of its shapes."""
    count = len(jax.tree.leaves(params))
    for name in ("coefficients", "covariance", "variance"):
        if hasattr(state, name) and np.shape(getattr(state, name)) != (count,):
            raise ValueError(
                f"`opt_state` has `{name}` of shape {np.shape(getattr(state, name))}, for {count} "
                "leaves. It belongs to other parameters. Call `init` on those being trained."
            )


def initial_fields(params: optax.Params) -> dict[str, Any]:
    """The fields of every SVRG state, each in a buffer of its own so that it can be donated."""
    return {
        "count": jnp.zeros((), jnp.int32),
        "snapshot": copy(params),
        "full_grad": _precision.wide_zeros(params),
        "coefficients": per_leaf_zeros(params),
        "age": jnp.zeros((), jnp.int32),
        "active": jnp.zeros((), bool),
        "rejected": jnp.zeros((), jnp.int32),
    }


def copy(params: optax.Params) -> optax.Params:
    return jax.tree.map(lambda p: jnp.array(_precision.concrete(p), jnp.result_type(p)), params)


def per_leaf_zeros(params: optax.Params) -> jax.Array:
    """A vector and not a tree, which `tree_map_params` and NNX would shard like the parameters."""
    return jnp.zeros(len(jax.tree.leaves(params)), _precision.real_dtype(params))


def coefficient_tree(coefficient: Any, grads: optax.Updates) -> Any:
    """Checks a scalar or a tree of coefficients, and returns one entry for each leaf."""
    if _is_scalar(coefficient):
        _checks.finite_number("coefficient", coefficient)
        return jax.tree.map(lambda _: coefficient, grads)
    remedy = "Pass a scalar, or a tree like the parameters."
    return _checks.aligned("coefficient", coefficient, grads, remedy, scalars=True)


def decoded(cached: Any, grads: optax.Updates) -> optax.Updates:
    """An entry of a cache may be quantised. If it does not fit `grads`, the caller says how."""
    leaves, structure = jax.tree.flatten(cached, _storage.is_quantised)
    likes = jax.tree.leaves(grads)
    if len(leaves) != len(likes):
        return cached
    decode = lambda x, like: _storage.decode(x, like) if _storage.is_quantised(x) else x
    return jax.tree.unflatten(structure, list(map(decode, leaves, likes)))


def _is_scalar(value: Any) -> bool:
    return jax.tree_util.all_leaves([value]) and np.ndim(value) == 0


def _any_nonzero(coefficient: Any) -> bool | jax.Array:
    if isinstance(coefficient, int | float):
        return bool(coefficient)
    flags = [jnp.any(leaf != 0) for leaf in jax.tree.leaves(coefficient)]
    return jnp.any(jnp.array(flags))


def leaf_means(alphas: Any, dtype: jnp.dtype) -> jax.Array:
    leaves = [jnp.asarray(alpha, dtype) for alpha in jax.tree.leaves(alphas)]
    return jnp.array([leaf.sum() / max(leaf.size, 1) for leaf in leaves], dtype)


def _evaluate_if(needed: Any, grad_fn: GradFn, state: Any, grads: optax.Updates) -> optax.Updates:
    def evaluate() -> optax.Updates:
        result = _precision.without_float0(grad_fn(_axes.sharded_like(state.snapshot, grads)))
        result = _checks.aligned("snapshot_grad_fn(snapshot)", result, grads, _LIKE_GRADS)
        return jax.tree.map(lambda h, g: jnp.asarray(h, jnp.result_type(g)), result, grads)

    def skip() -> optax.Updates:
        return optax.tree.zeros_like(grads)

    if _checks.is_traced(needed):
        # The arithmetic stays outside the `cond`, where XLA fuses it into the base optimizer.
        return jax.lax.cond(needed, evaluate, skip)
    return evaluate() if needed else skip()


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
