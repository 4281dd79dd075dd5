"""Scores a model on all of some examples: in one order, and with one set of random draws."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from svrg_optax._base import precision
from svrg_optax._compare import examples as data
from svrg_optax._compare.examples import Examples
from svrg_optax._passes import draws, stacks, sums
from svrg_optax._passes.batches import Batch
from svrg_optax._passes.loss import Inputs, Loss

Metrics = dict[str, float]

_SEED = 2**31 - 1  # Of the draws in every measurement.


def takes_key(function: Callable[..., Any]) -> bool:
    return "key" in inspect.signature(function).parameters


class Measure:
    """Gives the weighted means of `evaluate`'s metrics, and of the loss unless it is one of them.

    `reference` is a state of the model. Its random streams replace those of each measured state.
    """

    def __init__(
        self, loss: Loss, evaluate: Callable[..., Any] | None, batch_size: int, reference: Any
    ) -> None:
        self._loss, self._evaluate, self._batch_size = loss, evaluate, batch_size
        self._reference = reference
        self._of_a_batch = jax.jit(self._batch)  # Traced once, though it is also inspected.
        self._of_all = loss.partitioning.jit(self._all)

    def __call__(self, params: Any, state: Any, examples: Examples) -> Metrics:
        # The last batch takes in the examples left over, which may be too few for BatchNorm.
        size, count = self._batch_size, len(examples.order)
        cut = count if count % size == 0 else max(0, count // size - 1) * size
        groups = examples.order[:cut].reshape(-1, size), examples.order[None, cut:]
        values, weights = self.by_batch(params, state, examples, [x for x in groups if x.size])
        if not sums.checked_weight(weights, np.arange(len(weights))):
            raise ValueError(f"`weight_fn` gives all of {examples.name} a weight of 0.")
        counted = weights > 0
        with np.errstate(invalid="ignore", over="ignore"):
            mean = lambda x: float(np.average(x[counted], weights=weights[counted]))
            return {"loss": mean(values.pop("loss"))} | {k: mean(x) for k, x in values.items()}

    def by_batch(
        self, params: Any, state: Any, examples: Examples, groups: list[np.ndarray]
    ) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """Each batch's metrics and weight. A group has the rows of batches of one size."""
        results = self._of_all(params, state, self._reference, examples.arrays, groups)
        joined = lambda *parts: np.concatenate(parts).astype(float)
        return jax.tree.map(joined, *jax.device_get(results))

    def _all(self, params: Any, state: Any, reference: Any, arrays: Any, groups: Any) -> list[Any]:
        one = lambda state, item: self._of_a_batch(params, state, arrays, *item)
        state = _with_streams_of(reference, state, lambda state: one(state, (groups[0][0], 0)))
        results, done = [], 0
        for rows in groups:
            state, result = stacks.scan(one, state, (rows, done + jnp.arange(len(rows))))
            results.append(result)
            done += len(rows)
        return results

    def _batch(self, params: Any, state: Any, arrays: Any, rows: Any, position: Any) -> Any:
        partitioning = self._loss.partitioning
        batch = partitioning.place_batch(Batch(data.take(arrays, rows), position))
        return partitioning.run(lambda *x: (None, self._score(*x)), None, params, state, batch)[1]

    def _score(self, params: Any, state: Any, batch: Batch) -> tuple[Any, Any]:
        """Returns the model's next state, and the batch's metrics and weight."""
        key, metrics = jax.random.key(_SEED), {}
        if evaluate := self._evaluate:
            keywords = (
                {"key": jax.random.fold_in(key, batch.position)} if takes_key(evaluate) else {}
            )
            args = (params, batch.data, state) if self._loss.stateful else (params, batch.data)
            metrics = _checked(evaluate(*jax.tree.map(lambda leaf: leaf, args), **keywords))
        if "loss" not in metrics:
            inputs = Inputs(params, (), key if takes_key(self._loss.loss_fn) else None, state)
            apply = lambda state: self._loss.apply(inputs._replace(state=state), batch)
            metrics["loss"], (advanced, _) = apply(state)
            # Only the draws advance. The model must learn nothing from what it is scored on.
            state = _with_streams_of(advanced, state, apply)
        return state, (metrics, self._loss.weight(batch.data))


def _with_streams_of(other: Any, state: Any, use: Callable[[Any], Any]) -> Any:
    """`state`, with the leaves of `other` in place of those from which `use` makes random keys."""
    paths_and_leaves, structure = jax.tree.flatten_with_path(state)
    leaves = [leaf for _, leaf in paths_and_leaves]
    if all(map(precision.is_inexact, leaves)):
        return state
    others = dict(jax.tree.leaves_with_path(other))
    for number in frozenset().union(*draws.key_sources(jax.make_jaxpr(use)(state).jaxpr)):
        path, leaf = paths_and_leaves[number]
        if not precision.is_inexact(leaf):
            leaves[number] = others.get(path, leaf)
    return jax.tree.unflatten(structure, leaves)


def _checked(metrics: Any) -> dict[str, Any]:
    if (
        not isinstance(metrics, Mapping)
        or not jax.tree_util.all_leaves(metrics.values())
        or any(map(np.ndim, metrics.values()))
    ):
        raise TypeError(
            "`evaluate` must return a dict of numbers, each a mean over the batch, such as "
            f"`{{'accuracy': ...}}`. It returned the shapes {jax.tree.map(np.shape, metrics)}."
        )
    return {name: jnp.asarray(value) for name, value in metrics.items()}
