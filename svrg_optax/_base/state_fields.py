"""Makes and checks the fields that the transformations' states have in common."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from svrg_optax._base import checks, precision

RESTORE = (
    "A checkpoint that is restored without a target loses its classes. Pass `tx.init(params)` as "
    "the target: `checkpointer.restore(path, target)` in Orbax, `from_bytes(target, data)` in Flax."
)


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


def copy(params: optax.Params) -> optax.Params:
    return jax.tree.map(lambda p: jnp.array(precision.concrete(p), jnp.result_type(p)), params)


def per_leaf_zeros(params: optax.Params) -> jax.Array:
    """A vector and not a tree, which `tree_map_params` and NNX would shard like the parameters."""
    return jnp.zeros(len(jax.tree.leaves(params)), precision.real_dtype(params))


def coefficient_tree(coefficient: Any, grads: optax.Updates) -> Any:
    """Checks a scalar or a tree of coefficients, and returns one entry for each leaf."""
    if jax.tree_util.all_leaves([coefficient]) and np.ndim(coefficient) == 0:
        checks.finite_number("coefficient", coefficient)
        return jax.tree.map(lambda _: coefficient, grads)
    remedy = "Pass a scalar, or a tree like the parameters."
    return checks.aligned("coefficient", coefficient, grads, remedy, scalars=True)


def leaf_means(alphas: Any, dtype: jnp.dtype) -> jax.Array:
    mean = lambda leaf: leaf.sum() / max(leaf.size, 1) if leaf.ndim else leaf
    return jnp.array([mean(jnp.asarray(alpha, dtype)) for alpha in jax.tree.leaves(alphas)], dtype)
