"""`python -m evidence.run CIFAR`."""

from pathlib import Path

import tyro

from evidence import claims, convex, costs, records
from evidence.lab import Lab
from svrg_experiments.commands import runtime
from svrg_experiments.errors import UsageError

EXPERIMENTS = {
    "variance": claims.variance,
    "all-images": claims.all_images,
    "no-decay": claims.no_decay,
    "depth": claims.depth,
    "methods": claims.methods,
    "optimal": claims.optimal,
    "convnext": claims.convnext,
    "ablations": claims.ablations,
    "convex": convex.convex,
    "cheaper": costs.cheaper,
    "constant-rate": costs.constant_rate,
    "noisy-labels": costs.noisy_labels,
    "pipeline": costs.pipeline,
}


def main(
    data: tyro.conf.Positional[str],
    only: tuple[str, ...] = tuple(EXPERIMENTS),
    runs: Path = Path("runs/evidence"),
    out: Path = records.FOLDER,
) -> None:
    """Trains experiments and writes their records. The same command resumes.

    Args:
        data: CIFAR-10 as class folders.
        only: The experiments to run.
        runs: Gets the runs' folders.
        out: Gets one file of records for each experiment.
    """
    if unknown := [name for name in only if name not in EXPERIMENTS]:
        raise UsageError(f"There is no {unknown[0]!r}. Choose from: {', '.join(EXPERIMENTS)}")
    runtime.start()
    for name in only:
        lab = Lab(data, runs)
        EXPERIMENTS[name](lab)
        records.write(out / f"{name}.jsonl", lab.records)


if __name__ == "__main__":
    try:
        tyro.cli(main)
    except UsageError as error:
        raise SystemExit(str(error)) from None
