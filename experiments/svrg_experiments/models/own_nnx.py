"""The user's NNX module, behind the `init` and `apply` of a Linen one."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
from flax import nnx, traverse_util

from svrg_experiments.models.modes import mode_arguments


@dataclasses.dataclass(frozen=True)
class Nnx:
    """Builds the module anew in each trace. XLA drops the first weights, which are replaced.

    It is always built from one key, so that a plain array which the factory draws never changes.
    Only its random streams come from the step's key.
    """

    factory: Callable[..., Any]
    options: tuple[tuple[str, Any], ...]
    dtype: Any

    def init(self, key: jax.Array, images: jax.Array, *, train: bool) -> Any:
        return self._values(self._built(key))

    def apply(
        self, variables: Any, images: jax.Array, *, train: bool, rngs: Any, mutable: Any
    ) -> Any:
        model = self._built(jax.random.key(0))
        if rngs:
            nnx.update(model, nnx.state(self._built(rngs["drop_path"]), nnx.RngState))
        values = traverse_util.flatten_dict(variables)
        for path, variable in self._variables(model).items():
            variable[...] = values[path]
        model.train() if train else model.eval()
        logits = model(images, **mode_arguments(model, train))
        return logits, {"batch_stats": self._values(model).get("batch_stats", {})}

    def is_stochastic(self, image_shape: tuple[int, ...]) -> bool:
        return bool(
            jax.tree.leaves(
                nnx.state(nnx.eval_shape(lambda: self._built(jax.random.key(0))), nnx.RngState)
            )
        )

    def _built(self, key: jax.Array) -> Any:
        return self.factory(**dict(self.options), rngs=nnx.Rngs(key))

    def _variables(self, model: Any) -> dict[tuple[str, ...], Any]:
        """In the order in which the module made its layers."""
        found, order = {}, list(vars(model))
        for path, node in sorted(
            nnx.iter_graph(model), key=lambda item: order.index(item[0][0]) if item[0] else -1
        ):
            if isinstance(node, nnx.Param | nnx.BatchStat):
                kind = "params" if isinstance(node, nnx.Param) else "batch_stats"
                if jax.tree.leaves(node):  # An absent bias is a variable that holds None.
                    found[kind, *map(str, path)] = node
            elif isinstance(node, nnx.Variable) and not isinstance(node, nnx.RngState):
                raise ValueError(
                    f"it has a {type(node).__name__}, and only Param and BatchStat are kept"
                )
        return found

    def _values(self, model: Any) -> Any:
        return traverse_util.unflatten_dict(
            {path: x[...] for path, x in self._variables(model).items()}
        )
