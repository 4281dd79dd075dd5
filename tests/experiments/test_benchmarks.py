"""The code behind the published figures measures what it says."""

import json
from pathlib import Path

import optax
import pytest
from benchmarks import adaptive_rules, adaptive_tables, timing

import svrg_optax as svrg
from tests.library import oracles

ROOT = Path(__file__).parents[2]
RECORDS = ROOT / "experiments" / "results"


def test_the_chosen_rule_is_the_library_s_default():
    params, batches = oracles.problem()

    def train(first):
        tx = optax.chain(first, optax.sgd(0.1))
        current, state = params, tx.init(params)
        for _ in range(2):
            snapshot = current
            state = svrg.take_snapshot(state, snapshot, oracles.FULL_GRAD(snapshot, batches))
            for fn in map(oracles.grad_fn, batches):
                updates, state = tx.update(fn(current), state, snapshot_grads=fn(snapshot))
                current = optax.apply_updates(current, updates)
        return current

    rule = adaptive_rules.candidate(adaptive_rules.RULES["centred 0.9"], len(batches))
    oracles.assert_close(train(rule), train(svrg.adaptive_svrg()))


@pytest.mark.parametrize(
    ("name", "each_cell"),
    [("digits", False), ("fashion", False), ("cifar10", False), ("cifar10", True)],
)
def test_the_adaptive_tables_come_from_the_records(name, each_cell, capsys):
    adaptive_tables.main(RECORDS / "adaptive" / f"{name}.jsonl", each_cell)
    assert capsys.readouterr().out in (ROOT / "docs" / "adaptive.md").read_text("utf-8")


def test_the_speed_table_comes_from_the_records():
    page = (ROOT / "docs" / "performance.md").read_text("utf-8")
    for result in json.loads((RECORDS / "speed.json").read_text())["results"]:
        assert f"| {result['work']} | {result['value']:.2f} |" in page


def test_a_race_alternates_and_keeps_the_first_call_apart(monkeypatch):
    order, costs = [], {"a": iter([9, 2, 4, 6]), "b": iter([5, 1, 1, 1])}
    monkeypatch.setattr(timing, "_time", lambda name: order.append(name) or next(costs[name]))
    result = timing.Race({"a": "a", "b": "b"}, rounds=3).ratio("", "a", "b")
    assert "".join(order) == "ababbaab"
    assert (result["value"], result["quartiles"]) == (4, [3, 5])
    assert result["compile_seconds"] == {"a": 5, "b": 4}
