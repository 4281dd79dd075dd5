"""The ways to correct gradients. A new one is an entry here, and its name in `MethodName`."""

import dataclasses
import functools
from collections.abc import Callable

import jax.numpy as jnp
import optax

import svrg_optax as svrg
from svrg_experiments.settings import Settings

# The trainer checks the size of a table or cache itself, so that a dry run can show a large one.
NO_LIMIT = 2**62


@dataclasses.dataclass(frozen=True)
class Method:
    """A method either has a preset coefficient, `alpha`, or finds its own.

    Attributes:
        label: Its name in tables and plots.
        alpha: Gives the coefficient or its schedule, from the settings and the steps per epoch.
        transformation: Makes the correction from the same two, when `alpha` is None.
        snapshots: Whether it takes snapshots.
        table: Whether it keeps a table, and so needs fixed batches.
        step_gradients: The gradients in a step, apart from one at a snapshot.
        optimal: Whether each step is given the optimal coefficient.
        visits: How many times it steps through a window's batches before the next window.
    """

    label: str
    alpha: Callable[[Settings, int], optax.ScalarOrSchedule] | None = None
    transformation: Callable[[Settings, int], optax.GradientTransformation] = lambda *_: (
        optax.identity()
    )
    snapshots: bool = True
    table: bool = False
    step_gradients: int = 1
    optimal: bool = False
    visits: int = 1


def _early(settings: Settings, steps: int) -> optax.Schedule:
    fraction = settings.early_fraction
    return svrg.schedules.early(settings.alpha0, settings.epochs, steps, fraction=fraction)


def _scheduled(settings: Settings, steps: int) -> optax.Schedule:
    if settings.schedule == "constant":
        return optax.constant_schedule(settings.alpha0)
    if settings.schedule == "early":
        return _early(settings, steps)
    return getattr(svrg.schedules, settings.schedule)(settings.alpha0, settings.epochs, steps)


def _table(label: str, factory: Callable[..., optax.GradientTransformation]) -> Method:
    build = lambda s, steps: factory(steps, dtype=jnp.dtype(s.cache_dtype), max_bytes=NO_LIMIT)
    return Method(label, transformation=build, snapshots=False, table=True)


def _mars(label: str, factory: Callable[..., optax.GradientTransformation], cost: int) -> Method:
    build = lambda settings, _: factory(b1=settings.momentum)
    return Method(label, transformation=build, snapshots=False, step_gradients=cost)


METHODS = {
    "baseline": Method("baseline", snapshots=False),
    "svrg": Method("SVRG", alpha=lambda *_: 1.0),
    "alpha": Method("α-SVRG", alpha=_scheduled),
    "early": Method("early α-SVRG", alpha=_early),
    "optimal": Method("optimal SVRG", alpha=lambda *_: 1.0, optimal=True),
    "adaptive": Method("adaptive SVRG", transformation=lambda *_: svrg.adaptive_svrg()),
    "saga": _table("SAGA", functools.partial(svrg.alpha_saga, 1.0)),
    "adaptive_saga": _table("adaptive SAGA", svrg.adaptive_saga),
    "mars": _mars("MARS", svrg.mars, 1),
    "exact_mars": _mars("exact MARS", svrg.exact_mars, 2),
    # A window's rival: it takes the same gradients from the same data, and steps on all of them.
    "replayed": Method("repeated batches", snapshots=False, visits=2),
}
