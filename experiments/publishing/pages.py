"""Finds the generated parts of the manual's pages, and fills them in.

A table stands below a line `<!-- table: NAME -->`. A number stands between `<!--NAME-->` and
`<!---->`. That pair must not begin a line, where Markdown would take the line for HTML.
"""

import re

from publishing import numbers, tables
from publishing.evidence import RESULTS, ROOT

_COPIES = {"_build", "jupyter_execute", "results"}  # The site's build puts these in docs/.
_DOCS = [x for x in ROOT.glob("docs/**/*.md") if _COPIES.isdisjoint(x.relative_to(ROOT).parts)]
PAGES = [ROOT / "README.md", RESULTS / "README.md", *sorted(_DOCS)]

TABLE = re.compile(r"^<!-- table: (\S+) -->\n(?:\|.*\n)*", re.MULTILINE)
NUMBER = re.compile(r"<!--([\w.-]+)-->[^<\n]*<!---->")


def filled(page: str) -> str:
    page = TABLE.sub(lambda x: f"<!-- table: {x[1]} -->\n{tables.IN_PAGES[x[1]]()}", page)
    return NUMBER.sub(lambda x: f"<!--{x[1]}-->{numbers.NUMBERS[x[1]]()}<!---->", page)


def linked(file: str) -> list[str]:
    """The folders of results whose `table.md` or `figure.png` some page links to."""
    text = "".join(path.read_text("utf-8") for path in PAGES)
    return sorted(set(re.findall(rf"[(/]([\w-]+)/{re.escape(file)}\)", text)))
