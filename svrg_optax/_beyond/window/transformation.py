"""α-SVRG as a wrapper, whose snapshot covers the next few batches."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import DTypeLike

from svrg_optax import _equation
from svrg_optax._base import checks, mesh_axes, offloading, precision, state_fields
from svrg_optax._beyond.window import position, replay_check, skipping, stopping
from svrg_optax._storage import formats, row_access

_OR_GO_ON = " With `throw=False`, such windows pass uncorrected, and `window_status` counts them."
_FAULTS = {
    position.Fault.NO_TURN: (
        "`windowed_svrg` found no gradient that came twice in a row in two whole windows, so it "
        "can correct nothing. Either the batches are not replayed: loop over `svrg.replay(batches, "
        "window={window})`. Or a batch's second visit has other dropout masks: make each random "
        "key in the step with `jax.random.fold_in(key, svrg.window_status(opt_state).step)`. Or "
        "something outside `windowed_svrg` moves the parameters: put it inside."
    ),
    position.Fault.OTHER_LENGTH: (
        "`windowed_svrg` keeps falling out of step with the batches, so it can "
        "correct nothing. Either `replay` has another length: give it `window={window}`, times the "
        "micro-batches in one update. Or the trainer discards calls in every window: skip bad "
        "steps inside, with `windowed_svrg(optax.apply_if_finite(...), ...)`."
    ),
    position.Fault.MOVING_PARAMETERS: (
        "The parameters moved while `windowed_svrg` was recording, in two windows in a row, so it "
        "can correct nothing. Put whatever changes them inside, as in `windowed_svrg(optax.chain("
        "...), ...)`, or skip it while `svrg.window_status(opt_state).recording`."
    ),
}
OPAQUE_SAM_INSIDE = (
    "`opt_state` has `windowed_svrg` around `optax.contrib.sam(opaque_mode=True)`, which is wrong: "
    "the step would be made from the uncorrected result of SAM's `grad_fn`. Compute SAM's gradient "
    "yourself, and pass it to a window without the wrapper."
)


class WindowedSVRGState(NamedTuple):
    """State of :func:`windowed_svrg`. Its fields are a stored format."""

    recording: jax.Array  # Whether the window still lacks rows.
    step: jax.Array  # The real steps so far, and while recording, also the rows recorded.
    table: tuple[Any, ...]  # For each leaf, its rows along axis 0. None for an integer leaf.
    mean: optax.Updates  # Of the rows as stored, once all are recorded. In float32 or wider.
    coefficients: jax.Array  # One for each leaf: as last applied if `active`, or else notes.
    active: jax.Array  # Whether the last call corrected its gradient.
    rejected: jax.Array  # Windows that passed uncorrected.
    inner_state: optax.OptState


def windowed_svrg(
    inner: optax.GradientTransformation,
    alpha: optax.ScalarOrSchedule,
    window: int,
    *,
    dtype: DTypeLike | None = jnp.float32,
    throw: bool = True,
) -> optax.GradientTransformationExtraArgs:
    r"""Wraps an optimizer in α-SVRG, for a training step that stays as it is.

    .. math::

        g = \nabla f_i(\theta) - \alpha (h_i - \bar h), \qquad h_i = \nabla f_i(\tilde\theta)

    Give it each group of `window` batches backwards and then forwards, as :func:`replay` does. The
    first `window` calls of ``update`` record their gradients :math:`h_i`. They return zeros and
    leave `inner` alone, so the parameters stay at the snapshot :math:`\tilde\theta`. The next
    `window` calls correct their gradients, and step `inner`. With a window of one epoch, this is
    the paper's algorithm.

    The first of those steps must repeat the gradient that was recorded last, so make dropout's key
    from the `step` of :func:`window_status`. If it does not, as after a resume or a discarded call,
    the optimizer waits for two equal gradients in a row, and is then in step again. That window
    passes uncorrected and is counted, like one with a gradient that is not finite.

    Put the whole optimizer inside, with its schedules and clipping: whatever is outside is called
    twice for each batch. ``update`` needs no keywords, and hands any on to `inner`. Donate the
    state to the step, so that the rows are written in place.

    Args:
        inner: The optimizer, such as :func:`optax.adamw`.
        alpha: A number, or a schedule over the steps of `inner`. 1 gives plain SVRG.
        window: The number of batches that a snapshot covers.
        dtype: The format of the rows: a floating type, or `jnp.int8` or `jnp.int4` with a scale
            for each column. :func:`cache_bytes` gives their size.
        throw: Whether windows that can never match stop the run with a `RuntimeError`, also from
            inside `jit`: with no `replay`, other keys on the second visit, or parameters that move
            while it records. With `False` they pass uncorrected and are counted, and the update
            has no host callback, which `jax.export` and the persistent compilation cache need.
            On a GPU it is also much faster, since the host need not wait for the device.

    Returns:
        A :class:`optax.GradientTransformationExtraArgs`.

    Examples:
        >>> import jax, optax, svrg_optax as svrg
        >>> loss = lambda p, batch: (p - batch) ** 2 / 2
        >>> params, tx = 0.0, svrg.windowed_svrg(optax.sgd(0.5), alpha=1.0, window=2)
        >>> state = tx.init(params)
        >>> for batch in svrg.replay([1.0, 3.0], window=2):
        ...     updates, state = tx.update(jax.grad(loss)(params, batch), state, params)
        ...     params = optax.apply_updates(params, updates)
        ...     print(params)
        0.0
        0.0
        1.0
        1.5

    References:
        Yin et al., `A Coefficient Makes SVRG Effective <https://arxiv.org/abs/2311.05589>`_, 2025

        Lei and Jordan, `Less than a Single Pass: Stochastically Controlled Stochastic Gradient
        <https://arxiv.org/abs/1609.03261>`_, 2017
    """
    _check_arguments(inner, alpha, window, dtype, throw)
    inner, window = optax.with_extra_args_support(inner), int(window)
    messages = [_FAULTS[fault].format(window=window) + _OR_GO_ON for fault in sorted(_FAULTS)]

    def init_fn(params: optax.Params) -> WindowedSVRGState:
        trained = _differentiated(params)
        return WindowedSVRGState(
            recording=jnp.ones((), bool),
            step=jnp.zeros((), jnp.int32),
            table=row_access.empty(trained, window, dtype),
            mean=precision.wide_zeros(trained),
            coefficients=state_fields.per_leaf_zeros(trained),
            active=jnp.zeros((), bool),
            rejected=jnp.zeros((), jnp.int32),
            inner_state=inner.init(params),
        )

    @offloading.wherever_the_state_is
    def update_fn(
        updates: optax.Updates, state: Any, params: optax.Params | None = None, **extra_args: Any
    ) -> tuple[optax.Updates, WindowedSVRGState]:
        state = _checked(state, updates, window)
        grads, now = precision.without_float0(updates), position.from_state(state)
        real_step = now.step(window)
        coefficient = alpha(real_step) if callable(alpha) else alpha
        checks.finite_number("alpha", coefficient)

        evidence = skipping.only_if(
            now.is_first_call(window) | now.expects_turn(window) | now.may_turn_early(window),
            lambda: replay_check.gather(
                grads, _differentiated(params), state.table, state.mean, now, window
            ),
            replay_check.nothing(now),
        )
        trains, rejects, fault, after = position.decide(now, evidence, window)
        if throw:
            # Always true. Every result depends on `trains`, so none can be had without the check.
            trains &= stopping.stop_if(fault, messages) == fault
        index = (real_step % window).astype(jnp.uint32)  # A signed one costs a test in each leaf.
        table, mean, readable = _record_if(~trains, grads, state, now, index, window)

        def corrected() -> optax.Updates:
            correct = skipping.traced_once_per_shape(_corrected_leaf, now)
            leaves, structure = jax.tree.flatten(updates)
            means = jax.tree.leaves(mean)
            results = [
                correct(grad, rows, leaf_mean, index, coefficient, after.correcting)
                for grad, rows, leaf_mean in zip(leaves, readable, means, strict=True)
            ]
            return jax.tree.unflatten(structure, results)

        step = lambda grads: inner.update(grads, state.inner_state, params, **extra_args)
        steps, inner_state = skipping.step_if(trains, step, corrected, state.inner_state)
        if isinstance(params, optax.LookaheadParams) and not isinstance(steps, type(params)):
            steps = optax.LookaheadParams(steps, steps)  # Outside `jit`, a skip gives bare zeros.
        return steps, WindowedSVRGState(
            **position.as_fields(after, applied=jnp.full_like(state.coefficients, coefficient)),
            table=table,
            mean=mean,
            rejected=jnp.where(rejects, state.rejected + 1, state.rejected),
            inner_state=inner_state,
        )

    return optax.GradientTransformationExtraArgs(init_fn, update_fn)


def next_call(state: WindowedSVRGState) -> tuple[jax.Array, jax.Array]:
    """Whether the next call records, and its real step. The state may be stacked, as for `pmap`."""
    now = position.from_state(_bookkeeping(state))
    tables = jax.tree.leaves(state.table)
    stacked_axes = now.counter.ndim  # The rows lie along the first axis after these.
    window = tables[0].shape[stacked_axes] if tables else 1
    return now.recording | (now.waited > 0), now.step(window)


def applied_coefficients(state: Any) -> jax.Array:
    """Each leaf's coefficient in the last call, which is 0 if that corrected nothing."""
    state = _bookkeeping(state)
    return jnp.where(state.active[..., None], state.coefficients, 0)


