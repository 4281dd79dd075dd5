"""The manual's Python examples run as pasted, and its links lead somewhere."""

import re
import shutil
import subprocess
import sys

import jax
import pytest
from publishing.evidence import ROOT
from publishing.pages import PAGES

import svrg_optax
from tests.cases import exhaustive, named

AS_ON_TPU = (ROOT / "tests" / "tpu_products.py").read_text() + "emulated().start()"
# `make test` runs the examples of these pages, which a newcomer meets first.
FIRST_PAGES = "README.md", "tutorial.md", "loader.md", "linen.md", "own-loop.md"


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)


def has_its_jax(example):
    """An example may begin by naming the oldest JAX that can run it."""
    needed = re.match(r"# Needs JAX (\d+)\.(\d+)\.(\d+)", example)
    return not needed or jax.__version_info__ >= tuple(map(int, needed.groups()))


WITH_EXAMPLES = {page.name: page for page in filter(examples, PAGES)}


@pytest.mark.parametrize(
    "preamble", [pytest.param("", id="cpu"), exhaustive(AS_ON_TPU, id="tpu_products")]
)
@pytest.mark.parametrize("page", named(WITH_EXAMPLES, quick=FIRST_PAGES))
def test_examples_run_in_order(page, preamble, tmp_path):
    """In a new interpreter and an empty folder. The examples assert their own results."""
    code = filter(has_its_jax, examples(page))
    (tmp_path / "page.py").write_text("\n".join([preamble, *code]), "utf-8")
    result = subprocess.run(
        [sys.executable, "page.py"], cwd=tmp_path, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr


@pytest.mark.slow
def test_the_guide_to_checkpoints_resumes(tmp_path):
    (tmp_path / "run.py").write_text(examples(ROOT / "docs/guides/checkpoints.md")[0], "utf-8")
    run = lambda: subprocess.check_output([sys.executable, "run.py"], cwd=tmp_path, text=True)
    result = run().splitlines()[-2:]
    shutil.rmtree(tmp_path / "runs" / "digits" / "10")
    assert run().splitlines()[-2:] == result
    assert {path.name for path in (tmp_path / "runs" / "digits").iterdir()} == {"9", "10"}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#\s]+)[^)\s]*\)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_api_page_names_every_export():
    text = (ROOT / "docs/reference/api.md").read_text("utf-8")
    assert [name for name in svrg_optax.__all__ if f"`{name}`" not in text] == []
