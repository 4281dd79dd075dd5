"""Trains one contender at one rate and seed. The rate, alpha and the seed compile nothing anew."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from svrg_optax import schedules
from svrg_optax._diagnostics.variance import variance_report
from svrg_optax._epoch.entry import train_epoch
from svrg_optax._passes import stacks
from svrg_optax._svrg.alpha import alpha_svrg

_AGES, _SAMPLE = 6, 16  # The variance is measured at so many steps, each over so many batches.


class Shape(NamedTuple):
    """All that a run's program depends on."""

    epochs: int
    window: int | None  # In batches. None is the base optimizer alone.


class Run(NamedTuple):
    losses: np.ndarray  # On the data and on the held-out data, before training and by epoch.
    removed: dict[int, float]  # The share of the variance, by the snapshot's age.


@dataclasses.dataclass
class Problem:
    loss_fn: Callable[..., Any]
    first_params: Callable[[jax.Array], Any]
    data: Any
    held_out: Any
    optimizer: Callable[[Any, int], optax.GradientTransformation]
    batch_size: int
    cached: bool

    def __post_init__(self) -> None:
        self.examples = len(jax.tree.leaves(self.data)[0])
        self.steps = self.examples // self.batch_size
        self._takes_key = "key" in inspect.signature(self.loss_fn).parameters
        static = ["shape"]
        try:
            jax.eval_shape(lambda rate: self.optimizer(rate, self.steps) and None, 1.0)
        except jax.errors.ConcretizationTypeError:  # As `warmup_cosine_decay_schedule` does.
            static.append("rate")
        self._train = jax.jit(self._train_on, static_argnames=static)
        self._mean_loss = jax.jit(self._mean_loss_of)
        self._report = variance_report(self.loss_fn, stacked=True)

    def run(self, shape: Shape, alpha: float, rate: float, seed: int, *, curves: bool) -> Run:
        """Without `curves`, it measures only the first and the last loss."""
        start, order, masks = jax.random.split(jax.random.key(seed), 3)
        params = jax.tree.map(jnp.asarray, self.first_params(start))
        carry, removed = (params, self._tx(shape, alpha, rate, 0).init(params)), {}
        train = functools.partial(self._train, shape, alpha, rate, self.data)
        losses = [self._losses(params, masks)]
        for epoch in range(shape.epochs):
            rows = np.asarray(
                jax.random.permutation(jax.random.fold_in(order, epoch), self.examples)
            )
            rows = rows[: self.steps * self.batch_size].reshape(self.steps, -1)
            for first in range(0, self.steps, shape.window or self.steps):
                step, window = epoch * self.steps + first, rows[first:][: shape.window]
                key = jax.random.fold_in(masks, step) if self._takes_key else None
                until = functools.partial(train, carry, window, key)
                if curves and shape.window and (epoch, first) == (shape.epochs // 2, 0):
                    now = schedules.linear(alpha, shape.epochs, self.steps)(step)
                    removed = self._removed(carry[0], until, step, window, now, key)
                carry = until(step + len(window))
            if curves or epoch == shape.epochs - 1:
                losses.append(self._losses(carry[0], masks))
        return Run(np.array(jax.device_get(losses), float), removed)

    def _tx(self, shape: Shape, alpha: Any, rate: Any, stop: Any) -> optax.GradientTransformation:
        """From step `stop` on it moves nothing, which shows the parameters inside a window."""
        base = self.optimizer(rate, shape.epochs * self.steps)
        if shape.window is None:
            return base
        correction = alpha_svrg(schedules.linear(alpha, shape.epochs, self.steps))
        return optax.chain(correction, base, optax.scale_by_schedule(lambda step: step < stop))

    def _train_on(
        self,
        shape: Shape,
        alpha: Any,
        rate: Any,
        data: Any,
        carry: Any,
        rows: Any,
        key: Any,
        stop: Any,
    ) -> Any:
        epoch = train_epoch(
            self.loss_fn, self._tx(shape, alpha, rate, stop), cached=self.cached, dtype=None
        )
        return epoch(*carry, _take(data, rows), key=key)[:2]

    def _removed(
        self, snapshot: Any, until: Any, step: int, rows: np.ndarray, alpha: Any, key: Any
    ) -> dict[int, float]:
        spaced = lambda count: np.unique(np.linspace(0, len(rows) - 1, count).round().astype(int))
        sample, shares = _take(self.data, rows[spaced(_SAMPLE)]), {}
        for age in spaced(_AGES).tolist() if len(rows) > 1 else []:
            params = until(step + age)[0]
            raw, corrected = self._report(params, snapshot, sample, coefficient=alpha, key=key)
            shares[age] = float(1 - corrected.total / raw.total)
        return shares

    def _losses(self, params: Any, key: jax.Array) -> list[Any]:
        mean = lambda data: np.nan if data is None else self._mean_loss(params, data, key)
        return [mean(self.data), mean(self.held_out)]

    def _mean_loss_of(self, params: Any, data: Any, key: jax.Array) -> jax.Array:
        """Over every example, in batches of the usual size and a shorter last one."""

        def add(index: Any, batch: Any) -> tuple[Any, jax.Array]:
            keywords = {"key": jax.random.fold_in(key, index)} if self._takes_key else {}
            if isinstance(loss := self.loss_fn(params, batch, **keywords), tuple | list):
                raise TypeError("For `compare`, `loss_fn` must return the loss alone.")
            return index + 1, len(jax.tree.leaves(batch)[0]) * jnp.asarray(loss, float)

        count = len(jax.tree.leaves(data)[0])
        whole = count - count % (size := min(count, self.batch_size))
        stack = jax.tree.map(lambda x: x[:whole].reshape(-1, size, *x.shape[1:]), data)
        index, sums = stacks.scan(add, 0, stack)
        rest = add(index, jax.tree.map(lambda x: x[whole:], data))[1] if whole < count else 0
        return (sums.sum() + rest) / count


def _take(data: Any, rows: Any) -> Any:
    return jax.tree.map(lambda x: x[rows], data)
