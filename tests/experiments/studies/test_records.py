"""The committed records follow their studies, and support the manual's claims."""

import dataclasses
import json

import numpy as np
import pytest
from benchmarks.device import report as device
from publishing.evidence import RESULTS, STUDIES, TASKS, benchmark, finals, study

from svrg_experiments import presets
from svrg_experiments.studies import design, overlay, records, runner, speed_up

# By study, the runs that it asks for and that have no record.
NOT_RUN = {"paper-flowers-64": ["baseline, seed 0"]}


def test_every_folder_of_records_has_its_study():
    assert {path.parent.name for path in RESULTS.glob("*/records.jsonl")} == set(STUDIES)


def test_the_ranking_on_small_data_holds_in_every_seed():
    ranking = "SVRG", "α-SVRG", "baseline", "α-SVRG, fresh draws", "baseline, 600 epochs"
    of = lambda key: np.array([finals("paper-small-data", line, key) for line in ranking])
    assert (np.diff(of("val_top1"), axis=0) > 0).all()
    assert (np.diff(of("batch_loss").mean(axis=1)) < 0).all()
    _, cached, _, fresh, longer = of("gradient_evaluations")[:, 0]
    assert longer == cached < fresh


@pytest.mark.parametrize(
    ("name", "panel", "longer"),
    [("mlp-methods", "AdamW", "baseline, 40 epochs"), ("fine-tune", "", "baseline, 12 epochs")],
)
def test_the_loss_falls_in_equal_steps_and_not_at_equal_cost(name, panel, longer):
    mean = lambda line, key="train_loss": finals(name, line, key, panel).mean()
    assert mean(longer) < mean("α-SVRG") < mean("baseline")
    assert mean(longer, "gradient_evaluations") == mean("α-SVRG", "gradient_evaluations")


@pytest.mark.parametrize("name", TASKS.values())
def test_saga_wins_and_svrg_loses_for_the_same_gradients(name):
    gains = speed_up.of(study(name))
    assert gains["AdamW", "α-SVRG"].gradients < 1 < gains["NAdamW", "table"].gradients


def test_the_run_on_a_gpu_had_no_failure():
    assert not device.failures(benchmark("device"))


def test_no_record_was_tracked_only_at_its_snapshots():
    for name in STUDIES:
        for run in records.read(RESULTS / name):
            points = [point["epoch"] for row in run.rows for point in row.get("tracked", [])]
            if points:
                assert run.settings.get("window") is run.settings["snapshot_interval"] is None
                assert any(point % 1 for point in points)


@pytest.mark.parametrize("panel", ["SGD", "AdamW"])
def test_the_logistic_preset_has_the_rate_that_fits_the_paper_best(panel):
    study, runs = STUDIES["paper-rates"], records.read(RESULTS / "paper-rates")
    gap = lambda run: float(overlay.gap(study, [run], "optimal_coefficient"))
    best = min((run for run in runs if run.panel == panel), key=gap)
    preset = presets.configure("logistic-cifar10", {"optimizer": panel.lower()})
    assert preset.learning_rate == best.settings["learning_rate"]


@pytest.mark.parametrize("name", STUDIES)
def test_the_records_are_the_whole_study(name):
    """Replays a study from its records, so that no run can be missing or picked."""
    stored = records.read(RESULTS / name)
    remaining = iter(stored)

    def replay(_, label):
        if label in NOT_RUN.get(name, []):
            return runner.Outcome([], False)
        record = next(remaining)
        return runner.Outcome(record.rows, record.diverged)

    study = STUDIES[name]
    cells = design.cells(study, {"data": stored[0].settings["data"]})
    # A record may be older than some settings.
    whole = lambda run: dataclasses.asdict(design.Settings(**run.settings).resolved())
    as_stored = lambda runs: [json.dumps(vars(run) | {"settings": whole(run)}) for run in runs]
    replayed = runner.run(study, cells, replay)
    assert len(replayed) == len(stored) + len(NOT_RUN.get(name, []))
    assert as_stored(run for run in replayed if run.rows) == as_stored(stored)
