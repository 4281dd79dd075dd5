"""Trains one contender at one rate and seed. The rate, alpha and the seed compile nothing anew."""

import dataclasses
import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from svrg_optax._base import precision
from svrg_optax._beyond.window.transformation import WindowedSVRGState
from svrg_optax._chain import states
from svrg_optax._compare import examples, variance
from svrg_optax._compare.contenders import Contender, Shape
from svrg_optax._compare.examples import Examples
from svrg_optax._compare.measuring import Measure, Metrics, takes_key
from svrg_optax._epoch.entry import train_epoch
from svrg_optax._passes import arguments, summing
from svrg_optax._passes.batches import Batch
from svrg_optax._passes.loss import Inputs, Loss

TUNING_SEED = 0  # The reported ones count from 1.

_AGES, _SAMPLE = 6, 16  # The variance is measured at so many steps, each over so many batches.
_NO_STOP = np.iinfo(np.int32).max


class Model(NamedTuple):
    params: Any
    state: Any


class Point(NamedTuple):
    """One measurement of a run."""

    epoch: int
    metrics: Metrics
    held_out: Metrics | None


class Run(NamedTuple):
    points: list[Point]  # From before training to the end, which is all NaN if the run diverged.
    seconds: float  # Of training alone.
    model: Model | None
    removable: dict[int, float]  # The share of the gradients' variance, by the snapshot's age.


class _Carry(NamedTuple):
    params: Any
    opt_state: Any
    state: Any


