"""What `minimize` reports."""

import dataclasses
from typing import Literal, NamedTuple

import optax

Reason = Literal["converged", "max_epochs", "stalled", "unbounded", "callback"]


class Progress(NamedTuple):
    """The best point after an epoch of :func:`minimize`. Epoch 0 is the start.

    Attributes:
        epoch: Epochs so far.
        objective: The loss plus the penalty.
        residual: The relative norm of the proximal gradient, which `tol` bounds.
        accepted: False if the epoch was rolled back.
        step_size: The largest step of any parameter in the epoch.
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
        residual: The relative norm of the proximal gradient there.
        epochs: Epochs run, with those that were rolled back.
        passes: Gradient evaluations per example. A Hessian-vector product counts as two.
        batch_size: The size that was used. None for a stream.
        history: A :class:`Progress` for the start and for each epoch.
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
