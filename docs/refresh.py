"""Rewrites the manual's tables and figures from the committed records. It trains nothing."""

import json
import re
from pathlib import Path

from benchmarks import speed

from svrg_experiments.studies import records, report
from svrg_experiments.studies.catalogue import STUDIES

DOCS = Path(__file__).parent
RESULTS = DOCS.parent / "experiments" / "results"

TABLE = re.compile(r"^<!-- table: (\S+) -->\n(?:\|.*\n)*", re.MULTILINE)
FIGURE = re.compile(r"experiments/results/(\S+)/figure\.png")


def table(name: str) -> str:
    if name == "speed":
        results = json.loads((RESULTS / "speed.json").read_text())["results"]
        return "".join(f"{line}\n" for line in [speed.HEADER, *map(speed.row, results)])
    return report.markdown(STUDIES[name], records.read(RESULTS / name))


def filled(page: str) -> str:
    """Puts the table that each marker names directly below it."""
    return TABLE.sub(lambda match: f"<!-- table: {match[1]} -->\n{table(match[1])}", page)


def main() -> None:
    for path in DOCS.glob("*.md"):
        page = filled(path.read_text("utf-8"))
        path.write_text(page, "utf-8")
        for name in FIGURE.findall(page):
            report.draw(STUDIES[name], records.read(RESULTS / name), RESULTS / name / "figure.png")


if __name__ == "__main__":
    main()
