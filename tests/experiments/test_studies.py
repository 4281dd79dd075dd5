import json
import statistics

import pytest
from PIL import Image

from svrg_experiments.studies import design
from svrg_experiments.studies.catalogue import STUDIES
from svrg_experiments.training.trainer import Trainer


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    """One folder for all studies, so that a run that two of them share is trained once."""
    return tmp_path_factory.mktemp("studies")


def read(out):
    records = [json.loads(line) for line in (out / "records.jsonl").read_text().splitlines()]
    lines = (out / "table.md").read_text().splitlines()[2:]
    return records, [line.strip("| ").split(" | ") for line in lines]


@pytest.mark.parametrize("name", STUDIES)
def test_quick_scale(name, command, out):
    command(f"study {name} --quick --seeds 0 --out", out)
    records, table = read(out)
    metrics = STUDIES[name].metrics
    assert len(records) == len(table) >= 2
    for record, row in zip(records, table, strict=True):
        finals = [record["rows"][-1][metric] for metric in metrics]
        assert list(map(float, row[-len(metrics) :])) == pytest.approx(finals, rel=1e-3)
    assert len({record["rows"][-1][metrics[0]] for record in records}) > 1
    assert Image.open(out / "figure.png").format == "PNG"


def test_mean_and_deviation_over_seeds_and_resuming(command, out, monkeypatch):
    line = "study alpha0 --quick --seeds 0 1 2 --only alpha 0.2 --out"
    first = command(line, out)
    records, (row,) = read(out)
    losses = [record["rows"][-1]["train_loss"] for record in records]
    assert row[2] == f"{statistics.mean(losses):#.4g} ± {statistics.stdev(losses):.2g}"
    monkeypatch.delattr(Trainer, "epoch")
    assert command(line, out) == first


def test_a_diverged_run_is_reported_and_the_study_goes_on(command, tmp_path):
    line = "study resnet --quick --seeds 0 --only baseline --learning-rate 1e30 --out"
    assert "1 of 1 diverged" in command(line, tmp_path)


def test_full_scale_cells_follow_the_paper():
    cells = {name: design.cells(study, {}) for name, study in STUDIES.items()}
    rates = {c.settings.batch_size: c.settings.learning_rate for c in cells["batch-size"]}
    assert rates == pytest.approx({32: 1e-3, 64: 2e-3, 128: 4e-3, 256: 8e-3, 512: 16e-3})
    assert (len(cells["models"]), len(cells["data"])) == (6 * 3, 8 * 3)
    assert {(c.settings.model, c.settings.data) for c in cells["inner-loop"]} == {
        ("convnext_femto", "stl10")
    }
    assert len({c.settings for c in cells["alpha0"] if c.line == "baseline"}) == 1


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("study nothing", "Choose from: variance"),
        ("study alpha0 --alpha0 0.3", "varies --alpha0 itself"),
        ("study alpha0 --only svrg", "--only has no 'svrg'"),
        ("study alpha0 --seeds 1 1", "different numbers"),
    ],
)
def test_misuse(command, line, message):
    assert message in command(line, fails=True)
