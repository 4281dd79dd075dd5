"""Splits an optimizer's state over the devices of a data-parallel mesh."""

from typing import Any

import jax
import optax
from jax.sharding import Mesh

from svrg_optax._base import checks
from svrg_optax._chain import finding
from svrg_optax._storage import row_access, splitting

# These fields have an entry for each leaf or each row, and every device reads them all.
_BOOKKEEPING = ("coefficients", "covariance", "variance", "filled")


def state_shardings(opt_state: optax.OptState, mesh: Mesh, axis_name: str = "data") -> Any:
    """Returns a tree of shardings that splits an optimizer's state over a mesh's axis.

    The parameters can then stay replicated, while each device holds only its share of the gradient
    table, the snapshot and the base optimizer's moments. Pass the tree as the `out_shardings` of a
    jitted `init` and of the step, or to `jax.device_put`.

    An array of 1,024 values or more is split along one of its axes, and a gradient table's rows are
    split like the parameter that they belong to. An array is replicated if the number of devices
    divides none of its axes. One that is already sharded keeps its sharding.

    Args:
        opt_state: Any optimizer's state. It may be abstract, as from `jax.eval_shape`.
        mesh: The devices.
        axis_name: The axis of `mesh` that splits the data.

    Examples:
        >>> import jax, jax.numpy as jnp, svrg_optax as svrg
        >>> mesh = jax.make_mesh((jax.device_count(),), ("data",))
        >>> params, tx = jnp.zeros((100, 512)), svrg.adaptive_saga(num_batches=10)
        >>> shardings = svrg.state_shardings(jax.eval_shape(tx.init, params), mesh)
        >>> state = jax.jit(tx.init, out_shardings=shardings)(params)
        >>> tuple(state.table[0].sharding.spec)
        (None, None, 'data')
    """
    checks.mesh_axis(mesh, axis_name)
    split = lambda stored, like: splitting.split(stored, like, mesh, axis_name)

    def for_field(state: Any, name: str) -> Any:
        value = getattr(state, name)
        if name == "table":
            return row_access.like_table(
                value, list(map(split, value, jax.tree.leaves(state.mean)))
            )
        if name == "inner_state":
            return state_shardings(value, mesh, axis_name)
        if name in _BOOKKEEPING:
            return jax.tree.map(lambda x: splitting.own_or_replicated(x, mesh), value)
        return jax.tree.map(split, value, value)

    def for_node(node: Any) -> Any:
        if finding.is_state(node):
            return node._make(for_field(node, name) for name in node._fields)
        return split(node, node)

    return jax.tree.map(for_node, opt_state, is_leaf=finding.is_state)
