"""Rewrites the manual's numbers, tables and plots from the records. It trains nothing."""

from publishing import evidence, pages, pictures, tables


def main() -> None:
    for path in pages.PAGES:
        path.write_text(pages.filled(path.read_text("utf-8")), "utf-8")
    for name in pages.linked("table.md"):
        (evidence.RESULTS / name / "table.md").write_text(tables.full(name), "utf-8")
    for name in pages.linked("figure.png"):
        pictures.draw(name)
    pictures.draw_the_method(evidence.ROOT / "docs" / "method.png")


if __name__ == "__main__":
    main()
