"""Runs the speed and memory benchmarks, and prints their table.

- Steps are timed four at a time, and a table has 40 rows, all filled. A coefficient of 0 comes from
  a schedule, so the compiler cannot know it.
- Epochs include their snapshot, and are short: 6 steps of `convnext_femto` against the baseline, 20
  for the trainer, and 40 of `mlp4` or 4 of `convnext_femto` against PyTorch. When recomputing
  `mlp4`, all sides take the snapshot over batches of 1,024. A run with the early schedule is 30
  epochs of 2 steps, timed once.
- The time to α-SVRG's loss scales an epoch's time by the epochs that each method needs in the
  studies `match-mlp4` and `match-convnext`, and "both models" is the geometric mean.
- Memory is counted in trees, where a tree is the size of the parameters. Peak RSS covers the state
  and the temporaries, with `take_snapshot` jitted and donating. It is the slope between two model
  sizes, which leaves out compiled code, and so it is a difference of four noisy peaks. It is above
  what the compiled step asks for, and the cause has not been isolated.
"""

import functools
import importlib.metadata
import json
import os
import platform
from collections.abc import Callable
from pathlib import Path

import tyro

from benchmarks import epochs, memory, peers, steps, tasks
from benchmarks.timing import Result

PARTS: dict[str, Callable[[], list[Result]]] = {
    "steps": steps.measure,
    "window": functools.partial(steps.window, rounds=21),
    "table-mlp4": functools.partial(steps.table, "mlp4", rounds=81),
    "table-convnext": functools.partial(steps.table, "convnext_femto", rounds=41),
    "epochs": epochs.against_baseline,
    "early": epochs.early,
    **{f"study-{name}": functools.partial(tasks.measure, name) for name in tasks.STUDIES},
    "trainer": epochs.against_bare_steps,
    "profile": steps.profile,
    "memory": memory.measure,
    "peers-mlp4": functools.partial(peers.measure, "mlp4", steps=40, merge=8, rounds=9),
    "peers-convnext": functools.partial(
        peers.measure, "convnext_femto", steps=4, merge=1, rounds=7
    ),
}
HEADER = "| work | result | quartiles | seconds | compiling |\n|---|---:|---:|---:|---:|"


def row(result: Result) -> str:
    pair = lambda name, style: " / ".join(f"{x:{style}}" for x in result.get(name, {}).values())
    spread = " to ".join(f"{x:.2f}" for x in result.get("quartiles", []))
    cells = result["work"], f"{result['value']:.2f}", spread, pair("seconds", "#.3g")
    return f"| {' | '.join(cells)} | {pair('compile_seconds', '.1f')} |"


def machine(packages: set[str]) -> Result:
    versions = {d.name: d.version for d in importlib.metadata.distributions() if d.name in packages}
    return {"cores": os.cpu_count(), "python": platform.python_version(), **versions}


def main(parts: tuple[str, ...] = tuple(PARTS), out: Path = Path("runs/speed.json")) -> None:
    """Runs PARTS, and writes every result with the software's versions to OUT.

    With only some of the parts, OUT keeps the others' results, if they have the same versions.
    """
    if unknown := set(parts) - set(PARTS):
        raise SystemExit(f"There is no part {unknown.pop()!r}. Choose from: {', '.join(PARTS)}")
    here = machine({"jax", "optax", "flax", "torch", "torchzero", "timm"})
    out.parent.mkdir(parents=True, exist_ok=True)
    results: dict[str, Result] = {}
    if set(parts) != set(PARTS) and out.exists():
        earlier = json.loads(out.read_text("utf-8"))
        results = {r["work"]: r for r in earlier["results"] if earlier["machine"] == here}
    print(HEADER)
    for measure in [*(PARTS[part] for part in parts), lambda: peers.overall([*results.values()])]:
        for result in measure():
            results[result["work"]] = result
            print(row(result), flush=True)
        record = {"machine": here, "results": [*results.values()]}
        out.write_text(json.dumps(record, indent=1) + "\n")


if __name__ == "__main__":
    tyro.cli(main)
