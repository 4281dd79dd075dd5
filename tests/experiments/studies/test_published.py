"""The manual says what the records say, and the records follow their studies."""

import dataclasses
import importlib.util
import json
from pathlib import Path

import numpy as np
import pytest

from svrg_experiments import presets
from svrg_experiments.studies import design, overlay, records, runner

ROOT = Path(__file__).parents[3]
PAGES = {path.name: path.read_text("utf-8") for path in (ROOT / "docs").glob("*.md")}

_spec = importlib.util.spec_from_file_location("refresh", ROOT / "docs" / "refresh.py")
refresh = importlib.util.module_from_spec(_spec)
_spec.loader.exec_module(refresh)
PUBLISHED = refresh.STUDIES
BENCHMARKS = ("speed", "speed-ups", "solvers", "loader", "compiled-updates", "compiling")
BENCHMARKS += ("device", "gpu-forms")
FRESH = "α-SVRG, fresh draws"
# By study, the runs that it asks for and that have no record. The manual says so too.
NOT_RUN = {"paper-small-data": [f"{FRESH}, seed 2"]}


@pytest.mark.parametrize("name", [*BENCHMARKS, *PUBLISHED])
def test_the_full_tables_come_from_the_records(name):
    assert (refresh.RESULTS / name / "table.md").read_text("utf-8") == refresh.table(name)


@pytest.mark.parametrize("name", ["results.md", "cost.md", "performance.md", "minimize.md"])
def test_the_tables_come_from_the_records(name):
    emptied = refresh.TABLE.sub(r"<!-- table: \1 -->\n", PAGES[name])
    assert emptied != PAGES[name]
    assert refresh.filled(emptied) == PAGES[name]


def test_every_record_and_figure_is_shown():
    text = "".join(PAGES.values())
    figures = set(refresh.FIGURE.findall(text))
    shown = {"speed-headlines", "speed-ups-nadamw", "solver-ratios", "compiled-runs", "whole-epoch"}
    shown |= {"small-data", "device-headlines"}
    assert set(refresh.TABLE.findall(text)) == shown
    assert set(refresh.FULL_TABLE.findall(text)) == {*BENCHMARKS, *PUBLISHED}
    recorded = {path.parent.name for path in refresh.RESULTS.glob("*/records.jsonl")}
    assert recorded == set(PUBLISHED)
    assert all((refresh.RESULTS / name / "figure.png").exists() for name in figures)


def reported(study, line, panel=""):
    runs = records.read(refresh.RESULTS / study)
    return [run for run in runs if (run.panel, run.line, run.tuning) == (panel, line, False)]


@pytest.mark.parametrize("line", ["baseline", "α-SVRG"])
def test_the_readme_s_figures_come_from_the_records(line):
    mean = np.mean([run.final("train_loss") for run in reported("mlp-methods", line, "AdamW")])
    assert f" {mean:.3f}" in (ROOT / "README.md").read_text("utf-8")


@pytest.mark.parametrize("line", ["baseline", "SVRG", "α-SVRG", "α-SVRG, window 32", "4-bit table"])
def test_convnext_s_final_figures_come_from_the_records(line):
    (run,) = reported("paper-convnext-all", line)
    loss, accuracy = run.final("train_loss"), run.final("val_top1")
    page = PAGES["results.md"]
    assert f"{loss:.3f} and" in page
    assert f" {accuracy:.1%}" in page


def percents_on_small_data(line):
    return np.array([100 * run.final("val_top1") for run in reported("paper-small-data", line)])


@pytest.mark.parametrize("line", ["baseline", "SVRG", "α-SVRG", FRESH, "baseline, 600 epochs"])
def test_the_readme_s_accuracies_on_small_data_come_from_the_records(line):
    assert f" {percents_on_small_data(line).mean():.1f}%" in (ROOT / "README.md").read_text("utf-8")


@pytest.mark.parametrize("line", PUBLISHED["paper-small-data"].lines)
def test_the_spreads_on_small_data_come_from_the_records(line):
    percents = percents_on_small_data(line)
    spread = f"{percents.mean():.1f} ± {percents.std(ddof=1):.1f}"
    assert f"| {line} | {len(percents)} | {spread} |" in PAGES["results.md"]


def test_the_claims_on_small_data_come_from_the_records():
    lines = "baseline", "α-SVRG", "baseline, 600 epochs"
    baseline, alpha, longer = map(percents_on_small_data, lines)
    runs = [run for line in lines[1:] for run in reported("paper-small-data", line)]
    assert len({run.final("gradient_evaluations") for run in runs}) == 1
    assert all(alpha < baseline)
    fresh = percents_on_small_data(FRESH)
    assert "by {:.1f} and {:.1f} points".format(*fresh - baseline[:2]) in PAGES["results.md"]
    assert f"by {longer.mean() - fresh.mean():.0f} points over" in PAGES["cost.md"]
    assert f"AdamW alone reached {longer.mean():.1f}%" in (ROOT / "README.md").read_text("utf-8")
    assert f"gained {np.mean(longer - baseline):.0f} points" in PAGES["results.md"]
    assert f"{np.mean(longer - alpha):.0f} points of a ConvNeXt's" in PAGES["cost.md"]
    timed = refresh.record("paper-small-data/epochs.json")
    assert f"took {timed['results'][0]['seconds']['baseline']:.1f} seconds" in PAGES["results.md"]


