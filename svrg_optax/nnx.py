"""SVRG for Flax NNX models and `nnx.Optimizer`. Importing this module imports Flax."""

import dataclasses
import inspect
from collections.abc import Callable, Iterable
from typing import Any

import jax
from flax import nnx

from svrg_optax._chain import snapshots
from svrg_optax._passes import devices
from svrg_optax._passes import full_grad as _full_grad

__all__ = ["full_grad", "take_snapshot", "value_and_grad"]

# A filter for the trained variables needs NNX's graph mode, whichever mode the user has chosen.
_AS_A_GRAPH: dict[str, Any] = dict.fromkeys(
    {"graph", "graph_updates"} & set(inspect.signature(nnx.value_and_grad).parameters), True
)


def value_and_grad(
    loss_fn: Callable[..., Any], *, has_aux: bool = False, wrt: Any = nnx.Param
) -> Callable[..., tuple[Any, nnx.State, Callable[..., Any]]]:
    """Like `nnx.value_and_grad`, with a third result: the step's `snapshot_grad_fn`.

    That function sees the model, and any modules and `nnx.Rngs` among the arguments, as they were
    before the call. It draws the same dropout masks, and advances neither random streams nor
    BatchNorm statistics.

    Args:
        loss_fn: `loss_fn(model, *args)` is a batch's mean loss.
        has_aux: Whether `loss_fn` returns `(loss, aux)`.
        wrt: The variables being trained, as given to `nnx.Optimizer`.
    """

    def differentiate(model: nnx.Module, *args: Any) -> Any:
        _, context = _split(model, args, wrt)

        def snapshot_loss(params: Any) -> jax.Array:
            result = loss_fn(*context.merge(params))
            return result[0] if has_aux else result

        options = {"argnums": nnx.DiffState(0, wrt), "has_aux": has_aux, **_AS_A_GRAPH}
        value, grads = nnx.value_and_grad(loss_fn, **options)(model, *args)
        return value, grads, jax.grad(snapshot_loss)

    return differentiate


def full_grad(
    loss_fn: Callable[..., Any], *, wrt: Any = nnx.Param, **options: Any
) -> Callable[..., nnx.State]:
    """:func:`svrg_optax.full_grad` for a model: returns `f(model, batches, *args, key=None)`.

    The model, and any modules and `nnx.Rngs` among `args`, are left untouched. Their random streams
    are reseeded for each batch, from `key` or by default from their own current state. If you pass
    `key` and the loss has such a keyword, batch `i` also gets `key=jax.random.fold_in(key, i)`.

    Args:
        loss_fn: `loss_fn(model, batch, *args)` is a batch's mean loss.
        wrt: The variables being trained, as given to `nnx.Optimizer`.
        **options: `has_aux`, `weight_fn`, `stacked`, `mesh`, `axis_name` and `separable`.
    """

    def pure_loss(params: Any, batch: Any, context: _Context, key: Any = None) -> Any:
        leaves, structure = jax.tree.flatten(context.streams)
        keys = [jax.random.split(jax.random.fold_in(key, i), k.shape) for i, k in enumerate(leaves)]
        context = dataclasses.replace(context, streams=jax.tree.unflatten(structure, keys))
        model, *args = context.merge(params)
        if context.passes_key:
            try:
                return loss_fn(model, batch, *args, key=key)
            except TypeError as error:  # A wrapper's signature does not show what it wraps.
                if "unexpected keyword argument 'key'" not in str(error):
                    raise
        return loss_fn(model, batch, *args)

    mean_grad = _full_grad.full_grad(pure_loss, **options)

    def takes_key(args: tuple[Any, ...]) -> bool:
        try:
            inspect.signature(loss_fn).bind(None, None, *args, key=None)
        except TypeError:
            return False
        return True

    def over_batches(model: nnx.Module, batches: Iterable[Any], *args: Any, key: Any = None) -> Any:
        params, context = _split(model, args, wrt)
        context = dataclasses.replace(context, passes_key=key is not None and takes_key(args))
        if key is None and (streams := jax.tree.leaves(context.streams)):
            key = _current_key(streams[0], jax.tree.leaves(context.counts))
        return mean_grad(params, batches, context, key=key)

    return over_batches


def take_snapshot(optimizer: nnx.Optimizer, model: nnx.Module, full_grad: nnx.State) -> None:
    """:func:`svrg_optax.take_snapshot` for an `nnx.Optimizer`, which it updates in place."""
    snapshots.take_snapshot(optimizer.opt_state, nnx.state(model, optimizer.wrt), full_grad)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Context:
    """A model and its loss's arguments, less the trained variables, as a tree of arrays."""

    graphdef: Any
    streams: nnx.State
    counts: nnx.State
    rest: nnx.State
    plain: list[Any]  # The arguments' leaves, with None for each one that is in the graph.
    structure: Any = dataclasses.field(metadata={"static": True})
    passes_key: bool = dataclasses.field(default=False, metadata={"static": True})

    def merge(self, params: nnx.State) -> tuple[Any, ...]:
        """Returns the model and the arguments in new variables, for a forward pass to change."""
        states = _copy((nnx.State({0: params.raw_mapping}), self.streams, self.counts, self.rest))
        model, *nodes = nnx.merge(self.graphdef, *states)
        leaves = [nodes.pop(0) if leaf is None else leaf for leaf in self.plain]
        return model, *jax.tree.unflatten(self.structure, leaves)


def _split(model: nnx.Module, args: tuple[Any, ...], wrt: Any) -> tuple[nnx.State, _Context]:
    """Splits all as one graph, so that a stream that the model and an argument share stays one."""
    leaves, structure = jax.tree.flatten(args, is_leaf=_is_node)
    is_trained = nnx.filterlib.to_predicate(wrt)
    trained = lambda path, variable: path[0] == 0 and is_trained(path[1:], variable)
    nodes = [model, *filter(_is_node, leaves)]
    graphdef, params, *others = nnx.split(nodes, trained, nnx.RngKey, nnx.RngCount, ...)
    streams, counts, rest = _copy(others)
    plain = [None if _is_node(leaf) else leaf for leaf in leaves]
    return params.get(0, params), _Context(graphdef, streams, counts, rest, plain, structure)


@devices.where_inputs_are
@jax.jit
def _current_key(stream: jax.Array, counts: list[jax.Array]) -> jax.Array:
    return jax.random.fold_in(stream.ravel()[0], sum(count.sum() for count in counts))


def _is_node(node: Any) -> bool:
    return isinstance(node, nnx.Pytree | nnx.Variable)


def _copy(tree: Any) -> Any:
    """Puts the same arrays in new variables."""
    return jax.tree.map(lambda leaf: leaf, tree)
