"""The pages on results and cost say what the records say, and the records follow their method."""

import dataclasses
import itertools
import math
import re

import numpy as np
import pytest
from evidence import convex, costs, figures, groups, records, report, run, tables
from evidence.lab import Lab
from sklearn.linear_model import LogisticRegression

from svrg_experiments import data, presets
from svrg_experiments.settings import Settings
from svrg_experiments.studies.runner import Outcome

SMALL = Settings(model="logistic", optimizer="sgd", train_examples=128, val_examples=20, epochs=2)


def page(name):
    return (report.DOCS / name).read_text("utf-8")


@pytest.mark.parametrize("name", report.PAGES)
def test_the_tables_come_from_the_records(name):
    emptied = re.sub(r"(<!-- table: .* -->\n)(\|.*\n)+", r"\1", page(name))
    assert emptied != page(name)
    assert report.filled(emptied, records.FOLDER) == page(name)


def test_every_table_and_figure_is_shown():
    text = "".join(map(page, (*report.PAGES, "../README.md")))
    assert set(re.findall(r"<!-- table: (\S+) -->", text)) == set(tables.TABLES)
    for figure in figures.FIGURES:
        assert f"figures/{figure.__name__}.png" in text
        assert all(panel.curves for panel in figure(records.FOLDER)[1])


def test_the_readme_s_figures_come_from_the_records():
    for group in groups.load(records.FOLDER, "methods")["AdamW"]:
        if group.line in ("baseline", "alpha", "adaptive"):
            assert f" {group.finals('train_loss').mean():.3f}" in page("../README.md")


@pytest.mark.parametrize("name", run.EXPERIMENTS)
def test_the_records_are_the_whole_plan(name, tmp_path, monkeypatch):
    """Replays an experiment from its records, so that no run can be missing or picked."""
    stored = records.read(records.FOLDER / f"{name}.jsonl")
    remaining = iter(stored)

    def replay(_):
        record = next(remaining)
        rows = zip(*record.curves.values(), strict=True)
        return Outcome([dict(zip(record.curves, r, strict=True)) for r in rows], record.diverged)

    lab = Lab("images", tmp_path)
    lab.train = replay
    monkeypatch.setattr(convex, "solve", replay)
    monkeypatch.setattr(costs, "load_data", lambda _: data.load(**SMALL.data_options()))
    run.EXPERIMENTS[name](lab)
    assert lab.records == [dataclasses.replace(record, tracked={}) for record in stored]


def test_the_presets_have_the_tuned_rates():
    for baseline, *_ in groups.load(records.FOLDER, "methods").values():
        preset = presets.configure("mlp4-cifar10", {"optimizer": baseline.settings.optimizer})
        assert preset.learning_rate == baseline.settings.learning_rate


@pytest.mark.parametrize(("best", "limit"), [(1, 9), (8, 9), (1 / 16, 9), (4, 1.5)])
def test_tuning_finds_the_best_rate_that_does_not_diverge(best, limit, tmp_path):
    lab = Lab("digits", tmp_path)
    row = lambda s: {"epoch": 1, "train_loss": math.log(s.learning_rate / best) ** 2}
    lab.train = lambda s: Outcome([row(s)], diverged=s.learning_rate > limit)
    tuned = lab.tuned("", Settings(learning_rate=1.0))
    assert tuned.learning_rate == (best if best < limit else 1)


def test_a_lab_trains_records_and_resumes(tmp_path):
    first, second = (Lab("digits", tmp_path).run("p", "alpha", SMALL, [1]) for _ in range(2))
    records.write(tmp_path / "p.jsonl", first)
    assert records.read(tmp_path / "p.jsonl") == second
    assert second[0].curves["gradient_evaluations"] == [3 * 128, 6 * 128]
    assert second[0].settings == dataclasses.replace(SMALL, seed=1).resolved()


def test_the_convex_minimum_is_scikit_learn_s_and_svrg_reaches_it():
    dataset = data.load(**SMALL.data_options())
    (whole,) = data.eval_batches(dataset, "train", 128)
    fit = LogisticRegression(C=1 / (0.5 * 128), tol=1e-10, max_iter=1000)
    fit.fit(whole["image"].reshape(128, -1).astype(float), whole["label"])
    head = {"kernel": fit.coef_.T, "bias": fit.intercept_}
    assert abs(convex.Problem(dataset, 0.5).gap({"head": head})) < 1e-10

    changes = {"method": "svrg", "rate_schedule": "constant", "batch_size": 16, "epochs": 60}
    settings = dataclasses.replace(
        SMALL, weight_decay=0.5, momentum=0, learning_rate=0.1, **changes
    )
    gaps = [row["train_loss"] for row in convex.solve(settings.resolved()).rows]
    assert all(0 < after < before for before, after in itertools.pairwise(gaps[::10]))
    assert gaps[-1] < gaps[0] / 100


def test_noise_makes_exactly_that_share_of_labels_wrong():
    labels = np.arange(1000) % 10
    noisy = costs.corrupted(labels, 10, 0.4)
    assert ((noisy != labels).sum(), set(noisy)) == (400, set(range(10)))
