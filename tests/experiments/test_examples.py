import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from examples import language_model, loop, study
from examples.task import Task

from svrg_experiments.settings import Settings
from svrg_experiments.studies import records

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
        whole, base=base, lines=lines, panels={"": {}}, tune=None, seeds=(0,)
    )
    monkeypatch.setitem(study.STUDIES, name, small)
    study.main(name, tmp_path)
    (run,) = records.read(tmp_path)
    task = study.TASKS[base["model"]](1024, base["val_examples"])
    assert run.final("train_loss") < jax.jit(task.loss)(task.init(jax.random.key(0)), task.train)
    monkeypatch.delattr(loop, "train")
    study.main(name, tmp_path)
    assert records.read(tmp_path) == [run]
