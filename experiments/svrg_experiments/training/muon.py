"""Muon for a network's hidden kernels, each read as the matrix that it stands for."""

import math
from typing import Any

import jax
import optax
from flax import traverse_util
from optax.contrib import MuonDimensionNumbers

_ATTENTION_INPUTS = ("query", "key", "value")  # Flax's names. Each maps to (heads, features).
_ADAM_STEP = 0.2  # The typical root mean square of Adam's direction.


def direction(momentum: float, beta2: float, epsilon: float) -> optax.GradientTransformation:
    """Muon for hidden kernels, and Adam for the rest, with steps of one size for one rate.

    The scaling is that of `consistent_rms=0.2`, which the oldest Optax that we support lacks.
    """

    def for_tree(params: Any) -> optax.GradientTransformation:
        # Optax asks for the axes of a tree in which it has already masked the biases.
        matrices = _matrices(params)
        axes = lambda path: matrices.get(tuple(entry.key for entry in path))

        def rescaled(path: Any, x: jax.Array) -> jax.Array:
            if (matrix := axes(path)) is None:
                return x
            return _ADAM_STEP * math.sqrt(math.prod(x.shape[i] for i in matrix.reduction_axis)) * x

        muon = optax.contrib.muon(
            -1.0,
            beta=momentum,
            adam_b2=beta2,
            eps=epsilon,
            muon_weight_dimension_numbers=lambda x: jax.tree.map_with_path(lambda p, _: axes(p), x),
        )
        return optax.chain(muon, optax.stateless(lambda x, _: jax.tree.map_with_path(rescaled, x)))

    return optax.GradientTransformation(
        lambda params: for_tree(params).init(params),
        lambda updates, state, params=None: for_tree(updates).update(updates, state, params),
    )


def _matrices(params: Any) -> dict[tuple[str, ...], Any]:
    """The input and output axes of each hidden kernel, by its path."""
    leaves = traverse_util.flatten_dict(params)
    return {
        path: _axes(path, leaf.shape, leaves.get((*path[:-1], "bias")))
        for path, leaf in leaves.items()
        if path[-1] == "kernel" and path[0] not in ("embedding", "head")
    }


def _axes(path: tuple[str, ...], shape: tuple[int, ...], bias: Any) -> MuonDimensionNumbers:
    """A bias has the shape of the layer's outputs, after any axes that stack several layers."""
    axes = tuple(range(len(shape)))
    if bias is not None and bias.ndim < len(shape):
        for stacked in range(bias.ndim):
            outputs = bias.ndim - stacked
            if bias.shape == (*shape[:stacked], *shape[-outputs:]):
                return MuonDimensionNumbers(axes[stacked:-outputs], axes[-outputs:])
    is_attention = len(path) > 1 and path[-2] in _ATTENTION_INPUTS and len(shape) == 3
    outputs = 2 if is_attention else 1
    return MuonDimensionNumbers(axes[:-outputs], axes[-outputs:])
