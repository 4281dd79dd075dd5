"""Every measured number in the manual is generated from its record, and is up to date."""

import re

import pytest
from publishing import evidence, numbers, pages, tables

TEXTS = {str(path.relative_to(evidence.ROOT)): path.read_text("utf-8") for path in pages.PAGES}
OF_EVIDENCE = "README.md", "docs/does-it-help.md", "docs/speed.md", "experiments/results/README.md"
FOLDERS = sorted({*evidence.STUDIES, *tables.SPECIAL})


@pytest.mark.parametrize("page", TEXTS)
def test_the_page_is_up_to_date(page):
    assert pages.filled(TEXTS[page]) == TEXTS[page], "Run `make results`."


@pytest.mark.parametrize("name", FOLDERS)
def test_the_full_table_is_up_to_date(name):
    assert (evidence.RESULTS / name / "table.md").read_text("utf-8") == tables.full(name)


def test_a_page_with_two_accuracies_swapped_is_not_up_to_date():
    page = TEXTS["README.md"]
    swapped = re.sub(r"\| ([\d.]+%) \| ([\d.]+%) ", r"| \2 | \1 ", page, count=1)
    assert swapped != page
    assert pages.filled(swapped) == page


def test_a_page_with_an_edited_number_is_not_up_to_date():
    page = TEXTS["docs/speed.md"]
    edited = pages.NUMBER.sub(r"<!--\1-->7<!---->", page)
    assert edited != page
    assert pages.filled(edited) == page


@pytest.mark.parametrize("page", OF_EVIDENCE)
def test_no_fraction_or_percentage_is_typed_by_hand(page):
    """Settings stand in backticks. A page's version numbers and links are no measurements."""
    text = pages.NUMBER.sub("", pages.TABLE.sub("", TEXTS[page]))
    versions = r"(?:Python|JAX|Optax|version|Apache)\s+[\d.]+"
    text = re.sub(rf"```.*?```|`[^`]*`|\]\([^)]*\)|{versions}", "", text, flags=re.DOTALL)
    assert re.findall(r"\d+\.\d+|\d+%", text) == []


def test_everything_that_is_generated_is_shown():
    text = "\n".join(TEXTS.values())
    assert set(pages.TABLE.findall(text)) == set(tables.IN_PAGES)
    assert set(pages.NUMBER.findall(text)) == set(numbers.NUMBERS)
    assert pages.linked("table.md") == FOLDERS
    drawn = sorted(path.parent.name for path in evidence.RESULTS.glob("*/figure.png"))
    assert pages.linked("figure.png") == drawn


def test_no_number_begins_a_line():
    """Markdown would take the whole line for HTML."""
    assert not re.findall(r"^\s*(?:- )?<!--(?! table:).*", "\n".join(TEXTS.values()), re.MULTILINE)
