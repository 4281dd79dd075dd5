"""Who takes part in a comparison, and the optimizer that each one trains with."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import optax

from svrg_optax import schedules
from svrg_optax._beyond.adaptive_svrg import adaptive_svrg
from svrg_optax._beyond.saga.adaptive import adaptive_saga
from svrg_optax._svrg.alpha import alpha_svrg

BASE = "base optimizer"
# What `methods` may name, and the `alpha` of each one's row.
METHODS = {"svrg": 1.0, "adaptive_svrg": None, "adaptive_saga": None}


class Shape(NamedTuple):
    """All that a run's program depends on."""

    method: str  # `BASE`, "alpha", or one of `METHODS`.
    epochs: int
    window: int  # The batches that one call of `train_epoch` takes, and so a snapshot covers.

    @property
    def has_table(self) -> bool:
        return self.method == "adaptive_saga"

    def correction(self, alpha: Any, steps: int, indices: Any) -> optax.GradientTransformation:
        """What comes before the base optimizer. `indices` are those of an epoch's fixed batches."""
        if self.method == "alpha":
            return alpha_svrg(schedules.linear(alpha, self.epochs, steps))
        if self.method == "svrg":
            return alpha_svrg(1.0)
        if self.method == "adaptive_svrg":
            return adaptive_svrg()
        if self.has_table:
            return adaptive_saga(steps, order=lambda count: indices[count % steps])
        return optax.identity()


class Contender(NamedTuple):
    name: str
    shape: Shape
    alpha: float | None
    window: int | None  # As the user gave it.
    cost: int  # Gradients in a step.

    @property
    def work(self) -> int:
        """In epochs of the base optimizer."""
        return self.shape.epochs * self.cost


def lineup(
    alphas: Sequence[float],
    windows: Sequence[int | None],
    methods: Sequence[str],
    epochs: int,
    steps: int,
    cost: int,
) -> list[Contender]:
    """The base optimizer, its challengers, and itself again at their `cost` if that is more."""
    result = [Contender(BASE, Shape(BASE, epochs, steps), 0, None, 1)]
    for window in windows:
        shape = Shape("alpha", epochs, min(int(window or steps), steps))
        suffix = f", window {window}" if window else ""
        result += [Contender(f"α-SVRG {a:g}{suffix}", shape, a, window, cost) for a in alphas]
    for method in methods:
        shape = Shape(method, epochs, steps)
        result.append(
            Contender(method, shape, METHODS[method], None, 1 if shape.has_table else cost)
        )
    if (longest := max(contender.work for contender in result)) > epochs:
        result.append(
            Contender(f"{BASE}, {longest} epochs", Shape(BASE, longest, steps), 0, None, 1)
        )
    return result
