"""Whether a run can go on for more epochs, onto the curve that a longer run would have had."""

from pathlib import Path

from svrg_experiments.errors import UsageError
from svrg_experiments.settings import Settings, flag


def check(out: Path, stored: Settings, wanted: Settings, changed: list[str]) -> bool:
    """True if more epochs are all that is `changed`. Raises if the schedules forbid them."""
    if wanted.epochs <= stored.epochs or not set(changed) <= {"epochs", "warmup_epochs"}:
        return False
    if stored.rate_schedule == "cosine":
        cause = "its cosine decay of the learning rate"
    elif stored.method == "early" or (stored.method == "alpha" and stored.schedule != "constant"):
        cause = "its coefficient's schedule"
    elif "warmup_epochs" in changed:
        cause = f"its warm-up, unless you pass {flag('warmup_epochs')} {stored.warmup_epochs:g},"
    else:
        return True
    raise UsageError(
        f"{out} holds a run with --epochs {stored.epochs}, and {cause} depends on that length. "
        f"To train on from its weights, pass --init-from {out} and another --out"
    )