@pytest.mark.parametrize("name", ["paper-small-data", "paper-convnext-all"])
def test_no_figure_of_augmented_runs_draws_the_batch_loss(name, monkeypatch):
    drawn = []
    monkeypatch.setattr(refresh.plots, "draw", lambda path, title, panels, _: drawn.extend(panels))
    refresh.draw(name)
    labels = {panel.y_label for panel in drawn}
    assert "validation top-1" in labels
    assert "batch loss" not in labels
    assert "final batch loss" in refresh.table(name)


def test_the_claims_on_a_gpu_come_from_the_records():
    record, page = refresh.record("device.json"), PAGES["performance.md"]
    assert not refresh.device.failures(record)
    mlp, convnext, vit = (
        costs["cached, train_epoch"]["seconds"] / costs["cached, PyTorch compiled"]["seconds"]
        for costs in record["costs"].values()
    )
    assert f"by {convnext:.1f} to {vit:.1f} times" in page
    assert f"wins by {1 / mlp:.1f} times" in page
    ratios = {r["work"]: r["value"] for r in refresh.record("gpu-forms.json")["results"]}
    without, default = (ratios[f"vit_tiny step: window{x} / AdamW"] for x in (", throw=False", ""))
    assert f"{without:.1f} times AdamW's time, in place of {default:.1f}" in page


def test_the_cost_of_a_comparison_comes_from_its_record():
    record = refresh.record("comparing.json")
    seconds, ratio = record["seconds"], record["seconds"] / record["seconds_of_epochs"]
    assert f"{seconds:.0f} seconds, which is {ratio:.2f} times" in PAGES["performance.md"]


def test_convnext_s_variance_ratios_come_from_the_records():
    (alpha,), (baseline,) = (reported("paper-convnext-all", x) for x in ("α-SVRG", "baseline"))
    total = lambda run: np.array([row["variance_total"] for row in run.rows])
    logs = np.log(total(alpha) / total(baseline))
    assert f"is {np.exp(logs[:10].mean()):.2f} of the baseline's" in PAGES["results.md"]
    assert f"and {np.exp(logs[10:].mean()):.2f} afterwards" in PAGES["results.md"]


@pytest.mark.parametrize("line", ["baseline", "α-SVRG", "replay"])
def test_the_readme_s_figures_for_a_window_come_from_the_records(line):
    runs = [run for run in reported("window-language", line) if run.x == 32]
    mean = np.mean([run.final("val_loss") for run in runs])
    assert f" {mean:.2f} with" in (ROOT / "README.md").read_text("utf-8")


@pytest.mark.parametrize("line", ["baseline", "α-SVRG", "baseline, 12 epochs"])
def test_the_figures_for_fine_tuning_come_from_the_records(line):
    mean = lambda key: np.mean([run.final(key) for run in reported("fine-tune", line)])
    assert f"{mean('train_loss'):.4f}" in PAGES["cost.md"]
    assert f"was {mean('val_top1'):.0%} for all three" in PAGES["cost.md"]


def test_no_record_was_tracked_only_at_its_snapshots():
    for name in PUBLISHED:
        for run in records.read(refresh.RESULTS / name):
            points = [point["epoch"] for row in run.rows for point in row.get("tracked", [])]
            if points:
                assert run.settings.get("window") is run.settings["snapshot_interval"] is None
                assert any(point % 1 for point in points)


@pytest.mark.parametrize("panel", ["SGD", "AdamW"])
def test_the_logistic_preset_has_the_rate_that_fits_the_paper_best(panel):
    study, runs = PUBLISHED["paper-rates"], records.read(refresh.RESULTS / "paper-rates")
    gap = lambda run: float(overlay.gap(study, [run], "optimal_coefficient"))
    best = min((run for run in runs if run.panel == panel), key=gap)
    preset = presets.configure("logistic-cifar10", {"optimizer": panel.lower()})
    assert preset.learning_rate == best.settings["learning_rate"]


@pytest.mark.parametrize("name", PUBLISHED)
def test_the_records_are_the_whole_study(name):
    """Replays a study from its records, so that no run can be missing or picked."""
    stored = records.read(refresh.RESULTS / name)
    remaining = iter(stored)

    def replay(_, label):
        if label in NOT_RUN.get(name, []):
            return runner.Outcome([], False)
        record = next(remaining)
        return runner.Outcome(record.rows, record.diverged)

    study = PUBLISHED[name]
    cells = design.cells(study, {"data": stored[0].settings["data"]})
    # A setting that is newer than a record has its default there.
    whole = lambda run: dataclasses.asdict(design.Settings(**run.settings))
    as_stored = lambda runs: [json.dumps(vars(run) | {"settings": whole(run)}) for run in runs]
    replayed = runner.run(study, cells, replay)
    assert len(replayed) == len(stored) + len(NOT_RUN.get(name, []))
    assert as_stored(run for run in replayed if run.rows) == as_stored(stored)
