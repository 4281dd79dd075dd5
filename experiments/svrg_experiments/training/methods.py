"""The ways to correct gradients. A new one is an entry here, and its name in `MethodName`."""

import dataclasses
from collections.abc import Callable

import optax

import svrg_optax as svrg
from svrg_experiments.settings import Settings


@dataclasses.dataclass(frozen=True)
class Method:
    """A method either has a preset coefficient, `alpha`, or finds its own.

    Attributes:
        label: Its name in tables and plots.
        alpha: Gives the coefficient or its schedule, from the settings and the steps per epoch.
        transformation: Makes the first link of the optimizer's chain, when `alpha` is None.
        corrects: False for the base optimizer alone.
        optimal: Whether each step is given the optimal coefficient.
    """

    label: str
    alpha: Callable[[Settings, int], optax.ScalarOrSchedule] | None = None
    transformation: Callable[[], optax.GradientTransformation] = optax.identity
    corrects: bool = True
    optimal: bool = False

    def build(self, settings: Settings, steps: int) -> optax.GradientTransformation:
        return svrg.alpha_svrg(self.alpha(settings, steps)) if self.alpha else self.transformation()


def _early(settings: Settings, steps: int) -> optax.Schedule:
    fraction = settings.early_fraction
    return svrg.schedules.early(settings.alpha0, settings.epochs, steps, fraction=fraction)


def _scheduled(settings: Settings, steps: int) -> optax.Schedule:
    if settings.schedule == "early":
        return _early(settings, steps)
    return getattr(svrg.schedules, settings.schedule)(settings.alpha0, settings.epochs, steps)


METHODS = {
    "baseline": Method("baseline", corrects=False),
    "svrg": Method("SVRG", alpha=lambda *_: 1.0),
    "alpha": Method("α-SVRG", alpha=_scheduled),
    "early": Method("early α-SVRG", alpha=_early),
    "optimal": Method("optimal SVRG", alpha=lambda *_: 1.0, optimal=True),
    "adaptive": Method("adaptive SVRG", transformation=svrg.adaptive_svrg),
}
