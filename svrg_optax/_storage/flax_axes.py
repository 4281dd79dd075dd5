"""Carries the names that Flax gives a parameter's axes over to its rows in a table.

Optax's states have the parameters' own boxes, and so their names. A table has one axis more, and
boxes would change the paths in its checkpoints. So the table as a whole holds the names. Flax is
imported only for parameters that it has boxed.
"""

import functools
import sys
from typing import Any, NamedTuple

import jax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from svrg_optax._base import precision
from svrg_optax._storage import formats

# Under these keys, releases of NNX keep a variable's names, and then the rules that resolve them.
_NNX_NAMES, _NNX_RULES = ("out_sharding", "sharding_names"), "sharding_rules"


class _Names(NamedTuple):
    axes: tuple[Any, ...] = ()
    nnx_key: str | None = None
    nnx_rules: Any = None


@jax.tree_util.register_pytree_with_keys_class
class AnnotatedTable(tuple[Any, ...]):
    """A tuple of entries, with the names for each array in them. It is stored as a tuple is."""

    names: tuple[_Names, ...]

    def tree_flatten_with_keys(self) -> tuple[list[Any], Any]:
        return [(jax.tree_util.SequenceKey(i), entry) for i, entry in enumerate(self)], self.names

    @classmethod
    def tree_unflatten(cls, names: tuple[_Names, ...], entries: Any) -> "AnnotatedTable":
        _introduce_to_flax()
        table = cls(entries)
        table.names = names
        # `nnx.Optimizer` puts each array of a state in a variable, which NNX asks for its names.
        nodes = jax.tree.leaves(tuple(table), is_leaf=is_variable)
        for node, (axes, key, rules) in zip(nodes, names, strict=False):
            if key and is_variable(node) and key not in node.get_metadata():
                _describe(node, {key: axes, **({_NNX_RULES: rules} if rules else {})})
        return table

    def __reduce__(self) -> Any:
        return self.tree_unflatten, (self.names, tuple(self))

    # Linen calls these four on each box.

    def get_partition_spec(self) -> "AnnotatedTable":
        specs = [PartitionSpec(*names.axes) for names in self.names]
        return jax.tree.unflatten(jax.tree.structure(self), specs)

    def get_sharding(self, mesh: Mesh) -> "AnnotatedTable":
        return jax.tree.map(functools.partial(NamedSharding, mesh), self.get_partition_spec())

    def unbox(self) -> tuple[Any, ...]:
        return tuple(self)

    def replace_boxed(self, entries: Any) -> "AnnotatedTable":
        return self.tree_unflatten(self.names, entries)


def annotated(table: tuple[Any, ...], params: Any) -> tuple[Any, ...]:
    """`table` with the names of `params`, if they have any."""
    nodes = jax.tree.leaves(params, is_leaf=lambda node: _names_of(node) is not None)
    if not any(map(_names_of, nodes)):
        return table
    names = []
    for node, entry in zip(nodes, table, strict=True):
        own = _names_of(node) or _Names()
        (leaf,) = jax.tree.leaves(node)
        if precision.is_inexact(leaf):
            axes = (*own.axes, *[None] * (leaf.ndim - len(own.axes)))
            names.append(own._replace(axes=(None, *axes)))
            if formats.is_quantised(entry):  # A matrix has a scale for each of its columns.
                columns = (*[None] * leaf.ndim, axes[-1]) if leaf.ndim > 1 else ()
                names.append(own._replace(axes=columns))
    return AnnotatedTable.tree_unflatten(tuple(names), table)


def _names_of(node: Any) -> _Names | None:
    if is_variable(node):
        metadata = node.get_metadata()
        for key in filter(metadata.get, _NNX_NAMES):
            axes = getattr(metadata[key], "spec", metadata[key])
            return _Names(tuple(axes), key, metadata.get(_NNX_RULES))
    elif hasattr(node, "get_partition_spec") and hasattr(node, "unbox"):
        return _Names(tuple(node.get_partition_spec()))
    return None


def _describe(variable: Any, metadata: dict[str, Any]) -> None:
    if hasattr(type(variable), "set_metadata"):
        variable.set_metadata(**metadata)
    else:  # Flax 0.11.
        for name, value in metadata.items():
            setattr(variable, name, value)


def is_variable(node: Any) -> bool:
    nnx = sys.modules.get("flax.nnx")
    return nnx is not None and isinstance(node, nnx.Variable)


@functools.cache
def _introduce_to_flax() -> None:
    from flax import serialization
    from flax.core import meta

    save, restore = serialization.to_state_dict, serialization.from_state_dict
    serialization.register_serialization_state(
        AnnotatedTable,
        lambda table: save(tuple(table)),
        lambda table, saved: table.replace_boxed(restore(tuple(table), saved)),
    )
    meta.AxisMetadata.register(AnnotatedTable)
