"""Final training losses over a grid of models, optimizers, rates and batch sizes.

Appends one JSON line for each run, and skips the runs that the file already has.
"""

import functools
import itertools
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal

import jax
import numpy as np
import optax
import tyro

import svrg_optax as svrg
from benchmarks.adaptive_rules import RULES, candidate
from svrg_experiments import data, models

MODELS = ("logistic", "mlp2", "mlp4")
RATES = {"sgd": (0.01, 0.03), "adamw": (0.001, 0.004)}
BATCH_SIZES = (32, 128, 512)
ALPHAS = (0.5, 0.75, 1.0)

# A family makes a transformation from (setting, epochs, steps per epoch). Its settings are traced.
Family = Callable[[Any, int, int], optax.GradientTransformation]
FAMILIES: dict[str, tuple[Family, dict[str, Any]]] = {
    "base": (lambda *_: optax.identity(), {"base": None}),
    "linear": (
        lambda *args: svrg.alpha_svrg(svrg.schedules.linear(*args)),
        {f"linear {alpha:g}": alpha for alpha in ALPHAS},
    ),
    "rules": (lambda rule, _, steps: candidate(rule, steps), RULES),
    "adaptive": (lambda *_: svrg.adaptive_svrg(), {"adaptive": None}),
}


@functools.cache
def programs(network: models.Network) -> tuple[Any, Any]:
    """The loss, and its cached snapshot pass."""

    def loss(params: Any, batch: Any) -> jax.Array:
        logits, _ = network.apply(params, {}, batch["image"], train=False)
        return optax.softmax_cross_entropy(logits, batch["label"]).mean()

    return jax.jit(loss), svrg.cached_full_grad(loss)


@functools.cache
def optimizer(network: models.Network, family: str, name: str, epochs: int, steps: int) -> Any:
    """Returns `build(setting, rate)` and the compiled step."""

    def build(setting: Any, rate: Any) -> Any:
        rate = optax.cosine_decay_schedule(rate, epochs * steps)
        adamw = optax.adamw(rate, weight_decay=0.05, mask=models.decay_mask)
        base = optax.sgd(rate, 0.9) if name == "sgd" else adamw
        return optax.chain(FAMILIES[family][0](setting, epochs, steps), base)

    @jax.jit(donate_argnums=(0, 1))
    def step(params: Any, state: Any, batch: Any, cached: Any, *settings: Any) -> Any:
        grads = jax.grad(programs(network)[0])(params, batch)
        updates, state = build(*settings).update(grads, state, params, snapshot_grads=cached)
        return optax.apply_updates(params, updates), state

    return build, step


def final_loss(dataset: data.Dataset, family: str, run: dict[str, Any]) -> float:
    network = models.build(run["model"], dataset.image_shape, len(dataset.class_names))
    source = data.TrainBatches(dataset, run["batch"], seed=run["seed"], augment=False)
    build, step = optimizer(
        network, family, run["optimizer"], run["epochs"], source.steps_per_epoch
    )
    loss, fill = programs(network)
    settings = FAMILIES[family][1][run["method"]], run["rate"]
    params, _ = network.init(jax.random.key(run["seed"]))
    state = build(*settings).init(params)
    for epoch in range(run["epochs"]):
        batches = list(source.epoch(epoch))
        cache: list[Any] = [None] * len(batches)
        if family != "base":
            full_grad, cache = fill(params, batches)
            state = svrg.take_snapshot(state, params, full_grad)
        for batch, cached in zip(batches, cache, strict=True):
            params, state = step(params, state, batch, cached, *settings)
    return float(np.mean([loss(params, batch) for batch in batches]))


def sweep(
    source: str,
    /,
    out: Path,
    examples: int,
    epochs: int,
    families: tuple[Literal["base", "linear", "rules", "adaptive"], ...],
    seeds: tuple[int, ...] = (0, 1),
) -> None:
    """Runs the grid on `examples` images of SOURCE, which must be a multiple of 512."""
    dataset = data.load(source, train_examples=examples, val_examples=10)
    if len(dataset.train) != examples or examples % max(BATCH_SIZES):
        raise SystemExit("--examples must be a multiple of 512, and no more than the data have.")
    out.touch()
    done = [json.loads(line) for line in out.read_text().splitlines()]
    for seed, model, name, batch, family in itertools.product(
        seeds, MODELS, RATES, BATCH_SIZES, families
    ):
        for rate, method in itertools.product(RATES[name], FAMILIES[family][1]):
            run = {"model": model, "optimizer": name, "rate": rate, "batch": batch}
            run |= {"examples": examples, "epochs": epochs, "method": method, "seed": seed}
            if not any(run.items() <= record.items() for record in done):
                run["loss"] = final_loss(dataset, family, run)
                with out.open("a") as file:
                    print(json.dumps(run), file=file)


if __name__ == "__main__":
    tyro.cli(sweep)
