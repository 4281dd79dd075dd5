"""`train_epoch` on a stack and on a loader, beside loops with no library and PyTorch's."""

import collections
import importlib.util
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import numpy as np
import optax

from benchmarks import loops, speed, workload
from benchmarks.timing import Race, Result


class Model(NamedTuple):
    side: int  # Of an image.
    steps: int
    channels: tuple[int, ...]  # Of 3 x 3 convolutions that halve the resolution.
    widths: tuple[int, ...]  # Of hidden dense layers.


MODELS = {
    "tiny MLP": Model(4, 96, (), (32,)),
    "mlp4": Model(32, 24, (), (733, 175, 41)),
    "small CNN": Model(32, 8, (16, 32, 64), ()),
}


def _in_flax(model: Model) -> nn.Module:
    """With Flax's own convolution, as a user would have it."""
    layers: list[Any] = []
    for channels in model.channels:
        layers += [nn.Conv(channels, (3, 3), strides=2, padding=1), nn.relu]
    layers.append(lambda x: x.reshape(len(x), -1))
    for width in model.widths:
        layers += [nn.Dense(width), nn.relu]
    return nn.Sequential([*layers, nn.Dense(workload.CLASSES)])


def _in_pytorch(model: Model, batches: list[Any], cached: bool) -> dict[str, Callable[[], Any]]:
    """The loop in each of PyTorch's forms."""
    import torch

    from benchmarks import torch_loops

    layers: list[Any] = []
    for channels in model.channels:
        layers += [torch.nn.LazyConv2d(channels, 3, stride=2, padding=1), torch.nn.ReLU()]
    layers.append(torch.nn.Flatten())
    for width in model.widths:
        layers += [torch.nn.LazyLinear(width), torch.nn.ReLU()]
    net = torch.nn.Sequential(*layers, torch.nn.LazyLinear(workload.CLASSES))
    net(torch.zeros(1, 3, model.side, model.side))
    torch.compiler.reset()  # It gives up on a function that it has compiled too often.
    epochs, kind = {}, "convnext_femto" if model.channels else "mlp4"
    for form in torch_loops.forms(kind):
        tensors = torch_loops.tensors(kind, batches, form)
        large = None if cached else tensors
        epochs[f"PyTorch, {form}"] = torch_loops.by_hand(form.copy(net), tensors, large, form)
    return epochs


def measure(name: str, mode: loops.Mode, with_pytorch: bool, rounds: int = 15) -> list[Result]:
    model = MODELS[name]
    network, batches = _in_flax(model), workload.batches(model.steps, (model.side, model.side, 3))
    params, stack = network.init(jax.random.key(0), batches[0][0]), loops.stacked(batches)

    def loss(params: Any, batch: Any) -> jax.Array:
        logits: Any = network.apply(params, batch[0])
        return optax.softmax_cross_entropy_with_integer_labels(logits, batch[1]).mean()

    ours: dict[str, Any] = {
        "stack": loops.WholeEpoch(loss, params, stack, mode),
        "inline": loops.Inline(loss, params, stack, mode, unroll=bool(model.channels)),
        "loader": loops.WholeEpoch(loss, params, batches, mode),
        "by hand": loops.ByHand(loss, params, batches, mode),
    }
    theirs = _in_pytorch(model, batches, mode == "cached") if with_pytorch else {}
    race = Race(ours | theirs, rounds)
    losses = [float(loss(loop.params, batches[0])) for loop in ours.values()]
    if np.ptp(losses) > 0.05 * (loss(params, batches[0]) - max(losses)):
        raise RuntimeError(f"The loops in JAX end at different losses: {losses}")
    pairs = [("stack", "inline"), ("loader", "by hand")]
    if theirs:
        pairs += [(kind, min(theirs, key=race.median)) for kind in ("stack", "loader")]
    return [race.ratio(f"{name}, {mode}", *pair) for pair in pairs]


def table(record: dict[str, Any]) -> list[list[str]]:
    """The time of `train_epoch` over each rival's."""
    rows = collections.defaultdict(list)
    for result in record["results"]:
        rows[result["work"]].append(f"{result['value']:.2f}")
    cells = [[work, *ratios] for work, ratios in rows.items()]
    header = ["epoch", "stack / inline", "loader / by hand", "stack / PyTorch", "loader / PyTorch"]
    return [header[: len(cells[0])], *cells]


def main(out: Path = Path("runs/whole-epoch.json")) -> None:
    if not (with_pytorch := importlib.util.find_spec("torch") is not None):
        print('Not comparing with PyTorch. That needs: pip install -e ".[peers]"')
    modes: tuple[loops.Mode, ...] = "recomputed", "cached"
    results = [x for name in MODELS for mode in modes for x in measure(name, mode, with_pytorch)]
    record = {"machine": speed.machine({"jax", "optax", "flax", "torch"}), "results": results}
    out.parent.mkdir(parents=True, exist_ok=True)
    out.write_text(json.dumps(record, indent=1) + "\n")
    print(*map(" | ".join, table(record)), sep="\n")


if __name__ == "__main__":
    main()
