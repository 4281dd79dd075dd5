"""What is timed. As a program, it trains one contender's epoch for each line that it reads."""

import functools
import json
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from benchmarks import loops, workload
from svrg_experiments import models


class Work(NamedTuple):
    model: str
    side: int  # Of an image.
    batch: int
    steps: int  # In an epoch, and in a window.


WORK = [
    Work("mlp4", 32, 128, 32),
    Work("convnext_femto", 224, 64, 32),
    Work("vit_tiny", 224, 64, 32),
]
SHORT_WORK = [Work("mlp4", 8, 16, 4)]

# Each contender's gradients for one step.
JAX = {
    "gradients alone": 1,
    "AdamW": 1,
    "AdamW, train_epoch": 1,
    "recomputed": 3,
    "recomputed, train_epoch": 3,
    "cached": 2,
    "cached, train_epoch": 2,
    "window": 2,
}
PYTORCH = {"cached, PyTorch": 2, "cached, PyTorch compiled": 2}
REPLY = "reply: "  # Libraries may print too.

# A function that trains an epoch and waits for it, and one that gives the peak of memory.
Contender = tuple[Callable[[], Any], Callable[[], int | None]]


def in_jax(work: Work, name: str) -> Contender:
    shape, key = (work.side, work.side, 3), jax.random.key(0)
    network = models.build(work.model, shape, workload.CLASSES, dtype=jnp.bfloat16)
    loss, params = functools.partial(workload.loss, network), network.init(key)[0]

    @functools.partial(jax.jit, static_argnums=1)
    def draw(key: jax.Array, rows: tuple[int, ...]) -> Any:
        images = jax.random.normal(key, (*rows, *shape), jnp.bfloat16)
        return images, jax.random.randint(key, rows, 0, workload.CLASSES)

    mode: Any = name.partition(",")[0]
    epoch: Callable[[], Any]
    if name == "gradients alone":
        epoch = loops.gradients_alone(loss, params, draw(key, (work.steps, work.batch)))
    elif name.endswith("train_epoch"):
        epoch = loops.WholeEpoch(loss, params, draw(key, (work.steps, work.batch)), mode)
    else:
        batches = [draw(each, (work.batch,)) for each in jax.random.split(key, work.steps)]
        epoch = loops.StepByStep(loss, params, batches, mode)
    peak = lambda: (jax.local_devices()[0].memory_stats() or {}).get("peak_bytes_in_use")
    return lambda: jax.block_until_ready(epoch()), peak


def in_pytorch(work: Work, name: str) -> Contender:
    """Cached α-SVRG with fused AdamW, replayed as one CUDA graph so that Python costs nothing."""
    import torch

    from benchmarks import torch_loops

    torch.backends.cudnn.benchmark = True
    form = torch_loops.Form(channels_last=work.model != "mlp4", compiled="compiled" in name)
    shape = work.batch, 3, work.side, work.side
    images = lambda: torch.randn(shape, dtype=torch.bfloat16, device="cuda")
    labels = lambda: torch.randint(workload.CLASSES, shape[:1], device="cuda")
    batches = [(images().to(memory_format=form.layout), labels()) for _ in range(work.steps)]
    net = form.copy(torch_loops.model(work.model)).cuda()
    train = torch_loops.by_hand(net, batches, None, form, bfloat16=True)

    @functools.cache
    def graph() -> Any:
        stream, captured = torch.cuda.Stream(), torch.cuda.CUDAGraph()
        torch.cuda.synchronize()
        with torch.cuda.stream(stream):
            train()
        with torch.cuda.graph(captured, stream=stream):
            train()
        return captured

    def epoch() -> None:
        graph().replay()
        torch.cuda.synchronize()

    return epoch, torch.cuda.max_memory_allocated


def main(work: Work, name: str) -> None:
    epoch, peak = (in_pytorch if name in PYTORCH else in_jax)(work, name)
    for _ in sys.stdin:
        start = time.perf_counter()
        epoch()
        print(REPLY + json.dumps([time.perf_counter() - start, peak()]), flush=True)


if __name__ == "__main__":
    main(Work(*json.loads(sys.argv[1])), sys.argv[2])
