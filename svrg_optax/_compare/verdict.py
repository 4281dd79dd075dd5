"""Says who won in the same number of steps, and who for the same compute."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from svrg_optax._compare.contenders import BASE, Contender
from svrg_optax._compare.runs import Point, Run

_CONFIDENCE = 0.95
_ROUNDING = 1e-5  # Scores that agree to this share are equal, however little the seeds vary.


class Result(NamedTuple):
    """A contender at its best rate."""

    contender: Contender
    rate: float
    at_edge: bool  # Of the grid of rates.
    tuning_score: float
    steps: int
    gradients: int
    runs: list[Run]  # One for each reported seed.
    scores: list[float]  # The same. Lower is better, and a run that diverged has infinity.

    @property
    def seconds(self) -> float:
        return float(np.median([run.seconds for run in self.runs]))


class Criterion(NamedTuple):
    """What the scores are shown as: the one metric that they are made from, if there is one."""

    metric: str | None
    held_out: bool = False
    higher_is_better: bool = False

    def __str__(self) -> str:
        if self.metric is None:
            return "the value of `tune_on`"
        return f"{'held-out' if self.held_out else 'training'} {self.metric}"

    def of(self, point: Point) -> float:
        metrics: Any = point.held_out if self.held_out else point.metrics
        return metrics[self.metric]


def criterion(tune_on: Callable[..., Any], point: Point) -> Criterion:
    """Calls `tune_on`, and notes which metrics it reads, and which way it wants one to go."""
    read = set()

    def watched(metrics: dict[str, float] | None, held_out: bool) -> Any:
        class Watched(dict[str, float]):
            def __getitem__(self, name: str) -> float:
                read.add(Criterion(name, held_out))
                return super().__getitem__(name)

        return metrics and Watched(metrics)

    try:
        float(tune_on(watched(point.metrics, False), watched(point.held_out, True)))
    except (KeyError, TypeError) as error:
        held_out = list(point.held_out) if point.held_out else "None, as there is no `held_out`"
        raise ValueError(
            f"`tune_on(metrics, held_out_metrics)` must give a number, but raised {error!r}. The "
            f"metrics are {list(point.metrics)}, and the held-out ones {held_out}."
        ) from error
    if len(read) != 1:
        return Criterion(None)
    (found,) = read

    def score(value: float) -> float:
        both = (each and dict.fromkeys(each, value) for each in (point.metrics, point.held_out))
        return tune_on(*both)

    return found._replace(higher_is_better=bool(score(0.75) < score(0.25)))


def lines(results: list[Result], shown: Criterion) -> list[str]:
    """The unreported seed picks the challengers, so that luck on the others cannot."""
    bases = {r.contender.work: r for r in results if r.contender.shape.method == BASE}
    challengers = [r for r in results if r.contender.shape.method != BASE]
    challengers.sort(key=lambda result: result.tuning_score)
    same_steps = [(best, results[0]) for best in challengers[:1]]
    best_by_cost = {r.contender.work: r for r in reversed(challengers)}
    same_compute = [(best, bases[work]) for work, best in best_by_cost.items() if work in bases]
    return [
        f"Same number of steps: {_best_duel(same_steps, shown)}",
        f"Same compute: {_best_duel(same_compute, shown)}",
    ]


def _best_duel(duels: list[tuple[Result, Result]], shown: Criterion) -> str:
    """Each duel is a challenger and a base optimizer. It tells of the one that went best for it."""
    if not duels:
        return "not known, since the contenders for it did not finish."

    def deficit(duel: tuple[Result, Result]) -> float:
        ours, theirs = (float(np.mean(result.scores)) for result in duel)
        return ours if math.isinf(ours) else ours - theirs

    first, second = sorted(min(duels, key=deficit), key=lambda result: np.mean(result.scores))
    a, b = _numbers(first, second, shown)
    winner, other = _name(first, rival=second), _name(second, rival=first)
    if _diverged(first) and _diverged(second):
        return f"{winner} and {other} both diverged. Try lower `rates`."
    if math.isinf(max(first.scores)):
        return f"not known, since `tune_on` is not finite for {winner} or {other}."
    if math.isinf(max(second.scores)):
        return f"{winner} wins with {a}, since {other} diverged."
    if not _differ(np.array(first.scores), np.array(second.scores)):
        return f"no clear difference between {winner} at {a} and {other} at {b}."
    if len(first.scores) == 1:
        return f"{winner} leads, {a} against {b} for {other}, on one seed, which may be chance."
    return f"{winner} wins, {a} against {b} for {other}."


def _diverged(result: Result) -> bool:
    """A run may blow up and stay finite. It then ends above its start."""
    losses = ([point.metrics["loss"] for point in run.points] for run in result.runs)
    return any(not last <= first + _ROUNDING * abs(first) for first, *_, last in losses)


def _differ(lower: np.ndarray, higher: np.ndarray) -> bool:
    """A paired t-test, since a seed gives all contenders the same start and the same shuffles."""
    from scipy.special import stdtrit

    if np.allclose(lower, higher, rtol=_ROUNDING, atol=0):
        return False
    if len(lower) == 1:
        return True
    # A loss varies in proportion to its size, so ratios are steadier than differences.
    gaps = np.log(higher / lower) if min(*lower, *higher) > 0 else higher - lower
    error = gaps.std(ddof=1) / math.sqrt(len(gaps))
    return bool(gaps.mean() > stdtrit(len(gaps) - 1, (1 + _CONFIDENCE) / 2) * error)


def _numbers(first: Result, second: Result, shown: Criterion) -> list[str]:
    """With as many digits as tell them apart."""
    finals = lambda r: [shown.of(run.points[-1]) for run in r.runs] if shown.metric else r.scores
    means = [np.mean(finals(result)) for result in (first, second)]
    for digits in range(3, 7):
        if len(set(texts := [f"{mean:#.{digits}g}" for mean in means])) == 2:
            return texts
    return [f"{mean:#.3g}" for mean in means]


def _name(result: Result, rival: Result) -> str:
    shape = result.contender.shape
    if shape.method != BASE:
        return result.contender.name
    is_longer = shape.epochs > rival.contender.shape.epochs
    return f"the {BASE} ({shape.epochs} epochs)" if is_longer else f"the {BASE}"
