"""SVRG for Flax NNX models and `nnx.Optimizer`. Importing this module imports Flax."""

from collections.abc import Callable, Iterable
from typing import Any

import jax
from flax import nnx

from svrg_optax import _full_grad, _snapshot

__all__ = ["full_grad", "take_snapshot", "value_and_grad"]


def value_and_grad(
    loss_fn: Callable[..., Any], *, has_aux: bool = False, wrt: Any = nnx.Param
) -> Callable[..., tuple[Any, nnx.State, Callable[..., Any]]]:
    """Like `nnx.value_and_grad`, with a third result: the step's `snapshot_grad_fn`.

    That function sees the model as it was before the call. It draws the same dropout masks, and
    advances neither random streams nor BatchNorm statistics.

    Args:
        loss_fn: `loss_fn(model, *args)` is a batch's mean loss.
        has_aux: Whether `loss_fn` returns `(loss, aux)`.
        wrt: The variables being trained, as given to `nnx.Optimizer`.
    """

    def differentiate(model: nnx.Module, *args: Any) -> Any:
        graphdef, _, *rest = nnx.split(model, wrt, ...)
        rest = _copy(rest)

        def snapshot_loss(params: Any) -> jax.Array:
            result = loss_fn(nnx.merge(graphdef, *_copy((params, *rest))), *args)
            return result[0] if has_aux else result

        argnums = nnx.DiffState(0, wrt)
        value, grads = nnx.value_and_grad(loss_fn, argnums=argnums, has_aux=has_aux)(model, *args)
        return value, grads, jax.grad(snapshot_loss)

    return differentiate


def full_grad(
    loss_fn: Callable[..., Any], *, wrt: Any = nnx.Param, **options: Any
) -> Callable[..., nnx.State]:
    """:func:`svrg_optax.full_grad` for a model: returns `f(model, batches, *args, key=None)`.

    The model is left untouched. Its random streams are reseeded for each batch, from `key` or by
    default from their own current state.

    Args:
        loss_fn: `loss_fn(model, batch, *args)` is a batch's mean loss.
        wrt: The variables being trained, as given to `nnx.Optimizer`.
        **options: `has_aux`, `mesh` and `axis_name`.
    """

    def pure_loss(params: Any, batch: Any, frozen: Any, *args: Any, key: Any = None) -> Any:
        graphdef, streams, rest = frozen
        leaves, structure = jax.tree.flatten(streams)
        keys = [jax.random.split(jax.random.fold_in(key, i), k.shape) for i, k in enumerate(leaves)]
        model = nnx.merge(graphdef, *_copy((params, jax.tree.unflatten(structure, keys), rest)))
        return loss_fn(model, batch, *args)

    mean_grad = _full_grad.full_grad(pure_loss, **options)

    def over_batches(model: nnx.Module, batches: Iterable[Any], *args: Any, key: Any = None) -> Any:
        graphdef, params, *others = nnx.split(model, wrt, nnx.RngKey, ...)
        streams, rest = others
        if key is None and jax.tree.leaves(streams):
            draws = sum(count.sum() for count in jax.tree.leaves(nnx.state(model, nnx.RngCount)))
            key = jax.random.fold_in(jax.tree.leaves(streams)[0].ravel()[0], draws)
        return mean_grad(params, batches, (graphdef, streams, rest), *args, key=key)

    return over_batches


def take_snapshot(optimizer: nnx.Optimizer, model: nnx.Module, full_grad: nnx.State) -> None:
    """:func:`svrg_optax.take_snapshot` for an `nnx.Optimizer`, which it updates in place."""
    params = nnx.state(model, optimizer.wrt)
    new = _snapshot.take_snapshot(nnx.as_pure(optimizer.opt_state), params, full_grad)
    nnx.update(optimizer.opt_state, nnx.state(new))


def _copy(tree: Any) -> Any:
    """Puts the same arrays in new variables, so that a forward pass changes only those."""
    return jax.tree.map(lambda leaf: leaf, tree)
