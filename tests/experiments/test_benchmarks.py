"""The code behind the published figures measures what it says."""

import dataclasses
import functools
import json
import os
from pathlib import Path

import jax
import numpy as np
import pytest
from benchmarks import loops, peers, speed, tasks, timing, workload
from benchmarks.candidates import __main__ as candidates
from benchmarks.candidates import blocks, gradients
from benchmarks.convex import budget, problems, report, solvers
from benchmarks.device import checks, contenders, costs
from benchmarks.device import report as device_report

from svrg_experiments.studies.records import Record
from tests.experiments.models.miniatures import miniature, shapes
from tests.library import oracles


def test_a_race_alternates_and_keeps_the_first_call_apart(monkeypatch):
    order, costs = [], {"a": iter([9, 2, 4, 6]), "b": iter([5, 1, 1, 1])}
    monkeypatch.setattr(timing, "_time", lambda name: order.append(name) or next(costs[name]))
    result = timing.Race({"a": "a", "b": "b"}, rounds=3).ratio("", "a", "b")
    assert "".join(order) == "ababbaab"
    assert (result["value"], result["quartiles"]) == (4, [3, 5])
    assert result["compile_seconds"] == {"a": 5, "b": 4}


@pytest.mark.parametrize("mode", ["recomputed", "cached"])
def test_the_loops_that_are_timed_train_alike(mode):
    params, batches = oracles.problem()
    loss = lambda params, batch: oracles.loss(params, dict(zip("xy", batch, strict=True)))
    pairs = [(batch["x"], batch["y"]) for batch in batches]
    rivals = [loops.StepByStep(loss, params, pairs, each) for each in (mode, "window")]
    rivals += [
        kind(loss, params, loops.stacked(pairs), mode) for kind in (loops.WholeEpoch, loops.Inline)
    ]
    rivals += [kind(loss, params, pairs, mode) for kind in (loops.WholeEpoch, loops.ByHand)]
    expected = oracles.expected_run(
        oracles.Fixed(workload.ALPHA), workload.adamw(), params, batches
    )
    for loop in rivals:
        loop()
        oracles.assert_close(loop(), expected, 1e-6)


@pytest.mark.extra
@pytest.mark.parametrize(
    ("model", "name"),
    [
        ("convnext_femto", "folded norms and scales"),
        ("vit_tiny", "folded norms"),
        ("vit_tiny", "plain blocks"),
    ],
)
def test_a_candidate_gives_today_s_gradient(model, name):
    network, form = miniature(model.partition("_")[0]), gradients.FORMS[model][name]
    rng, loss = np.random.default_rng(0), functools.partial(workload.loss, network)
    params = jax.tree.map(lambda x: rng.normal(0, 0.5, x.shape).astype("f4"), shapes(network)[0])
    batch = rng.normal(size=(2, *network.image_shape)).astype("f4"), np.arange(2)
    with form.patch():
        found = jax.jit(jax.grad(lambda params: loss(form.prepare(params), batch)))(params)
    oracles.assert_close(found, jax.jit(jax.grad(loss))(params, batch), 1e-4)


@pytest.mark.parametrize(
    "make",
    [blocks.cached, *(functools.partial(blocks.recomputed, paired=x) for x in (False, True))],
)
def test_an_epoch_in_blocks_trains_alike(make):
    params, batches = oracles.problem(4 * (8,))
    tx, correct = loops.optimizer("cached", 4), oracles.Fixed(workload.ALPHA)
    found, _ = make(oracles.loss, tx, 2)(params, tx.init(params), oracles.stacked(batches))
    oracles.assert_close(
        found, oracles.expected_run(correct, workload.adamw(), params, batches, 1), 1e-6
    )


def test_a_candidate_that_fails_is_reported_beside_the_rest():
    lower = lambda function: jax.jit(function).lower
    contenders = {"today": lower(abs), "doubled": lower(lambda x: 2 * x), "broken": lower(len)}
    doubled, broken = candidates.measure("work", (1.0,), contenders, rounds=1)
    assert (doubled["work"], doubled["difference"]) == ("work: doubled", 1)
    assert "failed: TypeError" in candidates.row(broken)


@pytest.mark.slow
def test_a_failure_on_a_device_is_reported_beside_the_rest():
    environment, names = {**os.environ, "JAX_PLATFORMS": "cpu"}, ["gradients alone"]
    works = contenders.Work("logistic", 2, 2, 2), contenders.Work("no model", 2, 2, 2)
    tests = "svrg/test_reference.py::test_diagnostics", "no_file.py"
    record = {
        "machine": {"device": "cpu", "devices": 1, "cores": 1, "versions": {}},
        "short": True,
        "without_pytorch": "timm must be installed",
        "checks": {name: checks.run(name, environment, short=True) for name in tests},
        "costs": {work.model: costs.measure(work, names, environment) for work in works},
    }
    failures, text = device_report.failures(record), device_report.whole(record)
    assert list(failures) == ["no_file.py", "no model, gradients alone"]
    assert "unknown model 'no model'" in text
    assert "test_diagnostics | 1 | 0 | 0 |" in text
    assert record["costs"]["logistic"]["gradients alone"]["seconds"] > 0
    assert "short form" in text
    assert "PyTorch is left out, since timm must be installed." in text