@dataclasses.dataclass
class Problem:
    loss: Loss
    first_params: Callable[[jax.Array], Any]
    first_state: Callable[[jax.Array], Any]
    data: Examples
    held_out: Examples | None
    evaluate: Callable[..., Any] | None
    optimizer: Callable[[Any, int], optax.GradientTransformation]
    batch_size: int
    epochs: int

    def __post_init__(self) -> None:
        self.steps = len(self.data.order) // self.batch_size
        self.first_model = functools.cache(self._first_model)
        self.first_point = functools.cache(lambda seed: self._point(0, self.first_model(seed)))
        reference = self.first_model(TUNING_SEED).state
        self._measure = Measure(self.loss, self.evaluate, self.batch_size, reference)
        self._measure_loss = Measure(self.loss, None, self.batch_size, reference)

        static = ["shape"]
        try:
            jax.eval_shape(
                lambda rate: self.optimizer(rate, self.epochs * self.steps) and None, 1.0
            )
        except arguments.UNTRACEABLE:  # As `warmup_cosine_decay_schedule` reads its rate.
            static.append("rate")
        jit = self.loss.partitioning.jit
        self._init = jit(self._init_of, static_argnames=static)
        self._train = jit(self._train_on, static_argnames=[*static, "cached"])
        self._removable = jit(functools.partial(variance.removable_share, self.loss))

    def check_before_training(self) -> None:
        """A loss that is not finite from the start says nothing about any method."""
        first, model = self.first_point(TUNING_SEED), self.first_model(TUNING_SEED)
        for data, metrics in (self.data, first.metrics), (self.held_out, first.held_out):
            if data and metrics and not np.isfinite(metrics["loss"]):
                raise _bad_data(data, "loss")
        if self.data.not_finite:  # A loss may mask a NaN, and still let it into the gradient.
            cuts = range(self.batch_size, len(self.data.order) - self.batch_size, self.batch_size)
            batches = (examples.take(self.data.arrays, x) for x in np.split(self.data.order, cuts))
            inputs = Inputs(model.params, (), self._key(0, 0), model.state)
            mean = summing.Pass(self.loss)(inputs, self.loss.read_to_devices(batches)).full_grad
            if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(jax.device_get(mean))):
                raise _bad_data(self.data, "gradient")

    def run(
        self, contender: Contender, rate: float, seed: int, on_epoch: Callable[[int, float], None]
    ) -> Run:
        """`on_epoch` gets each epoch's cost, in epochs of the base optimizer, and its seconds."""
        shape, first = contender.shape, self.first_model(seed)
        carry = _Carry(first.params, self._init(shape, rate, first.params), first.state)
        points, seconds, removable = [self.first_point(seed)], 0.0, {}
        measured = {shape.epochs} if seed == TUNING_SEED else _epochs_to_measure(contender)
        # The variance belongs to the model, so one run of the base optimizer is enough for it.
        shows_variance = seed == 1 and contender.alpha == 0 and shape.epochs == self.epochs
        for epoch in range(shape.epochs):
            began, before = time.perf_counter(), carry
            if shape.has_table:
                rows, indices = self.data.fixed(self.batch_size, seed, epoch)
            else:
                rows, indices = self.data.shuffled(self.batch_size, seed, epoch), None
            options = shape, rate, contender.cost == 2, float(contender.alpha or 0), seed, indices
            train = functools.partial(self._train, *options, self.data.arrays)
            for start in range(0, self.steps, shape.window):
                step = epoch * self.steps + start
                carry, is_finite = train(rows[start:][: shape.window], carry, step, _NO_STOP)
            is_finite = jax.device_get(is_finite)
            seconds += (spent := time.perf_counter() - began)
            on_epoch(contender.cost, spent)

            if not is_finite:
                self._check_batches(first, rows)
                on_epoch(contender.cost * (shape.epochs - 1 - epoch), 0.0)
                points += [
                    _diverged(points[0], later) for later in sorted(measured) if later > epoch
                ]
                break
            if epoch + 1 in measured:
                points.append(self._point(epoch + 1, _to_evaluate(carry)))
            if shows_variance and epoch == shape.epochs // 2:
                until = functools.partial(train, rows, before, epoch * self.steps)
                removable = self._removable_by_age(before, rows, until, epoch * self.steps)
        return Run(points, seconds, _to_evaluate(carry) if seed == 1 else None, removable)

    def _first_model(self, seed: int) -> Model:
        key = jax.random.key(seed)  # One key for both, since one call of `init` may give both.
        model = Model(self.first_params(key), self.first_state(key))
        self.loss.inputs(model.params, (model.state,) if self.loss.stateful else (), None)
        # A Python number's weak type would not last, and the second epoch would be compiled anew.
        firm = lambda x: jnp.asarray(x, jax.typeof(x).dtype) if jax.typeof(x).weak_type else x
        return self.loss.partitioning.place_shared(jax.device_put(jax.tree.map(firm, model)))

    def _key(self, seed: Any, step: Any) -> Any:
        if not takes_key(self.loss.loss_fn):
            return None
        return jax.random.fold_in(jax.random.fold_in(jax.random.key(_NO_STOP - 1), seed), step)

    def _tx(self, shape: Shape, rate: Any, alpha: Any, indices: Any, stop: Any) -> Any:
        """From step `stop` on it moves nothing, which shows the parameters inside an epoch."""
        return optax.chain(
            shape.correction(alpha, self.steps, indices),
            self.optimizer(rate, shape.epochs * self.steps),
            optax.scale_by_schedule(lambda step: step < stop),
        )

    def _init_of(self, shape: Shape, rate: Any, params: Any) -> Any:
        opt_state = self._tx(shape, rate, 0.0, None, 0).init(params)
        if states.holds(opt_state[1], states.SVRGState | states.SAGAState | WindowedSVRGState):
            raise ValueError(
                "`optimizer` must make the base optimizer alone. Take SVRG or SAGA out of it: "
                "`compare` adds them, as `alphas` and `methods` say."
            )
        return opt_state

    def _train_on(
        self,
        shape: Shape,
        rate: Any,
        cached: bool,
        alpha: Any,
        seed: Any,
        indices: Any,
        arrays: Any,
        rows: Any,
        carry: _Carry,
        step: Any,
        stop: Any,
    ) -> tuple[_Carry, jax.Array]:
        """Also returns whether the parameters are still finite."""
        loss, mesh = self.loss, self.loss.partitioning
        epoch = train_epoch(
            loss.loss_fn,
            self._tx(shape, rate, alpha, indices, stop),
            stateful=loss.stateful,
            has_aux=loss.has_aux,
            weight_fn=loss.weight_fn,
            cached=cached,
            mesh=mesh.mesh,
            axis_name=mesh.axis,
        )
        stack, key = examples.take(arrays, rows), self._key(seed, step)
        args = (carry.state,) if loss.stateful else ()
        params, opt_state, *rest = epoch(carry.params, carry.opt_state, stack, *args, key=key)
        state = rest[0] if loss.stateful else None
        finite = [jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(params)]
        return _Carry(params, opt_state, state), jnp.array(finite).all()

    def _point(self, epoch: int, model: Model) -> Point:
        on_held_out = self.held_out and self._measure(*model, self.held_out)
        return Point(epoch, self._measure(*model, self.data), on_held_out or None)

    def _check_batches(self, first: Model, rows: np.ndarray) -> None:
        """A run has not diverged if one of its batches has no finite loss even before training."""
        values, weights = self._measure_loss.by_batch(*first, self.data, [rows])
        if not np.isfinite(values["loss"][weights > 0]).all():
            raise _bad_data(self.data, "loss")

    def _removable_by_age(
        self, snapshot: _Carry, rows: np.ndarray, until: Callable[[int], Any], step: int
    ) -> dict[int, float]:
        spaced = lambda last, count: np.unique(np.linspace(0, last, count).round().astype(int))
        rows = rows[spaced(len(rows) - 1, _SAMPLE)]
        sample = Batch(examples.take(self.data.arrays, rows), np.arange(len(rows), dtype=np.int32))
        inputs, shares = Inputs(snapshot.params, (), self._key(1, step), snapshot.state), {}
        for age in spaced(self.steps, _AGES).tolist():
            params = until(step + age)[0].params if age else snapshot.params
            shares[age] = float(
                self._removable(inputs._replace(params=params), snapshot.params, sample)
            )
        return shares


