"""What `svrg.compare` takes beside its epochs: compiling, measuring and its checks."""

import json
import time
from pathlib import Path
from typing import Any

import flax.linen as nn
import jax
import numpy as np
import optax

import svrg_optax as svrg
from benchmarks import speed, workload

_RATES, _SEEDS = (1e-3, 3e-3, 1e-2), 3


class Net(nn.Module):
    @nn.compact
    def __call__(self, x: jax.Array, train: bool) -> jax.Array:
        for channels in (16, 32, 64):
            x = nn.Conv(channels, (3, 3), strides=2, use_bias=False)(x)
            x = nn.relu(nn.BatchNorm(use_running_average=not train, momentum=0.9)(x))
        x = nn.Dropout(0.1, deterministic=not train)(x.reshape(len(x), -1))
        return nn.Dense(workload.CLASSES)(x)


def _loss(params: Any, batch: Any, stats: Any, key: jax.Array) -> tuple[jax.Array, Any]:
    variables, rngs = {"params": params, **stats}, {"dropout": key}
    logits, stats = Net().apply(variables, batch[0], True, rngs=rngs, mutable="batch_stats")
    return optax.softmax_cross_entropy_with_integer_labels(logits, batch[1]).mean(), stats


def _evaluate(params: Any, batch: Any, stats: Any) -> dict[str, jax.Array]:
    logits: Any = Net().apply({"params": params, **stats}, batch[0], False)
    losses = optax.softmax_cross_entropy_with_integer_labels(logits, batch[1])
    return {"loss": losses.mean(), "accuracy": (logits.argmax(axis=1) == batch[1]).mean()}


def compare(data: Any, held_out: Any, epochs: int) -> svrg.Comparison:
    """A small CNN with BatchNorm and dropout."""
    init = jax.jit(lambda key: Net().init(key, data[0][:1], False))
    return svrg.compare(
        _loss,
        lambda key: init(key)["params"],
        data,
        lambda rate, steps: optax.adamw(optax.cosine_decay_schedule(rate, steps)),
        rates=_RATES,
        epochs=epochs,
        batch_size=workload.BATCH,
        alphas=[0.75],
        seeds=_SEEDS,
        held_out=held_out,
        model_state=lambda key: {"batch_stats": init(key)["batch_stats"]},
        evaluate=_evaluate,
    )


def main(out: Path = Path("runs/comparing.json")) -> None:
    examples = lambda count: tuple(map(np.concatenate, zip(*workload.batches(count), strict=True)))
    data, held_out = examples(20), examples(4)
    start = time.perf_counter()
    rows = compare(data, held_out, epochs=13).rows
    seconds = time.perf_counter() - start
    of_epochs = (len(_RATES) + _SEEDS) * sum(row["seconds"] for row in rows)
    machine = speed.machine({"jax", "optax", "flax"})
    record = {"machine": machine, "seconds": seconds, "seconds_of_epochs": of_epochs}
    out.parent.mkdir(parents=True, exist_ok=True)
    out.write_text(json.dumps(record, indent=1) + "\n")
    print(f"{seconds:.0f} s, which is {seconds / of_epochs:.2f} times its epochs")


if __name__ == "__main__":
    main()