def test_the_time_to_the_same_loss_counts_the_epochs_that_the_table_needs():
    run = lambda line, epochs, loss: Record(
        "", None, line, {"epochs": epochs}, [{"train_loss": loss}] * epochs, False
    )
    runs = [run("table", 16, 4.0), run("α-SVRG", 16, 2.0), run("table, 25 epochs", 25, 1.0)]
    result = peers.to_the_same_loss({"work": "", "value": 2.0, "quartiles": [1, 3]}, runs)
    assert result["epochs"] == {"α-SVRG": 16, "table": pytest.approx(20)}
    assert [result["value"], *result["quartiles"]] == pytest.approx([1.6, 0.8, 2.4])
    with pytest.raises(RuntimeError, match="did not reach"):
        peers.to_the_same_loss(result, runs[:2])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["table-mlp", "table-image"])
def test_a_study_s_rivals_are_timed_against_their_own_baseline(name, monkeypatch):
    whole = tasks.STUDIES[name]
    small = dataclasses.replace(
        whole,
        base={**whole.base, "train_examples": 1024},
        panels={"NAdamW": whole.panels["NAdamW"]},
    )
    monkeypatch.setitem(tasks.STUDIES, name, small)
    (result,) = tasks.measure(name, rounds=1)
    assert (result["study"], result["panel"], result["line"]) == (name, "NAdamW", "table")
    assert result["value"] == result["seconds"]["table"] / result["seconds"]["baseline"]


def test_the_studies_that_are_timed_are_those_in_the_record():
    record = json.loads((Path(__file__).parents[2] / "experiments/results/speed.json").read_text())
    assert set(tasks.STUDIES) == {row["study"] for row in record["results"] if "study" in row}


def test_measuring_one_part_again_keeps_the_others(monkeypatch, tmp_path):
    values, out = iter([1, 2, 3]), tmp_path / "speed.json"
    parts = {name: lambda name=name: [{"work": name, "value": next(values)}] for name in "ab"}
    monkeypatch.setattr(speed, "PARTS", parts)
    speed.main(("a", "b"), out)
    speed.main(("a",), out)
    assert [result["value"] for result in json.loads(out.read_text())["results"]] == [3, 2]


@pytest.mark.parametrize("needed", [1, 7, 140, 3000])
@pytest.mark.parametrize("fall", [lambda t: 1e-6**t, lambda t: 1e-6 / t**3], ids=["fast", "slow"])
def test_a_rival_is_timed_on_hardly_more_iterations_than_it_needs(needed, fall):
    found = budget.least(lambda count: count, lambda count: fall(count / needed), limit=1e3)
    assert needed <= found.iterations <= 1.12 * needed


def test_a_rival_that_gives_up_makes_the_ratio_a_bound():
    entry = lambda *seconds, reached=True: {"seconds": seconds, "reached": reached, "gap": 0.1}
    ours = {"minimize": entry(1, 2, 1), "minimize, first call": entry(2, 2, 2)}
    first = ours | {"SAGA": entry(4, 4, 9), "L-BFGS": entry(9, 9, 9), "optax.lbfgs": entry(3, 6, 4)}
    second = ours | {"SAGA": entry(16, reached=False), "L-BFGS": entry(1, 1, 1)}
    record = {
        "L2 logistic": {"shape": [30_000], "solvers": first},
        "Poisson": {"shape": [9], "solvers": second},
    }
    _, saga, lbfgs = report.ratios({"problems": record})
    assert (saga[1:], lbfgs[1:]) == (["over 4", "2", "8", "2"], ["3", "3", "3", "1"])
    assert report.seconds("large", {"problems": record})[-1][1:] == ["**0.25**", "**1**"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("kind", "penalty"),
    [
        ("logistic", {"l2": 0.01}),
        ("logistic", {"l1": 0.03}),
        ("multinomial", {"l2": 0.01}),
        ("poisson", {}),
        ("squared", {"l1": 0.03}),
        ("nonnegative", {}),
    ],
)
def test_the_solvers_minimise_one_objective(kind, penalty):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(200, 4))
    y = np.digitize(x[:, 0] - x[:, 1] + rng.normal(size=200), [0, 1][: 1 + (kind != "logistic")])
    problem = problems.Problem(kind, x, y, **penalty)
    names = "SAGA", "L-BFGS", "optax.lbfgs", "Newton", "Newton-CG", "coordinate descent"
    makers = [solvers.ours, *map(solvers.RIVALS.get, names)]
    with oracles.x64():
        values = [problem.objective(fit(300)) for make in makers if (fit := make(problem))]
    assert values[1:]
    assert values == pytest.approx([values[0]] * len(values), rel=1e-7)
