"""Where variance reduction might win at equal cost.

Each contender, the baseline too, gets the learning rate that is best for itself.
"""

import math
import statistics
from dataclasses import replace

import numpy as np

from evidence.claims import mlp, using
from evidence.lab import Lab
from svrg_experiments.settings import Settings
from svrg_experiments.training.plan import Plan
from svrg_experiments.training.run import load_data

_EXAMPLES = 5000
_WRONG_SHARE = 0.4


def _base(lab: Lab) -> Settings:
    return replace(mlp(lab, "mlp2", "AdamW", _EXAMPLES), learning_rate=4e-3)


def _contest(lab: Lab, panel: str, base: Settings, contenders: dict[str, Settings]) -> None:
    """Runs the contenders, and the baseline for their epochs and for each one's budget."""
    plans = [Plan(settings, _EXAMPLES) for settings in contenders.values()]
    budgets = {
        plan.gradient_evaluations(base.epochs) / (plan.steps * base.batch_size) for plan in plans
    }
    for epochs in sorted({base.epochs, *map(round, budgets)}):
        lab.run_tuned(panel, "baseline", replace(base, epochs=epochs))
    for line, settings in contenders.items():
        lab.run_tuned(panel, line, settings)


def _corrected(base: Settings) -> dict[str, Settings]:
    return {method: using(method, base) for method in ("svrg", "alpha", "adaptive")}


def cheaper(lab: Lab) -> None:
    base = _base(lab)
    alpha, steps = using("alpha", base), _EXAMPLES // base.batch_size
    recomputed = replace(alpha, cached=False)
    contenders = {
        "alpha": alpha,
        "early": using("early", base),
        "rare": replace(recomputed, snapshot_interval=4 * steps),
        "sampled": replace(recomputed, snapshot_batches=round(steps / 4)),
    }
    _contest(lab, "cosine decay", base, contenders)


def constant_rate(lab: Lab) -> None:
    base = replace(_base(lab), rate_schedule="constant", learning_rate=2e-3)
    _contest(lab, "constant rate", base, _corrected(base))


def noisy_labels(lab: Lab) -> None:
    dataset = load_data(_base(lab))
    arrays: dict[str, np.ndarray] = {}
    for name, split in (("train", dataset.train), ("val", dataset.val)):
        rows = np.arange(len(split))
        arrays |= {f"x_{name}": split.pixels(rows), f"y_{name}": split.labels(rows)}
    arrays["y_train"] = corrupted(arrays["y_train"], len(dataset.class_names), _WRONG_SHARE)
    lab.folder.mkdir(parents=True, exist_ok=True)
    np.savez(path := lab.folder / "noisy-labels.npz", allow_pickle=False, **arrays)
    base = replace(_base(lab), data=str(path))
    _contest(lab, "noisy labels", base, _corrected(base))


def corrupted(labels: np.ndarray, classes: int, share: float) -> np.ndarray:
    """Gives a fixed random `share` of the examples one of the other classes."""
    rng = np.random.RandomState(0)
    wrong = rng.permutation(len(labels)) < round(share * len(labels))
    return (labels + wrong * rng.randint(1, classes, len(labels))) % classes


def pipeline(lab: Lab) -> None:
    """The budget here is seconds, so run nothing beside it."""
    panel, base = "costly pipeline", replace(_base(lab), augment=True, learning_rate=1e-3)
    seconds = {}
    for method in ("baseline", "alpha"):
        runs = lab.run_tuned(panel, method, using(method, base))
        base = replace(base, learning_rate=runs[0].settings.learning_rate)  # Shortens the search.
        seconds[method] = statistics.median(
            np.concatenate([np.diff(run.curves["seconds"]) for run in runs])
        )
    epochs = math.ceil(base.epochs * seconds["alpha"] / seconds["baseline"])
    if epochs > base.epochs:
        lab.run_tuned(panel, "baseline", replace(base, epochs=epochs))
