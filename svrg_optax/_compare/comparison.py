"""The result of `compare`, as a table, a sentence and a figure."""

import html
import math
import textwrap
from typing import Any, NamedTuple

import numpy as np

from svrg_optax._compare.runs import Run

_LEVEL = "not clearly different"  # Within the sum of the two deviations.


class Contender(NamedTuple):
    name: str
    alpha: float
    window: int | None
    rate: float
    at_edge: bool
    tuning_loss: float
    steps: int
    gradients: int
    runs: list[Run]

    def final(self, column: int = 0) -> tuple[float, float]:
        """The mean and the deviation of the last loss, or with `column` 1 of the held-out one."""
        finals = np.array([run.losses[-1, column] for run in self.runs])
        if not np.isfinite(finals).all():
            return math.inf, math.nan
        return float(finals.mean()), float(finals.std(ddof=len(finals) > 1))

    def learned(self) -> bool:
        """A run that diverges may stay finite, but it does not end below its start."""
        return all(-math.inf < run.losses[-1, 0] < run.losses[0, 0] for run in self.runs)


class Comparison:
    """What :func:`compare` found. It prints as a table and a verdict.

    Attributes:
        rows: A dict for each contender at its best rate: `name`, `alpha` (0 for the base
            optimizer), `window`, `rate`, `rate_at_edge` (of the grid), `steps`, `gradients`
            (per-example, in one run), `loss` (final, on all the data, the mean of the seeds, and
            infinite if one diverged), its deviation `spread`, and `held_out_loss` or None.
    """

    def __init__(self, contenders: list[Contender], *, has_held_out: bool) -> None:
        self._contenders, self._has_held_out = contenders, has_held_out
        self.rows: list[dict[str, Any]] = [
            {
                key: getattr(c, key)
                for key in ("name", "alpha", "window", "rate", "steps", "gradients")
            }
            | {"rate_at_edge": c.at_edge, "loss": c.final()[0], "spread": c.final()[1]}
            | {"held_out_loss": c.final(1)[0] if has_held_out else None}
            for c in contenders
        ]

    def __repr__(self) -> str:
        def shown(mean: float, spread: float) -> str:
            return f"{mean:.4g} ± {spread:.2g}" if math.isfinite(mean) else "diverged"

        columns = range(1 + self._has_held_out)
        table = [["", "rate", "steps", "gradients", *["loss", "held-out loss"][: len(columns)]]]
        for c in self._contenders:
            cells = [c.name, f"{c.rate:g}" + "*" * c.at_edge, f"{c.steps:,}", f"{c.gradients:,}"]
            table.append(cells + [shown(*c.final(column)) for column in columns])
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = ["   ".join(map(str.ljust, row, widths)).rstrip() for row in table]
        if any(c.at_edge for c in self._contenders):
            lines.append("* This rate is at the edge of `rates`, so a better one may lie beyond.")
        return "\n".join([*lines, "", textwrap.fill(self._verdict(), 100)])

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"

    def _verdict(self) -> str:
        """The unreported seed picks α-SVRG's entry, so that luck on the others cannot."""
        base, *others, longer = self._contenders
        if not (learners := [c for c in others if c.learned()]):
            return "α-SVRG diverged or did not lower the loss, so it did not help at these rates."
        best = min(learners, key=lambda c: c.tuning_loss)

        def against(rival: Contender, column: int) -> str:
            (ours, spread), (theirs, their_spread) = best.final(column), rival.final(column)
            if ours == theirs or abs(ours - theirs) <= spread + their_spread:
                return _LEVEL
            return "lower" if ours < theirs else "higher"

        def both(column: int) -> str:
            steps, cost = against(base, column), against(longer, column)
            second = "or" if steps == cost == _LEVEL else "and" if steps == cost else f"and {cost}"
            return f"{steps} in the same steps, {second} for as many gradients"

        sentence = f"Beside the base optimizer's, the loss of {best.name} was {both(0)}"
        if self._has_held_out:
            sentence += f"; its held-out loss was {both(1)}"
        return sentence + (", on one seed, which may be chance." if len(best.runs) == 1 else ".")

    def plot(self) -> Any:
        """Returns a Matplotlib figure of the losses, and of the variance that α-SVRG removes."""
        from matplotlib import pyplot

        figure, grid = pyplot.subplots(2, 2, figsize=(10, 7), layout="constrained")
        by_steps, by_gradients, held_out, variance = grid.flat
        for index, c in enumerate(self._contenders):
            style = {"color": f"C{index}", "linestyle": "-" if c.alpha else "--"}
            losses = np.array([run.losses for run in c.runs])
            losses[~np.isfinite(losses)] = np.nan
            done = np.linspace(0, 1, losses.shape[1])
            views = [
                (by_steps, c.steps, 0),
                (by_gradients, c.gradients, 0),
                (held_out, c.gradients, 1),
            ]
            for axes, total, column in views:
                seeds = losses[..., column]
                axes.plot(done * total, seeds.mean(axis=0), label=c.name, **style)
                band = seeds.min(axis=0), seeds.max(axis=0)
                axes.fill_between(
                    done * total, *band, color=style["color"], alpha=0.15, linewidth=0
                )
            if ages := list(c.runs[0].removed):
                shares = np.mean([list(run.removed.values()) for run in c.runs], axis=0)
                variance.plot(ages, shares, marker="o", **style)
        for axes in (by_steps, by_gradients, held_out):
            axes.set(xlabel="steps" if axes is by_steps else "per-example gradients", ylabel="loss")
            axes.locator_params(axis="x", nbins=5)
            if 0 < 10 * axes.dataLim.ymin < axes.dataLim.ymax:
                axes.set_yscale("log")
        held_out.set(ylabel="held-out loss", visible=self._has_held_out)
        variance.axhline(0, color="grey", linewidth=0.8)
        variance.set(xlabel="steps since the snapshot, halfway through training")
        variance.set(ylabel="share of the variance removed")
        by_steps.legend()
        return figure
