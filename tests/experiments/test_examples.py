import dataclasses
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from examples import language_model, loop, study
from examples.task import Task

from svrg_experiments.settings import Settings
from svrg_experiments.studies import design, records

_rng = np.random.default_rng(0)
X, Y = _rng.normal(size=(64, 3)).astype("f4"), _rng.normal(size=64).astype("f4")
squares = lambda params, batch: jnp.mean((batch[0] @ params["w"] - batch[1]) ** 2)
LINEAR = Task(
    (X, Y),
    (X[:8], Y[:8]),
    lambda key: {"w": jnp.ones(3)},
    squares,
    lambda params, batch: {"val_loss": squares(params, batch)},
)
CONSTANT = Settings(
    optimizer="sgd", learning_rate=0.05, momentum=0, rate_schedule="constant", weight_decay=0
)


@pytest.mark.parametrize(
    ("method", "cost", "exact"), [("baseline", 1, False), ("saga", 1, True), ("svrg", 2, True)]
)
def test_the_loop_gives_each_correction_the_right_batch(method, cost, exact):
    """At a constant rate, only a right correction ends on the least-squares solution."""
    settings = dataclasses.replace(CONSTANT, method=method, batch_size=8, epochs=30)
    rows, diverged = loop.train(LINEAR, settings)
    best = np.linalg.lstsq(X, Y)[0]
    assert not diverged
    assert rows[-1]["gradient_evaluations"] == cost * 30 * 64
    assert (rows[-1]["val_loss"] == pytest.approx(np.mean((X @ best - Y)[:8] ** 2), 1e-4)) == exact


@pytest.mark.parametrize("method", ["svrg", "replayed"])
def test_the_loop_takes_each_window_twice(method):
    settings = dataclasses.replace(CONSTANT, method=method, batch_size=8, epochs=1, window=4)
    gradient = lambda w, rows: 2 * X[rows].T @ (X[rows] @ w - Y[rows]) / len(rows)
    w = np.ones(3)
    for run in np.random.default_rng(0).permutation(64).reshape(2, 4, 8):
        snapshot = w
        for rows in run if method == "svrg" else (*run, *run):
            noise = gradient(snapshot, rows) - gradient(snapshot, run.ravel())
            w = w - 0.05 * (gradient(w, rows) - (method == "svrg") * noise)
    np.testing.assert_allclose(next(loop.epochs(LINEAR, settings))["w"], w, atol=1e-5)
    assert loop.train(LINEAR, settings).rows[-1]["gradient_evaluations"] == 2 * 64


@pytest.mark.parametrize(
    "changes",
    [
        *({"method": method} for method in ("optimal", "exact_mars", "early")),
        *({"schedule": "early"}, {"snapshot_interval": 2}, {"ema": 0.9}, {"label_smoothing": 0.3}),
    ],
    ids=str,
)
def test_the_loop_refuses_what_it_would_not_follow(changes):
    with pytest.raises(ValueError, match="This loop cannot run `"):
        loop.train(LINEAR, dataclasses.replace(CONSTANT, batch_size=8, **changes))


@pytest.mark.parametrize("name", study.STUDIES)
def test_the_loop_follows_every_setting_of_its_studies(name):
    cells = design.cells(study.STUDIES[name], {})
    assert all(loop._check(cell.settings) is None for cell in cells)


@pytest.mark.extra
def test_the_flax_example_trains_on_two_devices():
    start = "import jax, runpy; jax.config.update('jax_num_cpu_devices', 2); "
    script = f"{start}runpy.run_module('examples.flax_digits', run_name='__main__')"
    lines = subprocess.check_output([sys.executable, "-c", script], text=True).splitlines()
    assert lines[0] == "Training on 2 cpu devices"
    assert float(lines[-1].split()[-1].rstrip("%")) > 88


def test_the_loop_reports_divergence():
    settings = dataclasses.replace(CONSTANT, method="baseline", batch_size=8, learning_rate=1e3)
    assert loop.train(LINEAR, settings).diverged


@pytest.mark.slow
def test_the_language_model_cannot_see_ahead():
    task = language_model.task(64, 8)
    np.testing.assert_array_equal(task.train[0][:, 1:], task.train[1][:, :-1])
    text = np.repeat(task.train[0][:1], 2, axis=0)
    text[1, 10] = (text[1, 10] + 1) % language_model.SYMBOLS
    params = jax.jit(task.init)(jax.random.key(0))
    first, second = jax.jit(language_model.Transformer().apply)({"params": params}, text)
    assert np.flatnonzero(np.abs(first - second).max(-1) > 1e-6).tolist() == list(range(10, 32))


@pytest.mark.slow
@pytest.mark.parametrize("name", study.STUDIES)
def test_a_task_trains_as_a_study_and_resumes(name, tmp_path, monkeypatch):
    whole = study.STUDIES[name]
    base = {**whole.base, "epochs": 2, "warmup_epochs": 0, "train_examples": 1024}
    lines = {"baseline": whole.lines["baseline"]}
    small = dataclasses.replace(
        whole, base=base, lines=lines, panels={"": {}}, x=None, tune=None, seeds=(0,)
    )
    monkeypatch.setitem(study.STUDIES, name, small)
    study.main(name, tmp_path)
    (run,) = records.read(tmp_path)
    task = study.TASKS[base["model"]](1024, base["val_examples"])
    assert run.final("train_loss") < jax.jit(task.loss)(task.init(jax.random.key(0)), task.train)
    monkeypatch.delattr(loop, "train")
    study.main(name, tmp_path)
    assert records.read(tmp_path) == [run]
