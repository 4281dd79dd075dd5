"""α-SVRG as a wrapper, whose snapshot covers the next few batches."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import DTypeLike

from svrg_optax import _equation
from svrg_optax._base import checks, mesh_axes, offloading, precision, state_fields
from svrg_optax._storage import formats, row_access
from svrg_optax._svrg import replay_check, skipping


class WindowedSVRGState(NamedTuple):
    """State of :func:`windowed_svrg`. Its fields are a stored format."""

    recording: jax.Array  # Whether the next call records.
    step: jax.Array  # The real step that the next call records for, or takes.
    table: tuple[Any, ...]  # For each leaf, its rows along axis 0. None for an integer leaf.
    mean: optax.Updates  # Of the rows as stored, once all are recorded. In float32 or wider.
    coefficients: jax.Array  # As last applied: one for each leaf.
    active: jax.Array  # Whether the latest window to be trained on was accepted.
    rejected: jax.Array  # Windows that passed uncorrected.
    inner_state: optax.OptState


def windowed_svrg(
    inner: optax.GradientTransformation,
    alpha: optax.ScalarOrSchedule,
    window: int,
    *,
    dtype: DTypeLike | None = jnp.float32,
) -> optax.GradientTransformationExtraArgs:
    r"""Wraps an optimizer in α-SVRG, for a training step that stays as it is.

    .. math::

        g = \nabla f_i(\theta) - \alpha (h_i - \bar h), \qquad h_i = \nabla f_i(\tilde\theta)

    Give it each run of `window` batches twice, as :func:`replay` does. The first `window` calls of
    ``update`` record their gradients :math:`h_i`. They return zeros and leave `inner` alone, so
    the parameters stay at the snapshot :math:`\tilde\theta`. The next `window` calls correct their
    gradients, and step `inner`. With a window of one epoch, this is the paper's algorithm.

    The first of those steps is at the snapshot, so its gradient must be the one that was recorded.
    If it is not, or if a recorded gradient is not finite, the window passes uncorrected, and
    :func:`window_status` counts it. Make dropout's key from that function's `step`.

    Put the whole optimizer inside, with its schedules and clipping: whatever is outside is called
    twice for each batch. ``update`` needs no keywords, and hands any on to `inner`. Donate the
    state to the step, so that the rows are written in place.

    Args:
        inner: The optimizer, such as :func:`optax.adamw`.
        alpha: A number, or a schedule over the steps of `inner`. 1 gives plain SVRG.
        window: The number of batches that a snapshot covers.
        dtype: The format of the rows: a floating type, or `jnp.int8` or `jnp.int4` with a scale
            for each column. :func:`cache_bytes` gives their size.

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
    _check_arguments(inner, alpha, window, dtype)
    inner, window = optax.with_extra_args_support(inner), int(window)

    def init_fn(params: optax.Params) -> WindowedSVRGState:
        return WindowedSVRGState(
            recording=jnp.ones((), bool),
            step=jnp.zeros((), jnp.int32),
            table=row_access.empty(params, window, dtype),
            mean=precision.wide_zeros(params),
            coefficients=state_fields.per_leaf_zeros(params),
            active=jnp.zeros((), bool),
            rejected=jnp.zeros((), jnp.int32),
            inner_state=inner.init(params),
        )

    @offloading.wherever_the_state_is
    def update_fn(
        updates: optax.Updates, state: Any, params: optax.Params | None = None, **extra_args: Any
    ) -> tuple[optax.Updates, WindowedSVRGState]:
        state = _checked(state, updates, window)
        grads, index = precision.without_float0(updates), state.step % window
        recording, training = state.recording, ~state.recording
        opening, closing = training & (index == 0), index == window - 1
        coefficient = alpha(state.step) if callable(alpha) else alpha
        checks.finite_number("alpha", coefficient)

        table, mean, readable = _record_if(recording, grads, state, index, window)
        row = lambda: row_access.take(readable, mean, index)
        check = lambda: replay_check.is_replay(grads, row(), mean, like=state.active)
        active = skipping.only_if(opening, check, state.active)

        def corrected() -> optax.Updates:
            noise = _equation.noise(row_access.values(row(), mean), mean)
            alphas = jax.tree.map(lambda _: coefficient, updates)
            return _equation.corrected(updates, alphas, noise, applied=active)

        step = lambda grads: inner.update(grads, state.inner_state, params, **extra_args)
        steps, inner_state = skipping.step_if(training, step, corrected, state.inner_state)
        applied = jnp.full_like(state.coefficients, coefficient)
        return steps, WindowedSVRGState(
            recording=recording ^ closing,
            step=jnp.where(recording & closing, state.step - index, state.step + 1),
            table=table,
            mean=mean,
            coefficients=jnp.where(training & active, applied, 0),
            active=active,
            rejected=jnp.where(opening & ~active, state.rejected + 1, state.rejected),
            inner_state=inner_state,
        )

    return optax.GradientTransformationExtraArgs(init_fn, update_fn)


def _record_if(due: jax.Array, grads: Any, state: Any, index: jax.Array, window: int) -> Any:
    """Returns the table and the mean, and the table from which to read this step's row."""

    def write(grads: Any, table: Any, mean: Any, index: jax.Array) -> Any:
        likes = jax.tree.leaves(mean)
        wide = jax.tree.map(lambda grad, like: jnp.asarray(grad, like.dtype), grads, mean)
        row, values = row_access.encoded(wide, replaces=row_access.read(table, likes, index))
        # A value that is not finite stays in the mean, until the next window begins.
        add = lambda total, value: jnp.where(index == 0, 0, total) + value / window
        return row_access.write(table, likes, index, row), jax.tree.map(add, mean, values)

    old = state.table, state.mean
    record = lambda: mesh_axes.as_auto(write, grads, *old, index, like=old)

    def on_a_cpu() -> Any:
        table, mean = skipping.branch(due, record, old)
        return table, mean, table  # It would copy the old table to read from it.

    def on_an_accelerator() -> Any:
        table, mean = record()  # A step needs its row no more, and may as well overwrite it.
        return table, optax.tree.where(due, mean, state.mean), state.table

    return skipping.by_platform(due, on_a_cpu, on_an_accelerator)


def _check_arguments(inner: Any, alpha: Any, window: Any, dtype: Any) -> None:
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
    if not callable(alpha):
        checks.finite_number("alpha", alpha)
    checks.positive_integer("window", window)
    formats.check_dtype(dtype)


def _checked(state: Any, grads: optax.Updates, window: int) -> Any:
    """A checkpoint may be restored with no check of its shapes."""
    state_fields.check_state(state, WindowedSVRGState)
    if (rows := row_access.length(state.table)) not in (None, window):
        raise ValueError(
            f"`opt_state` has a window of {rows} rows, but `windowed_svrg` was made with "
            f"`window={window}`. To change it, call `init` and keep the old `inner_state`."
        )
    mean = checks.aligned_state(state.mean, grads)
    row_access.check(state.table, mean, window)
    state_fields.check_per_leaf(state, mean)
    return state._replace(mean=mean)
