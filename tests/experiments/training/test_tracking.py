"""Where in an epoch the variance and the coefficient are measured."""

import json

import pytest

from svrg_experiments import plots
from svrg_experiments.settings import Settings
from svrg_experiments.training.plan import Plan


@pytest.mark.parametrize(
    ("changes", "steps"),
    [
        ({}, {8}),
        ({"window": 8}, {12}),
        ({"window": 7}, {10}),
        ({"snapshot_interval": 4}, {10}),
        ({"window": 8, "track_points": 3}, {4, 12, 15}),
        ({"window": 8, "track_every": 8}, {4, 12}),
        ({"track_every": 16}, {8}),
        ({"track_points": 3}, {0, 8, 15}),
        ({"track_every": 5}, {0, 5, 10, 15}),
    ],
    ids=str,
)
def test_a_snapshot_s_own_step_never_stands_for_the_others(changes, steps):
    settings = Settings(batch_size=8, track_variance=True, **changes).resolved()
    assert Plan(settings, 16 * 8).tracked_steps(0) == steps


def test_compare_draws_what_it_tracked_in_a_window(command, tmp_path, monkeypatch):
    drawn = []
    monkeypatch.setattr(plots, "draw", lambda _, __, panels, columns: drawn.extend(panels))
    line = (
        "compare --model mlp2 --epochs 2 --train-examples 1024 --methods baseline svrg --window 8"
    )
    command(line, "--track-variance", "--track-coefficient", "--out", tmp_path)
    rows = list(map(json.loads, (tmp_path / "svrg/metrics.jsonl").read_text().splitlines()))
    assert [row["tracked"][0]["epoch"] for row in rows] == [0.75, 1.75]
    assert all(row["optimal_coefficient"] != pytest.approx(1, abs=1e-3) for row in rows)
    keys = 2 * ["train_loss"] + 2 * ["val_loss"] + ["variance_total", "optimal_coefficient"]
    curves = [panel.curves["SVRG + AdamW, window 8"].mean for panel in drawn]
    assert curves == [[row[key] for row in rows] for key in keys]
