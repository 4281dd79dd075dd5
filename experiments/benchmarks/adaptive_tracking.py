"""How closely `adaptive_svrg` follows the exact optimum of one coefficient for each leaf."""

import json
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import tyro

import svrg_optax as svrg
from benchmarks import adaptive_sweep
from svrg_experiments import data, models, plots

_SHOWN = {"first layer": "['hidden0']['kernel']", "last layer": "['head']['kernel']"}


@jax.jit
def _products(grads: Any, mean: Any, snapshot_grads: Any, snapshot_mean: Any) -> jax.Array:
    """For each leaf, one batch's terms of Var(g), Cov(g, h) and Var(h)."""
    leaves = zip(*map(jax.tree.leaves, (grads, mean, snapshot_grads, snapshot_mean)), strict=True)
    pairs = [(g - g_mean, h - h_mean) for g, g_mean, h, h_mean in leaves]
    return jnp.array([[jnp.vdot(g, g), jnp.vdot(g, h), jnp.vdot(h, h)] for g, h in pairs]).T


def follow(source: str, examples: int, epochs: int, watched: tuple[int, ...]) -> dict[str, Any]:
    """Trains `mlp4` as the sweep does, with AdamW at 1e-3, batch 128 and seed 0."""
    dataset = data.load(source, train_examples=examples, val_examples=10)
    network = models.build("mlp4", dataset.image_shape, len(dataset.class_names))
    stream = data.TrainBatches(dataset, 128, seed=0, augment=False)
    build, step = adaptive_sweep.optimizer(
        network, "adaptive", "adamw", epochs, stream.steps_per_epoch
    )
    _, fill = adaptive_sweep.programs(network)
    params, _ = network.init(jax.random.key(0))
    state, points = build(None, 1e-3).init(params), []
    for epoch in range(epochs):
        batches = list(stream.epoch(epoch))
        full_grad, cache = fill(params, batches)
        state = svrg.take_snapshot(state, params, full_grad)
        for index, batch in enumerate(batches):
            if epoch + 1 in watched:
                mean, grads = fill(params, batches)
                terms = [
                    _products(g, mean, h, full_grad) for g, h in zip(grads, cache, strict=True)
                ]
            params, state = step(params, state, batch, cache[index], None, 1e-3)
            if epoch + 1 in watched:
                applied = jax.tree.leaves(svrg.applied_coefficient(state, per_leaf=True))
                point = {"epoch": epoch + 1, "step": index, "applied": list(map(float, applied))}
                points.append(point | {"moments": np.mean(terms, axis=0).tolist()})
    leaves = [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(params)]
    return {"epochs": epochs, "leaves": leaves, "points": points}


def report(record: dict[str, Any], figure: Path) -> None:
    points = record["points"]
    epoch, step, applied = (np.array([p[k] for p in points]) for k in ("epoch", "step", "applied"))
    gg, gh, hh = np.stack([p["moments"] for p in points], axis=1)
    ones = np.ones_like(applied)
    choices = {
        "exact optimum": gh / hh,
        "adaptive": applied,
        "linear, a0 = 0.75": 0.75 * (1 - (epoch[:, None] - 1) / record["epochs"]) * ones,
        "1": ones,
    }
    print("| coefficient | mean distance from the optimum | variance left |\n|---|---:|---:|")
    for name, a in choices.items():
        left = (gg - 2 * a * gh + a**2 * hh).sum(axis=1) / gg.sum(axis=1)
        print(f"| {name} | {np.abs(a - gh / hh).mean():.3f} | {left.mean():.1%} |")
    panels = [
        plots.Panel(
            f"{title}, epoch {number}",
            "steps since the snapshot",
            "coefficient",
            {
                name: plots.Curve(step[at], a[at, record["leaves"].index(leaf)])
                for name, a in list(choices.items())[:3]
            },
        )
        for title, leaf in _SHOWN.items()
        for number in np.unique(epoch)
        for at in [epoch == number]
    ]
    plots.draw(figure, "The adaptive coefficient and the optimum", panels, len(np.unique(epoch)))


def main(
    source: str,
    /,
    out: Path,
    figure: Path,
    examples: int = 3072,
    epochs: int = 12,
    watched: tuple[int, ...] = (1, 5, 9),
) -> None:
    """Measures every step of the watched epochs into OUT, unless that exists, and reports."""
    if not out.exists():
        out.write_text(json.dumps(follow(source, examples, epochs, watched)) + "\n")
    report(json.loads(out.read_text()), figure)


if __name__ == "__main__":
    tyro.cli(main)
