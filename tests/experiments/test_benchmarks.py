"""The code behind the published figures measures what it says."""

from benchmarks import timing


def test_a_race_alternates_and_keeps_the_first_call_apart(monkeypatch):
    order, costs = [], {"a": iter([9, 2, 4, 6]), "b": iter([5, 1, 1, 1])}
    monkeypatch.setattr(timing, "_time", lambda name: order.append(name) or next(costs[name]))
    result = timing.Race({"a": "a", "b": "b"}, rounds=3).ratio("", "a", "b")
    assert "".join(order) == "ababbaab"
    assert (result["value"], result["quartiles"]) == (4, [3, 5])
    assert result["compile_seconds"] == {"a": 5, "b": 4}