def holds_opaque_sam(inner_state: optax.OptState) -> bool:
    is_opaque = lambda node: isinstance(node, optax.contrib.SAMState) and node.cache is None
    return any(map(is_opaque, jax.tree.leaves(inner_state, is_leaf=is_opaque)))


def _bookkeeping(state: WindowedSVRGState) -> WindowedSVRGState:
    """Takes the small fields out of NNX's variables, and out of the host's memory."""
    fields = {}
    for name in ("recording", "step", "coefficients", "active"):
        (array,) = jax.tree.leaves(getattr(state, name))
        fields[name] = offloading.fetched(array)
    return state._replace(**fields)


def _differentiated(params: Any) -> Any:
    """The parameters that the gradients belong to. `optax.lookahead` keeps a second, slow set."""
    return params.fast if isinstance(params, optax.LookaheadParams) else params


def _corrected_leaf(grad: Any, rows: Any, mean: Any, index: Any, alpha: Any, applied: Any) -> Any:
    recorded = row_access.values(row_access.take((rows,), mean, index), mean)
    noise = _equation.noise(recorded, mean)
    return _equation.corrected(grad, alpha, noise, applied)


def _record_if(
    due: jax.Array, grads: Any, state: Any, now: position.Position, index: jax.Array, window: int
) -> tuple[Any, Any, Any]:
    """Returns the table and the mean, and the table from which to read this step's row."""

    def write_leaf(grad: Any, rows: Any, mean: Any, index: Any, first: Any, adds: Any) -> Any:
        replaced = row_access.read([rows], [mean], index)
        row, value = row_access.encoded(jnp.asarray(grad, mean.dtype), replaced)
        # A value that is not finite stays in the mean, until the next window begins.
        total = jnp.where(first, 0, mean) + value / window
        return row_access.write([rows], [mean], index, row)[0], jnp.where(adds, total, mean)

    def write(grads: Any, table: Any, mean: Any, *scalars: jax.Array) -> tuple[Any, Any]:
        means, structure = jax.tree.flatten(mean)
        write_one = skipping.traced_once_per_shape(write_leaf, now)
        new_rows, new_means = [], []
        for grad, rows, leaf_mean in zip(jax.tree.leaves(grads), table, means, strict=True):
            rows, leaf_mean = write_one(grad, rows, leaf_mean, *scalars)
            new_rows.append(rows)
            new_means.append(leaf_mean)
        return row_access.like_table(table, new_rows), jax.tree.unflatten(structure, new_means)

    old = state.table, state.mean
    # A window that waits writes over row 0, and keeps its mean as the measure of a miss.
    scalars = index, now.is_first_call(window), now.recording
    record = lambda: mesh_axes.as_auto(write, grads, *old, *scalars, result_like=old)

    def on_a_cpu() -> tuple[Any, Any, Any]:
        table, mean = skipping.branch(due, record, old)
        return table, mean, table  # A read from the old table would make XLA copy all of it.

    def on_an_accelerator() -> tuple[Any, Any, Any]:
        # Every call writes. A step reads its row from the old table, and never needs it again.
        return *record(), state.table

    return skipping.by_platform(due, on_a_cpu, on_an_accelerator)


