from pathlib import Path

import nbclient
import nbformat
import pytest

NOTEBOOKS = sorted((Path(__file__).parents[2] / "experiments" / "notebooks").glob("*.ipynb"))


def plots(notebook):
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    return sum("image/png" in output.get("data", {}) for output in outputs)


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_runs_and_is_committed_with_its_plots(path, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    committed = plots(notebook)
    nbclient.execute(notebook, cwd=tmp_path, timeout=300)
    assert plots(notebook) == committed > 0
