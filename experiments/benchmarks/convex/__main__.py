"""Runs the solvers' benchmark, and prints the tables of docs/minimize.md."""

import json
from pathlib import Path

import tyro

from benchmarks import speed
from benchmarks.convex import measure, problems, report
from benchmarks.timing import Result
from svrg_experiments.studies.report import as_markdown


def main(
    fashion: Path = problems.FASHION,
    limit: float = 40.0,
    rounds: int = 3,
    out: Path = Path("runs/solvers.json"),
) -> None:
    """Times each solver to a relative gap of 1e-6, giving up after about LIMIT seconds.

    FASHION holds Fashion-MNIST's gzipped files. Rivals that are not installed are left out.
    """
    if not (fashion / "train-images-idx3-ubyte.gz").exists():
        raise SystemExit(
            f"Fashion-MNIST is not in {fashion}. Install Debian's dataset-fashion-mnist, or pass "
            "its folder as --fashion"
        )
    measure.set_up()
    packages = {"jax", "optax", "scikit-learn", "scipy", "nemos", "cyanure"}
    record: Result = {"machine": speed.machine(packages), "problems": {}}
    record["growth"] = measure.growth(fashion, 3 * rounds)
    out.parent.mkdir(parents=True, exist_ok=True)
    for name, load in problems.PROBLEMS.items():
        print(name, flush=True)
        try:
            problem = load(fashion)
        except ImportError as error:
            print(f"  left out: it needs {error.name}, from the `peers` extra")
            continue
        record["problems"][name] = measure.race(problem, limit, rounds)
        out.write_text(json.dumps(record, indent=1) + "\n")
    for table in report.TABLES.values():
        print(as_markdown(table(record)))


if __name__ == "__main__":
    tyro.cli(main)
