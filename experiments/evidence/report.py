"""`python -m evidence.report` rewrites the manual's tables and figures from the records."""

import re
from pathlib import Path

import tyro

from evidence import records
from evidence.figures import FIGURES
from evidence.tables import TABLES
from svrg_experiments import plots
from svrg_experiments.training.folder import write_whole

DOCS = Path(__file__).parents[2] / "docs"
PAGES = ("results.md", "cost.md")

_TABLE = re.compile(r"^<!-- table: (\S+) -->\n(?:\|.*\n)*", re.MULTILINE)


def filled(page: str, folder: Path) -> str:
    """Puts the table that each marker names directly below it."""
    return _TABLE.sub(lambda match: f"<!-- table: {match[1]} -->\n{TABLES[match[1]](folder)}", page)


def main(results: Path = records.FOLDER, docs: Path = DOCS) -> None:
    """Rewrites the manual's tables and figures from the records.

    Args:
        results: The records that `evidence.run` wrote.
        docs: The manual's folder.
    """
    for name in PAGES:
        write_whole(docs / name, filled((docs / name).read_text("utf-8"), results))
    for figure in FIGURES:
        plots.draw(docs / "figures" / f"{figure.__name__}.png", *figure(results))


if __name__ == "__main__":
    tyro.cli(main)