def _epochs_to_measure(contender: Contender) -> set[int]:
    """Enough for a curve, and few enough to cost about a tenth of the run."""
    count = min(max(4, contender.work // 3), 20)
    return set(
        np.ceil(np.arange(1, count + 1) * contender.shape.epochs / count).astype(int).tolist()
    )


def _to_evaluate(carry: _Carry) -> Model:
    """A schedule-free optimizer trains at other parameters than those that it ends with."""
    is_free = lambda node: isinstance(node, optax.contrib.ScheduleFreeState)
    found = list(filter(is_free, jax.tree.leaves(carry.opt_state, is_leaf=is_free)))
    if not found:
        return Model(carry.params, carry.state)
    if len(found) > 1 or len(jax.tree.leaves(found[0].z)) < len(jax.tree.leaves(carry.params)):
        raise ValueError(
            "`compare` cannot score a schedule-free optimizer that trains only some of the "
            "parameters. Put `optax.contrib.schedule_free` around the whole optimizer."
        )
    averaged = optax.contrib.schedule_free_eval_params(found[0], carry.params)
    keep = lambda new, old: new.astype(old.dtype) if precision.is_inexact(old) else old
    return Model(jax.tree.map(keep, averaged, carry.params), carry.state)


def _diverged(like: Point, epoch: int) -> Point:
    nothing = lambda metrics: metrics and dict.fromkeys(metrics, np.nan)
    return Point(epoch, nothing(like.metrics), nothing(like.held_out))


def _bad_data(data: Examples, what: str) -> ValueError:
    cause = (
        "If the loss is a mean over a mask, which a batch can leave empty, pass its count as "
        "`weight_fn`. Otherwise, check the first parameters."
    )
    if data.not_finite:
        cause = f"{data.name} has {data.not_finite}. Remove that example, or fill the value in."
    return ValueError(f"The {what} is not finite on {data.name}, even before training. {cause}")
