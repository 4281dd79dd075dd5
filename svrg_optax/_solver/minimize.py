"""The solver's entry point: its arguments, and its result."""

import functools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np
import optax
from jax.sharding import Mesh

from svrg_optax._base import checks, conversion
from svrg_optax._beyond import penalties
from svrg_optax._passes import devices
from svrg_optax._passes.loss import Loss, LossFn, WeightFn
from svrg_optax._solver import descent, penalty, recheck, result, sparse, svrg
from svrg_optax._solver.arrays import Arrays
from svrg_optax._solver.curvature import Curvature
from svrg_optax._solver.layout import Layout
from svrg_optax._solver.objective import Objective, Point
from svrg_optax._solver.result import Progress, Solution
from svrg_optax._solver.source import Problem, Source
from svrg_optax._solver.stream import Stream
from svrg_optax.prox import combine


def minimize(
    loss_fn: LossFn,
    params: optax.Params,
    data: Any,
    *,
    prox: penalties.ProxLike | None = None,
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
    """Minimises `loss_fn(params, data, *args)` plus a penalty, by proximal SVRG and Newton steps.

    It is meant for losses that are convex and smooth, and needs no tuning. Large, streamed and
    sharded data start with epochs of SVRG. Newton steps finish, and estimate how far the objective
    is above its minimum. It cannot run inside `jit`.

    Args:
        loss_fn: `loss_fn(params, batch, *args)` is the mean loss of a batch.
        params: A tree of real arrays to start from, such as an earlier solution. Half precision
            is solved and returned in float32.
        data: A tree of arrays, frames or sparse matrices, with the examples along axis 0. Or a
            stream: a loader, or a function that returns an iterable of batches, with the same
            examples in every pass. The objective is then the mean of the batches' losses, weighted
            as in :func:`full_grad`.
        prox: A penalty or constraint from :mod:`svrg_optax.prox`, or one of `optax.projections`.
        args: More arguments for `loss_fn`, as trees of arrays. New values compile nothing.
        tol: Stops when the estimated gap to the minimum is at most `tol**2` of the objective. The
            default is 1e-8 in float64 and 1e-6 in float32. It also stops where rounding allows no
            more.
        max_epochs: An epoch is a step of SVRG for each batch, or else one Newton step.
        batch_size: Of SVRG, for arrays. By default from 4 to 1,024, for about 500 steps in an
            epoch. This argument and the next two make even a small problem start with SVRG.
        step_size: Of SVRG, in place of the measured step and scaling. A rollback still lowers it.
        preconditioner: A tree like `params` of positive numbers or arrays that multiply the
            gradient in SVRG, in place of the measured scaling.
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
    params, args = conversion.as_arrays(params, "`params`"), conversion.as_arrays(args, "`args`")
    loss, layout = Loss(loss_fn, False, weight_fn), Layout(params)
    rng = np.random.default_rng(seed)
    prox = None if prox is None else penalties.resolve_masks(combine(prox), params)
    with jax.transfer_guard("allow"), np.errstate(all="ignore"):
        start = layout.to_host(params)
        if not np.isfinite(start).all():
            raise ValueError("`params` has a NaN or an infinity. Start from finite values.")
        if preconditioner is not None:
            preconditioner = _flat_preconditioner(preconditioner, params, layout)
        problem = Problem(loss, layout, args)
        open_data = lambda problem: _open(problem, data, batch_size, mesh, axis_name, rng)
        source = open_data(problem)
        objective = Objective(source, layout, penalty.on_host(prox, layout))
        point = objective.at(objective.penalty.proximal(start, penalty.NO_STEP))
        if not point.finite:
            raise ValueError(
                f"The objective or its gradient is not finite at the start, where the objective is "
                f"{point.value}. Start from other `params`, and look for an overflow, a logarithm "
                "or a root of 0 in `loss_fn`. A norm's kink belongs in `prox`."
            )
        tol = objective.precision.tol if tol is None else float(tol)
        curvature = Curvature(objective, rng)
        options = prox, preconditioner, step_size, rng
        make_svrg = functools.partial(svrg.SVRG, objective, curvature, *options)
        is_tuned = any(option is not None for option in (batch_size, step_size, preconditioner))
        with_svrg = is_tuned or svrg.suits(source)
        true_gap = functools.partial(recheck.gap_in_float64, problem, open_data, objective, rng)
        states = descent.run(objective, curvature, point, tol, make_svrg, with_svrg, true_gap)
        point, gap, verdict, history = _follow(states, objective, curvature, max_epochs, callback)
        best = devices.outside_mesh(devices.from_host)(layout.unflatten(point.x))
        best = devices.place_like(params, best)

    return Solution(
        params=best,
        converged=verdict.reason == "converged",
        reason=verdict.reason,
        message=verdict.message.format(gap=gap),
        objective=point.value,
        residual=history[-1].residual,
        epochs=history[-1].epoch,
        passes=objective.passes,
        batch_size=source.batch_size,
        history=tuple(history),
        gap=np.inf if verdict.reason == "unbounded" else gap,
    )


def _follow(
    states: Iterator[descent.State],
    objective: Objective,
    curvature: Curvature,
    max_epochs: int,
    callback: Callable[[Progress], Any] | None,
) -> tuple[Point, float, result.Verdict, list[Progress]]:
    """Records each epoch, until a verdict, the callback or `max_epochs` ends the run."""
    history: list[Progress] = []
    while True:
        point, gap, accepted, step_size, verdict = next(states)
        epoch, residual = len(history), curvature.residual(point, gap)
        history.append(
            Progress(epoch, point.value, residual, accepted, step_size, objective.passes)
        )
        try:
            if callback is not None and epoch:
                callback(history[-1])
        except StopIteration:
            verdict = verdict or result.BY_CALLBACK
        if verdict or epoch >= max_epochs:
            return point, gap, verdict or result.OUT_OF_EPOCHS, history


def _open(
    problem: Problem,
    data: Any,
    batch_size: int | None,
    mesh: Mesh | None,
    axis: str,
    rng: np.random.Generator,
) -> Source:
    if mesh is None:
        mesh, axis = _mesh_under(data, axis)
    if mesh is not None:
        checks.mesh_axis(mesh, axis)
        mesh = Mesh(mesh.devices, mesh.axis_names)  # With Auto axes, which take any loss.
    if not (callable(data) or _is_loader(data)):
        return Arrays(problem, data, batch_size, mesh, axis, rng)
    if batch_size is not None:
        raise ValueError("`batch_size` is for arrays. A stream's batches are used as they come.")
    return Stream(problem, data if callable(data) else lambda: data, mesh, axis)


def _is_loader(data: Any) -> bool:
    """Whether it can be iterated, and is neither an array nor a tree of them."""
    is_array = hasattr(data, "__array__") or sparse.is_sparse(data)
    is_leaf = jax.tree_util.all_leaves([data]) and not isinstance(data, Mapping | Sequence)
    return isinstance(data, Iterable) and is_leaf and not is_array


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
    preconditioner = conversion.as_arrays(preconditioner, "`preconditioner`")
    if jax.tree_util.all_leaves([preconditioner]) and np.ndim(preconditioner) == 0:
        preconditioner = jax.tree.map(lambda _: preconditioner, params)
    remedy = "Pass a tree like the parameters."
    tree = checks.aligned("preconditioner", preconditioner, params, remedy, scalars=True)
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
        checks.positive_integer("batch_size", batch_size)
    if max_epochs != 0:
        checks.positive_integer("max_epochs", max_epochs)
    for name, value in {"tol": tol, "step_size": step_size}.items():
        if value is not None:
            checks.finite_number(name, value)
            if value < 0 or (value == 0 and name == "step_size"):
                raise ValueError(f"`{name}` must be above 0, got {value}.")
