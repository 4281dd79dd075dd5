"""The solver's entry point: its arguments, and its result."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
import optax
from jax.sharding import Mesh

from svrg_optax import _checks, _prox
from svrg_optax._passes import devices
from svrg_optax._passes.loss import Loss, LossFn, WeightFn
from svrg_optax._solver.arrays import Arrays
from svrg_optax._solver.curvature import Curvature
from svrg_optax._solver.descent import Descent
from svrg_optax._solver.layout import Layout
from svrg_optax._solver.objective import Objective
from svrg_optax._solver.problem import Given, Problem
from svrg_optax._solver.result import Progress, Reason, Solution
from svrg_optax._solver.source import Source
from svrg_optax._solver.stream import Stream
from svrg_optax.prox import combine

_MESSAGES: dict[Reason, str] = {
    "converged": "Converged, at a residual of {residual:.1e}{rounding}.",
    "max_epochs": (
        "Stopped after `max_epochs`, at a residual of {residual:.1e}. Go on "
        "from these parameters. Centring the features or a stronger penalty makes it faster."
    ),
    "stalled": (
        "Stalled, perhaps short of the optimum, at a residual of {residual:.1e}. The loss may have "
        "a kink, which belongs in `prox`, or be too ill-conditioned for its dtype: centre the "
        "features, or use float64."
    ),
    "unbounded": (
        "The problem is unbounded: the objective never rises as the parameters grow, as with "
        "separable classes or a wrong sign. Add a penalty or a constraint."
    ),
    "callback": "Stopped by the callback, at a residual of {residual:.1e}.",
}


def minimize(
    loss_fn: LossFn,
    params: optax.Params,
    data: Any,
    *,
    prox: _prox.Prox | None = None,
    args: tuple[Any, ...] = (),
    tol: float | None = None,
    max_epochs: int = 1000,
    batch_size: int | None = None,
    step_size: float | None = None,
    preconditioner: Any = None,
    weight_fn: WeightFn | None = None,
    mesh: Mesh | None = None,
    axis_name: str = "data",
    callback: Callable[[Progress], Any] | None = None,
    seed: int = 0,
) -> Solution:
    """Minimises `loss_fn(params, data, *args)` plus a penalty, by accelerated proximal SVRG.

    It is meant for losses that are convex and smooth, and needs no tuning. An epoch that raises the
    objective or gives a NaN is rolled back. It cannot run inside `jit`.

    Args:
        loss_fn: `loss_fn(params, batch, *args)` is the mean loss of a batch.
        params: A tree of real arrays to start from, such as an earlier solution. Half precision
            is solved and returned in float32.
        data: A tree of arrays or sparse matrices, with the examples along axis 0. Or a function
            that returns an iterable of batches, with the same examples at every call. The
            objective is then the mean of the batches' losses, weighted as in :func:`full_grad`.
        prox: A penalty or constraint from :mod:`svrg_optax.prox`, or one of `optax.projections`.
        args: More arguments for `loss_fn`, as trees of arrays. New values compile nothing.
        tol: Stops when the norm of the proximal gradient is this share of a batch gradient's, each
            parameter being counted in the units of its curvature. The default is 1e-9 in float64
            and 1e-6 in float32. It also stops where rounding allows no more.
        max_epochs: An epoch is a step for each batch, and one full gradient.
        batch_size: For arrays. By default from 4 to 128, for about 500 steps in an epoch.
        step_size: In place of the measured step and scaling. A rollback still lowers it.
        preconditioner: A tree like `params` of positive numbers or arrays that multiply the
            gradient, in place of the measured scaling.
        weight_fn: As in :func:`full_grad`. A stream needs it if its loss divides by anything but
            the batch's length. Arrays do not.
        mesh: Shards the examples over an axis of this mesh. By default, arrays that are on a mesh
            stay there. Under `jax.distributed`, every process passes the same data.
        axis_name: The axis of `mesh` that splits the data.
        callback: Gets a :class:`Progress` after each epoch. It may raise `StopIteration` to stop.
        seed: For the order of the examples and the probes of curvature.

    Returns:
        A :class:`Solution`. Check its `converged`.

    Raises:
        ValueError: If the data are empty, not finite or of unequal lengths, or the objective is not
            finite at the start.

    Examples:
        >>> import jax.numpy as jnp, svrg_optax as svrg
        >>> loss = lambda w, batch: jnp.mean((batch[0] @ w - batch[1]) ** 2) / 2
        >>> data = jnp.eye(3), jnp.array([4.0, 0.5, -2.0])
        >>> result = svrg.minimize(loss, jnp.zeros(3), data, prox=svrg.prox.l1(1 / 3))
        >>> print(result.converged, [round(w, 3) for w in result.params.tolist()])
        True [3.0, 0.0, -1.0]
    """
    if isinstance(data, Iterator):
        raise TypeError(
            "`data` is an iterator, which is spent after one pass. Pass a function that makes it."
        )
    if devices.tracing((params, args, data)):
        raise TypeError("`minimize` cannot be traced. Call it outside `jit`, `vmap` and `grad`.")
    _check_options(args, tol, max_epochs, batch_size, step_size, callback)
    loss, layout = Loss(loss_fn, False, weight_fn), Layout(params)
    rng = np.random.default_rng(seed)
    prox = None if prox is None else _prox.resolve_masks(combine(prox), params)
    with jax.transfer_guard("allow"), np.errstate(all="ignore"):
        start = layout.to_host(params)
        if not np.isfinite(start).all():
            raise ValueError("`params` has a NaN or an infinity. Start from finite values.")
        if preconditioner is not None:
            preconditioner = _flat_preconditioner(preconditioner, params, layout)
        source = _open(data, loss, batch_size and int(batch_size), mesh, axis_name, rng)
        given = Given(args, [] if prox is None else _prox.settings(prox))
        place = source.mesh and devices.replicated(source.mesh)
        given = devices.outside_mesh(jax.device_put)(given, place)
        objective = Objective(Problem(loss, prox, layout, given, source.sample), given, source, rng)
        point = objective.at(start)
        if not point.finite:
            raise ValueError(
                f"The objective or its gradient is not finite at the start, where the objective is "
                f"{point.value}. Start from other `params`, and look for an overflow, a logarithm "
                "or a root of 0 in `loss_fn`. A norm's kink belongs in `prox`."
            )
        tol = (1e-9 if objective.eps < 1e-10 else 1e-6) if tol is None else float(tol)
        curvature = Curvature(objective, point, preconditioner, step_size and float(step_size))
        descent = Descent(objective, curvature, point, tol)
        reason, history = _run(descent, max_epochs, callback)
        best = devices.outside_mesh(devices.from_host)(layout.unflatten(descent.point.x))
        best = devices.place_like(params, best)

    last = history[-1]
    rounding = ", where rounding allows no more" * (last.residual > tol)
    return Solution(
        params=best,
        converged=reason == "converged",
        reason=reason,
        message=_MESSAGES[reason].format(residual=last.residual, rounding=rounding),
        objective=last.objective,
        residual=last.residual,
        epochs=last.epoch,
        passes=last.passes,
        batch_size=source.batch_size,
        history=tuple(history),
    )


def _run(
    descent: Descent, max_epochs: int, callback: Callable[[Progress], Any] | None
) -> tuple[Reason, list[Progress]]:
    reason, history = descent.verdict(), [descent.progress()]
    while reason is None and len(history) <= max_epochs:
        descent.advance()
        reason = descent.verdict()
        history.append(descent.progress())
        try:
            if callback is not None:
                callback(history[-1])
        except StopIteration:
            reason = reason or "callback"
    return reason or "max_epochs", history


def _open(
    data: Any,
    loss: Loss,
    batch_size: int | None,
    mesh: Mesh | None,
    axis: str,
    rng: np.random.Generator,
) -> Source:
    if mesh is None:
        mesh, axis = _mesh_under(data, axis)
    if mesh is not None:
        devices.check_axis(mesh, axis)
        mesh = Mesh(mesh.devices, mesh.axis_names)  # With Auto axes, which take any loss.
    if not callable(data):
        return Arrays(data, batch_size, mesh, axis, rng)
    if batch_size is not None:
        raise ValueError("`batch_size` is for arrays. A stream's batches are used as they come.")
    return Stream(data, loss, mesh, axis)


def _mesh_under(data: Any, axis: str) -> tuple[Mesh | None, str]:
    """The mesh that the data are on, and the axis that splits their examples."""
    found = None
    for leaf in jax.tree.leaves(data):
        if mesh := getattr(getattr(leaf, "sharding", None), "mesh", None):
            if (name := (*leaf.sharding.spec, None)[0]) is not None:
                return mesh, name if isinstance(name, str) else name[0]
            found = mesh
    return found, axis if found is None or axis in found.axis_names else found.axis_names[0]


def _flat_preconditioner(preconditioner: Any, params: Any, layout: Layout) -> np.ndarray:
    if jax.tree_util.all_leaves([preconditioner]) and np.ndim(preconditioner) == 0:
        preconditioner = jax.tree.map(lambda _: preconditioner, params)
    remedy = "Pass a tree like the parameters."
    tree = _checks.aligned("preconditioner", preconditioner, params, remedy, scalars=True)
    flat = layout.to_host(tree)
    if not ((flat > 0) & (flat < np.inf)).all():
        raise ValueError("`preconditioner` must be finite and above 0 everywhere.")
    return flat


def _check_options(
    args: Any, tol: Any, max_epochs: Any, batch_size: Any, step_size: Any, callback: Any
) -> None:
    if not isinstance(args, tuple):
        raise TypeError(f"`args` must be a tuple, got {type(args).__name__}. Write `args=(x,)`.")
    if not (callback is None or callable(callback)):
        raise TypeError(f"`callback` must be a function, got {callback!r}.")
    if batch_size is not None:
        _checks.positive_integer("batch_size", batch_size)
    if max_epochs != 0:
        _checks.positive_integer("max_epochs", max_epochs)
    for name, value in {"tol": tol, "step_size": step_size}.items():
        if value is not None:
            _checks.finite_number(name, value)
            if value < 0 or (value == 0 and name == "step_size"):
                raise ValueError(f"`{name}` must be above 0, got {value}.")
