"""Chooses the contenders, finds each one's best rate, and repeats it over seeds."""

import math
import sys
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
import optax

from svrg_optax._base import checks, conversion
from svrg_optax._compare.comparison import Comparison, Contender
from svrg_optax._compare.runs import Problem, Shape
from svrg_optax._storage import formats

_TUNING_SEED = 0  # The reported ones count from 1.


def compare(
    loss_fn: Callable[..., Any],
    params: Any,
    data: Any,
    optimizer: Callable[[Any, int], optax.GradientTransformation],
    *,
    rates: Sequence[float],
    epochs: int,
    batch_size: int,
    alphas: Sequence[float] = (0.5, 1.0),
    windows: Sequence[int | None] = (None,),
    seeds: int = 3,
    held_out: Any = None,
) -> Comparison:
    """Trains with and without α-SVRG, in equal steps and at equal cost, and says which won.

    The contenders are the base optimizer, α-SVRG for each alpha and window, and the base optimizer
    again for as many gradients. Each takes the rate that ends at the lowest loss on a seed that is
    not reported. α-SVRG caches its gradients if they fit in 4 GiB, for two gradients a step, and
    otherwise takes three. Progress goes to standard error.

    Args:
        loss_fn: `loss_fn(params, batch)` is the mean loss over a batch's examples. If it has a
            parameter `key` it gets one, also when the losses are measured.
        params: The first parameters, or a function from a random key to them.
        data: A tree of arrays whose axis 0 counts examples. They are shuffled for each epoch, and
            those left over after its last whole batch sit it out.
        optimizer: `optimizer(rate, steps)` makes the base optimizer for a run of so many steps.
            If it reads the rate, as `warmup_cosine_decay_schedule` does, each rate is compiled.
        rates: The learning rates to choose from.
        epochs: The length of a run.
        batch_size: The examples in a step.
        alphas: First coefficients, which fall as in :func:`svrg_optax.schedules.linear`.
        windows: How many batches a snapshot covers. None is the whole epoch.
        seeds: The number of runs behind each result.
        held_out: Examples like `data`, whose loss is only reported.
    """
    for name, value in {"epochs": epochs, "batch_size": batch_size, "seeds": seeds}.items():
        checks.positive_integer(name, value)
    rates, alphas = sorted(_positive("rates", rates)), _positive("alphas", alphas)
    for size in _positive("windows", [1 if window is None else window for window in windows]):
        checks.positive_integer("windows", size)
    if hasattr(optimizer, "update") or not callable(optimizer):
        raise TypeError("`optimizer` must be a function: `lambda rate, steps: optax.adamw(rate)`.")
    data, count = _examples("`data`", data)
    held_out = held_out if held_out is None else _examples("`held_out`", held_out)[0]
    epochs, batch_size = int(epochs), int(batch_size)
    if (steps := count // batch_size) < 2:
        raise ValueError(
            f"SVRG needs two batches, and `data` has {count} examples. Lower `batch_size`."
        )

    lengths = {window: min(int(window or steps), steps) for window in windows}
    is_function = callable(params) and jax.tree_util.all_leaves([params])
    start = params if is_function else lambda key: params
    cache = formats.cache_bytes(start(jax.random.key(0)), max(lengths.values()))
    problem = Problem(
        loss_fn, start, data, held_out, optimizer, batch_size, cache <= formats.MAX_BYTES
    )
    cost = 2 if problem.cached else 3
    entries: list[Any] = [("base optimizer", 0, None, Shape(epochs, None))]
    for window, length in lengths.items():
        suffix = f", window {window}" if window else ""
        entries += [(f"α-SVRG {a:g}{suffix}", a, window, Shape(epochs, length)) for a in alphas]
    entries.append((f"base optimizer, {cost * epochs} epochs", 0, None, Shape(cost * epochs, None)))

    def measure(
        number: int, name: str, alpha: float, window: int | None, shape: Shape
    ) -> Contender:
        def run(rate: float, seed: int) -> Any:
            result = problem.run(shape, float(alpha), rate, seed, curves=seed != _TUNING_SEED)
            print(".", end="", file=sys.stderr, flush=True)
            return result

        print(f"{number} of {len(entries)}: {name} ", end="", file=sys.stderr, flush=True)
        finals = {rate: run(rate, _TUNING_SEED).losses[-1, 0] for rate in rates}
        finals = {rate: loss if np.isfinite(loss) else math.inf for rate, loss in finals.items()}
        rate = min(finals, key=finals.__getitem__)
        runs = [run(rate, seed + 1) for seed in range(int(seeds))]
        print(file=sys.stderr)
        updates = shape.epochs * steps
        gradients = updates * batch_size * (cost if alpha else 1)
        at_edge = rate in (rates[0], rates[-1])
        return Contender(name, alpha, window, rate, at_edge, finals[rate], updates, gradients, runs)

    contenders = [measure(number, *entry) for number, entry in enumerate(entries, 1)]
    return Comparison(contenders, has_held_out=held_out is not None)


def _positive(name: str, values: Any) -> list[float]:
    """The distinct values of a grid."""
    values = np.ravel(values).tolist()
    for value in values:
        checks.finite_number(name, value)
    if not values or min(values) <= 0:
        raise ValueError(f"`{name}` must hold one or more numbers above 0, got {values}.")
    return list(dict.fromkeys(map(float, values)))


def _examples(name: str, tree: Any) -> tuple[Any, int]:
    tree = conversion.as_arrays(tree, name)
    if not (count := checks.leading_length(name, tree, "Axis 0 counts examples, not batches.")):
        raise ValueError(f"{name} has no examples.")
    return jax.device_put(tree), count