def _check_arguments(inner: Any, alpha: Any, window: Any, dtype: Any, throw: Any) -> None:
    if not (hasattr(inner, "init") and hasattr(inner, "update")):
        raise TypeError(
            f"`inner` must be an optimizer such as `optax.adamw(...)`, got {type(inner).__name__}. "
            "`windowed_svrg` wraps it, and is not chained before it."
        )
    if isinstance(window, jax.core.Tracer) or isinstance(dtype, jax.Array):
        raise TypeError(
            "`window` and `dtype` decide the state's size, so they cannot be traced or scheduled. "
            "With `optax.inject_hyperparams`, name both in `static_args`."
        )
    if not isinstance(throw, bool):
        raise TypeError(f"`throw` must be `True` or `False`, got {throw!r}.")
    if not callable(alpha):
        checks.finite_number("alpha", alpha)
    checks.positive_integer("window", window)
    formats.check_dtype(dtype)


def _checked(state: Any, grads: optax.Updates, window: int) -> Any:
    """A checkpoint may be restored with no check of its shapes."""
    state_fields.check_state(state, WindowedSVRGState)
    if holds_opaque_sam(state.inner_state):
        raise ValueError(OPAQUE_SAM_INSIDE)
    if (rows := row_access.length(state.table)) not in (None, window):
        raise ValueError(
            f"`opt_state` has a window of {rows} rows, but `windowed_svrg` was made with "
            f"`window={window}`. To change it, call `init` and keep the old `inner_state`."
        )
    mean = checks.aligned_state(state.mean, grads)
    row_access.check(state.table, mean, window)
    state_fields.check_per_leaf(state, mean)
    return state._replace(mean=mean)
