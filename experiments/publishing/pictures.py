"""The manual's plots: those of the studies, and the tutorial's picture of the method."""

from pathlib import Path

import jax
import numpy as np
import optax
from matplotlib.figure import Figure

import svrg_optax as svrg
from publishing.evidence import RESULTS, STUDIES, TASKS, study
from svrg_experiments import plots
from svrg_experiments.studies import report

_ALPHA = 0.75


def draw(name: str) -> None:
    """Writes `experiments/results/NAME/figure.png`."""
    path = RESULTS / name / "figure.png"
    if name == "speed-ups":
        panels = [report.by_budget(study(TASKS[task]), task) for task in TASKS]
        plots.draw(path, "Each point is a whole run: the mean and deviation of 3 seeds", panels, 2)
    else:
        report.draw(STUDIES[name], study(name), path)


def draw_the_method(path: Path) -> None:
    """Eight batches' gradients for a logistic regression with two parameters."""
    rng = np.random.default_rng(3)
    x = rng.normal(size=(8, 8, 2)).astype("float32")
    y = (x @ [1.5, 1.0] > rng.logistic(size=(8, 8))).astype("float32")
    loss = lambda w, x, y: optax.sigmoid_binary_cross_entropy(x @ w, y).mean()
    gradients = lambda w: np.asarray(jax.vmap(jax.grad(loss), (None, 0, 0))(w, x, y))

    snapshot, later = np.zeros(2, "float32"), np.array([0.2, 0.15], "float32")
    before, now = gradients(snapshot), gradients(later)
    tx = svrg.alpha_svrg(_ALPHA)
    state = svrg.take_snapshot(tx.init(snapshot), snapshot, before.mean(axis=0))
    corrected = [tx.update(g, state, snapshot_grads=h)[0] for g, h in zip(now, before, strict=True)]

    figure = Figure((11, 4.1), layout="constrained")
    panels = {
        "1. At the snapshot, each batch's gradient\nmisses the full gradient by some noise": before,
        "2. A few steps later, each batch\nstill has much the same noise": now,
        f"3. Subtracting α = {_ALPHA} of the old noise\nleaves little of it": np.array(corrected),
    }
    all_axes = figure.subplots(1, 3, sharex=True, sharey=True)
    for axes, (title, points) in zip(all_axes, panels.items(), strict=True):
        mean = points.mean(axis=0)
        for index, point in enumerate(points):
            axes.plot(*np.transpose([mean, point]), color=f"C{index}", linewidth=1)
            label = None if index else "one batch's gradient (a colour for each batch)"
            axes.plot(*point, "o", color=f"C{index}", label=label)
        axes.plot(*mean, "k*", markersize=13, label="the full gradient")
        axes.set(title=title, xlabel="gradient for the first parameter", xticks=[], yticks=[])
    all_axes[0].set_ylabel("gradient for the second parameter")
    entries = all_axes[0].get_legend_handles_labels()
    figure.legend(*entries, loc="outside lower center", ncols=2, frameon=False)
    figure.savefig(path, dpi=110)
