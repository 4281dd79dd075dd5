"""What `minimize` reports."""

import dataclasses
import math
from typing import Literal, NamedTuple

import optax

Reason = Literal["converged", "max_epochs", "stalled", "unbounded", "callback"]


class Progress(NamedTuple):
    """The best point after an epoch of :func:`minimize`. Epoch 0 is the start.

    Attributes:
        epoch: Epochs so far.
        objective: The loss plus the penalty.
        residual: The root of the estimated gap, relative to the objective. `tol` bounds it.
        accepted: False if the epoch was rolled back.
        step_size: For an epoch of SVRG, the largest step size of any parameter. For a Newton step,
            the share of it that was taken.
        passes: Gradient evaluations so far, per example.
    """

    epoch: int
    objective: float
    residual: float
    accepted: bool
    step_size: float
    passes: float


@dataclasses.dataclass(frozen=True)
class Solution:
    """The result of :func:`minimize`.

    Attributes:
        params: The best point found.
        converged: Whether it is the optimum, to `tol` or to what the dtype allows.
        reason: `"converged"`, `"max_epochs"`, `"stalled"`, `"unbounded"` or `"callback"`.
        message: The reason in a sentence, with what to try.
        objective: The loss plus the penalty, at `params`.
        residual: The root of `gap`, relative to the objective.
        epochs: Epochs of SVRG and Newton steps, with those that were rolled back.
        passes: Gradient evaluations per example. A Hessian-vector product counts as two.
        batch_size: The size of SVRG's batches. None for a stream.
        history: A :class:`Progress` for the start and for each epoch.
        gap: An estimate of `objective` less its minimum, on which `converged` rests. It is infinite
            if there is no minimum or no estimate, and may be far too low after an early stop.
    """

    params: optax.Params
    converged: bool
    reason: Reason
    message: str
    objective: float
    residual: float
    epochs: int
    passes: float
    batch_size: int | None
    history: tuple[Progress, ...] = dataclasses.field(repr=False)
    gap: float = math.nan


class Verdict(NamedTuple):
    reason: Reason
    message: str


_GAP = "an estimated {gap:.1e} above the minimum"
CONVERGED = Verdict("converged", f"Converged, {_GAP}.")
AT_ROUNDING = Verdict("converged", f"Converged, {_GAP}, where rounding allows no more.")
BY_CALLBACK = Verdict("callback", f"Stopped by the callback, {_GAP}.")
OUT_OF_EPOCHS = Verdict(
    "max_epochs", f"Stopped after `max_epochs`, {_GAP}. Go on from these parameters."
)
AT_A_KINK = Verdict(
    "stalled",
    "Stalled at a kink of the loss, perhaps short of the minimum. Move a penalty such as `abs(w)` "
    "into `prox`, or smooth the loss, as Huber's loss does for the absolute error.",
)
NEEDS_FLOAT64 = Verdict(
    "stalled",
    f"Stalled, {_GAP}: float32 has too few digits for this problem. Use float64, with "
    "`jax_enable_x64`, or centre the features and drop any that nearly repeat others.",
)
UNCHECKED = Verdict(
    "stalled",
    "Stalled, perhaps at the minimum: float32 cannot tell whether some columns repeat or only "
    "nearly do, and the check in float64 failed, as it does without room for the data or when a "
    "`scan` or a callback in `loss_fn` needs float32. Drop such columns, or add a ridge penalty.",
)
STALLED = Verdict(
    "stalled",
    f"Stalled, {_GAP}: the problem is too ill-conditioned even for float64, or the loss changes "
    "from one pass to the next. Centre the features, or add a ridge penalty.",
)
UNBOUNDED = Verdict(
    "unbounded",
    "There is no minimum: the objective keeps falling as the parameters grow without bound, as "
    "with separable classes, a category of only zero counts or a wrong sign. Add a penalty or a "
    "constraint.",
)
