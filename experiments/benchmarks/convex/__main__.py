"""Runs the solvers' benchmark, and prints its tables."""

import json
from pathlib import Path

import tyro

from benchmarks import speed
from benchmarks.convex import measure, problems, report
from benchmarks.timing import Result
from svrg_experiments.studies.report import as_markdown


def main(
    names: tuple[str, ...] = (*problems.PROBLEMS, "growth"),
    fashion: Path = problems.FASHION,
    limit: float = 12.0,
    rounds: int = 3,
    out: Path = Path("runs/solvers.json"),
) -> None:
    """Times each solver to a relative gap of 1e-6, giving up after about LIMIT seconds.

    Except on the large problems, the limit is a fifth of that and there are three times the rounds.
    What OUT has for other NAMES is kept. FASHION holds Fashion-MNIST's gzipped files. Rivals that
    are not installed are left out.
    """
    if not (fashion / "train-images-idx3-ubyte.gz").exists():
        raise SystemExit(
            f"Fashion-MNIST is not in {fashion}. Install Debian's dataset-fashion-mnist, or pass "
            "its folder as --fashion"
        )
    if unknown := set(names) - {*problems.PROBLEMS, "growth"}:
        raise SystemExit(f"{sorted(unknown)} are not among {[*problems.PROBLEMS, 'growth']}")
    measure.set_up()
    packages = {"jax", "optax", "scikit-learn", "scipy", "nemos", "cyanure", "skglm", "glum"}
    record: Result = json.loads(out.read_text()) if out.exists() else {"problems": {}}
    record["machine"] = speed.machine(packages)
    out.parent.mkdir(parents=True, exist_ok=True)
    for name in names:
        print(name, flush=True)
        if name == "growth":
            record["growth"] = measure.growth(fashion, rounds)
        else:
            try:
                problem = problems.PROBLEMS[name](fashion)
            except ImportError as error:
                print(f"  left out: it needs {error.name}, from the `peers` extra")
                continue
            effort = (
                (limit, rounds) if name in problems.GROUPS["large"] else (limit / 5, 3 * rounds)
            )
            record["problems"][name] = measure.race(problem, *effort)
        out.write_text(json.dumps(record, indent=1) + "\n")
    for table in report.TABLES.values():
        print(as_markdown(table(record)))


if __name__ == "__main__":
    tyro.cli(main)
