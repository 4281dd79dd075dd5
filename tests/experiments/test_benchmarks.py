"""The code behind the published figures measures what it says."""

import dataclasses
import json

import pytest
from benchmarks import peers, speed, tasks, timing

from svrg_experiments.studies.records import Record


def test_a_race_alternates_and_keeps_the_first_call_apart(monkeypatch):
    order, costs = [], {"a": iter([9, 2, 4, 6]), "b": iter([5, 1, 1, 1])}
    monkeypatch.setattr(timing, "_time", lambda name: order.append(name) or next(costs[name]))
    result = timing.Race({"a": "a", "b": "b"}, rounds=3).ratio("", "a", "b")
    assert "".join(order) == "ababbaab"
    assert (result["value"], result["quartiles"]) == (4, [3, 5])
    assert result["compile_seconds"] == {"a": 5, "b": 4}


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


def test_measuring_one_part_again_keeps_the_others(monkeypatch, tmp_path):
    values, out = iter([1, 2, 3]), tmp_path / "speed.json"
    parts = {name: lambda name=name: [{"work": name, "value": next(values)}] for name in "ab"}
    monkeypatch.setattr(speed, "PARTS", parts)
    speed.main(("a", "b"), out)
    speed.main(("a",), out)
    assert [result["value"] for result in json.loads(out.read_text())["results"]] == [3, 2]
