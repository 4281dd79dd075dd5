"""`compare` on problems whose runs have closed forms."""

import functools
import math
import pickle
import time

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from jax.sharding import NamedSharding
from jax.sharding import PartitionSpec as P

import svrg_optax as svrg
from svrg_optax._compare import contenders, progress, runs, verdict
from svrg_optax._storage import formats
from tests.library.passes.forms import EXPLICIT, MESH

sgd = lambda rate, steps: optax.sgd(rate)
square = lambda p, x: jnp.mean((p - x) ** 2) / 2
still = lambda rate, steps: optax.sgd(0 * rate)
NOISY = np.random.default_rng(0).normal(3, 1, 32).astype("f4")


def compare(loss=square, params=0.0, data=NOISY, optimizer=sgd, **options):
    defaults = {"rates": [0.1], "epochs": 2, "batch_size": 4, "alphas": [1.0], "seeds": 2}
    return svrg.compare(loss, params, data, optimizer, **defaults | options)


@pytest.mark.parametrize("cost", [2, 3], ids=["cached", "too large to cache"])
def test_rows_of_a_problem_without_noise(cost, monkeypatch, capsys):
    """Every example is 1, so each step shrinks the distance by `1 - rate`."""
    monkeypatch.setattr(formats, "MAX_BYTES", 2**30 if cost == 2 else 1)
    options = {
        "rates": [1e30, 0.01, 0.1],
        "windows": [None, 2],
        "held_out": np.float32([2, 2, 2, 2, 7]),
    }
    rows = compare(data=np.ones(14, "f4"), **options).rows
    assert [(r["alpha"], r["window"], r["steps"], r["gradients"]) for r in rows] == [
        (0, None, 6, 24),
        (1, None, 6, 24 * cost),
        (1, 2, 6, 24 * cost),
        (0, None, 6 * cost, 24 * cost),
    ]
    for row in rows:
        end = 1 - 0.9 ** row["steps"]
        assert (row["rate"], row["rate_at_edge"], row["spread"]) == (0.1, False, 0)
        assert row["loss"] == pytest.approx((1 - end) ** 2 / 2, rel=1e-4)
        assert row["held_out_loss"] == pytest.approx((4 * (2 - end) ** 2 + (7 - end) ** 2) / 10)
        assert row["params"] == pytest.approx(end, rel=1e-5)
        assert (row["metrics"], row["held_out_metrics"]) == (
            {"loss": row["loss"]},
            {"loss": row["held_out_loss"]},
        )
    assert "4 of 4: base optimizer" in capsys.readouterr().err


def test_plain_svrg_on_a_square_is_gradient_descent():
    result = compare(epochs=1)
    expected = (NOISY.var() + (NOISY.mean() * 0.9**8) ** 2) / 2
    assert result.rows[1]["loss"] == pytest.approx(expected, rel=1e-5)
    assert result.rows[1]["spread"] < 1e-6 < result.rows[0]["spread"]
    assert result.rows[1]["held_out_loss"] is None
    assert "0.1*" in str(result)
    assert "edge of `rates`" in result._repr_html_()


def test_the_other_methods():
    """On a square, the stored gradients predict the noise exactly, so all three reach the mean."""
    methods = ["svrg", "adaptive_svrg", "adaptive_saga"]
    base, *rows, longer = compare(alphas=[], methods=methods, epochs=60, rates=[0.05]).rows
    assert [(row["name"], row["alpha"], row["gradients"]) for row in rows] == [
        ("svrg", 1, 3840),
        ("adaptive_svrg", None, 3840),
        ("adaptive_saga", None, 1920),
    ]
    errors = [abs(row["params"] - NOISY.mean()) for row in (base, longer, *rows)]
    assert min(errors[:2]) > 1e-4 > 1e-5 > max(errors[2:])
    assert len(compare(alphas=[], methods=methods[2:]).rows) == 2


def test_saga_s_batches_keep_their_examples_and_all_examples_get_their_turn():
    examples = runs.examples.read("", np.arange(14))
    epochs = [examples.fixed(4, seed=1, epoch=epoch) for epoch in range(700)]
    assert all(len(set(rows.ravel())) == 12 for rows, _ in epochs)
    first, *later = (rows[np.argsort(indices)] for rows, indices in epochs)
    assert max((rows != first).sum() for rows in later) <= 4
    assert len({tuple(indices) for _, indices in epochs}) == 6
    np.testing.assert_allclose(np.bincount(np.ravel([first, *later])), 600, atol=35)


def test_the_stored_order_changes_nothing():
    """The loss normalises by its batch, as BatchNorm does, and the last example is alone."""
    labels = np.repeat([0.0, 1.0], [33, 32])
    data = np.random.default_rng(0).normal(3 * labels), labels
    loss = lambda p, b: jnp.mean((p * (b[0] - b[0].mean()) / b[0].std() + 0.5 - b[1]) ** 2)
    mixed = jax.tree.map(lambda x: x[np.random.default_rng(0).permutation(65)], data)
    found = [compare(loss, data=x, held_out=x, batch_size=16, epochs=5).rows for x in (data, mixed)]
    for a, b in zip(*found, strict=True):
        assert a | {"seconds": 0} == b | {"seconds": 0}
        assert a["loss"] < 0.1  # One class to a batch would give more than 0.25.


@pytest.mark.parametrize("source", ["key", "state", "evaluate"])
def test_all_runs_are_measured_with_the_same_draws_and_each_batch_with_its_own(source):
    """Nothing trains, so only the draws could make one loss differ from another."""
    noisy = lambda p, x, key: 0 * p + jax.random.normal(key)
    graph = nnx.graphdef(nnx.Rngs(0))

    def from_the_state(p, x, state):
        rngs = nnx.merge(graph, state)
        return noisy(p, x, rngs()), nnx.state(rngs)

    options = {
        "key": {"loss": noisy},
        "state": {"loss": from_the_state, "model_state": lambda key: nnx.state(nnx.Rngs(key))},
        "evaluate": {"evaluate": lambda p, x, key: {"loss": noisy(p, x, key) ** 2 - 1}},
    }[source]
    rows = compare(data=np.ones(1600, "f4"), optimizer=still, **options).rows
    assert {(row["loss"], row["spread"]) for row in rows} == {(rows[0]["loss"], 0)}
    assert 0 < abs(rows[0]["loss"]) < 0.2  # A mean of 400 draws.


def test_a_state_is_trained_and_scored_as_it_ended():
    loss = lambda p, x, count: (square(p, x), (count + 1, {"dropped": 0}))
    evaluate = lambda p, x, count: {"count": count, "mean": x.mean()}
    rows = compare(loss, model_state=0, has_aux=True, evaluate=evaluate, held_out=NOISY[:7]).rows
    for row in rows:
        assert row["model_state"] == row["metrics"]["count"] == row["steps"]
        assert row["held_out_metrics"]["mean"] == pytest.approx(NOISY[:7].mean())


def test_tune_on_chooses_the_rate_and_what_the_verdict_is_about():
    """Training wants 1, the held-out data want 0.1, and the lower rate gets nearer to that."""
    evaluate = lambda p, x: {"closeness": -abs(p - x).mean(), "loss": 2 * square(p, x)}
    options = {"data": np.ones(8, "f4"), "held_out": np.float32([0.1]), "rates": [0.01, 0.1]}
    assert {row["rate"] for row in compare(evaluate=evaluate, **options).rows} == {0.1}
    result = compare(evaluate=evaluate, tune_on=lambda _, held: -held["closeness"], **options)
    assert {row["rate"] for row in result.rows} == {0.01}
    assert result.rows[0]["loss"] == pytest.approx(0.99**8)
    short, long = (0.99**steps - 0.9 for steps in (4, 8))
    assert str(result).splitlines()[-3::2] == [
        "By held-out closeness, where higher is better:",
        f"Same compute: the base optimizer (4 epochs) wins, {-long:.3g} against {-short:.3g} for "
        "α-SVRG 1.",
    ]


MASKED = {"y": NOISY, "mask": np.arange(32) % 8 == 0}
masked = lambda p, b: jnp.sum(b["mask"] * (p - b["y"]) ** 2) / b["mask"].sum()


def test_a_mean_over_a_mask_that_leaves_batches_empty():
    for row in compare(masked, data=MASKED, weight_fn=lambda b: b["mask"].sum(), seeds=1).rows:
        assert row["loss"] == pytest.approx(float(masked(row["params"], MASKED)), rel=1e-5)


@pytest.mark.parametrize("share", [8, 2], ids=["in a measurement", "in training"])
def test_without_weights_an_empty_batch_is_blamed_and_no_method(share):
    data = MASKED | {"mask": np.arange(32) % share == 0}
    with pytest.raises(ValueError, match=r"even before training.*`weight_fn`"):
        compare(masked, data=data, epochs=20)


@pytest.mark.parametrize(
    ("loss", "name", "what"),
    [
        (square, "data", "loss"),
        (square, "held_out", "loss"),
        (lambda p, x: jnp.nanmean((p - x) ** 2), "data", "gradient"),
    ],
)
def test_a_nan_in_the_data_is_blamed(loss, name, what):
    with pytest.raises(
        ValueError, match=f"The {what} is not finite.*`{name}` has a NaN in example 5"
    ):
        compare(loss, **{name: np.where(np.arange(32) == 5, np.nan, NOISY)})


def test_a_nan_that_the_loss_handles_is_no_fault():
    data = np.where(np.arange(32) == 5, np.nan, NOISY)
    row = compare(lambda p, x: square(p, jnp.nan_to_num(x)), data=data, seeds=1).rows[0]
    np.testing.assert_allclose(row["loss"], square(row["params"], np.nan_to_num(data)), rtol=1e-5)


def test_a_schedule_free_optimizer_is_scored_at_its_average():
    optimizer = lambda rate, steps: optax.contrib.schedule_free_adamw(rate)
    p, base = jnp.zeros(()), optimizer(0.3, 8)
    state = base.init(p)
    for _ in range(8):
        updates, state = base.update(p - 1, state, p)
        p += updates
    p = optax.contrib.schedule_free_eval_params(state, p)
    for row in compare(data=np.ones(16, "f4"), optimizer=optimizer, rates=[0.3]).rows[:2]:
        np.testing.assert_allclose([row["params"], row["loss"]], [p, square(p, 1)], rtol=1e-3)


def test_the_optimizer_is_only_made_for_whole_runs():
    lengths = set()
    compare(optimizer=lambda rate, steps: lengths.add(steps) or optax.sgd(rate), windows=[None, 3])
    assert lengths == {16, 32}


@pytest.mark.parametrize("mesh", [MESH, EXPLICIT], ids=["auto", "explicit"])
def test_examples_on_a_mesh(mesh):
    data = jax.device_put(NOISY, NamedSharding(mesh, P(mesh.axis_names[0])))
    options = {"methods": ["adaptive_saga"], "held_out": NOISY[:7]}
    for a, b in zip(compare(data=data, **options).rows, compare(**options).rows, strict=True):
        assert (a["loss"], a["held_out_loss"]) == pytest.approx(
            (b["loss"], b["held_out_loss"]), 1e-5
        )


def test_the_figure_ends_where_the_table_does_and_tells_the_ends_apart():
    pytest.importorskip("matplotlib").use("agg")
    result = compare(alphas=[0.8], held_out=NOISY[:5])
    by_steps, by_gradients, held_out, _ = result.plot().axes
    assert [line.get_xdata()[-1] for line in by_steps.lines] == [16, 16, 32]
    assert [line.get_xdata()[-1] for line in by_gradients.lines] == [64, 128, 128]
    assert held_out.lines[0].get_ydata()[0] == pytest.approx(np.mean(NOISY[:5] ** 2) / 2)
    finals = [line.get_ydata()[-1] for line in by_steps.lines]
    assert finals == pytest.approx([row["loss"] for row in result.rows])
    assert np.ptp(finals) > np.ptp(by_steps.get_ylim()) / 8


def test_the_figure_has_the_variance_that_the_best_coefficient_removes():
    """A batch's gradient is `x[0] + p * x[1]`, and `p` falls by the rate in each step."""
    pytest.importorskip("matplotlib").use("agg")
    data = np.float32([[1, 1], [1, -1], [-1, 1], [-1, -1]])
    loss = lambda p, x: p["time"] + p["w"] * (x[0, 0] + jax.lax.stop_gradient(p["time"]) * x[0, 1])
    result = compare(loss, {"time": 0.0, "w": 0.0}, data, rates=[0.5], epochs=1, batch_size=1)
    (line,) = result.plot().axes[3].lines
    assert list(line.get_xdata()) == [0, 1, 2, 3, 4]
    np.testing.assert_allclose(line.get_ydata(), 1 / (1 + (0.5 * np.arange(5)) ** 2), rtol=1e-5)


def test_a_notebook_gets_a_table_and_the_result_can_be_kept():
    result = pickle.loads(pickle.dumps(compare(evaluate=lambda p, x: {"p<1": p})))
    page = result._repr_html_()
    assert (page.count("<tr>"), page.count("<td>")) == (4, 3 * 6)
    assert "<th>training p&lt;1</th>" in page
    assert "<p>Same compute: " in page


def test_ctrl_c_keeps_the_contenders_that_have_finished():
    def optimizer(rate, steps):
        if steps == 32:
            raise KeyboardInterrupt
        return optax.sgd(rate)

    result = compare(optimizer=optimizer)
    assert [row["loss"] for row in result.rows] == [row["loss"] for row in compare().rows[:2]]
    assert "did not finish: base optimizer, 4 epochs." in str(result)
    assert "Same compute: not known" in str(result)


def test_seconds_leave_out_compiling():
    slow_to_trace = lambda p, x: time.sleep(0.5) or square(p, x)
    assert all(0 < row["seconds"] < 0.5 for row in compare(slow_to_trace, seeds=1).rows)


def test_the_time_left_goes_by_the_usual_pace(capsys):
    bar = progress.Progress(work=306)
    for seconds in (60, 4, 4):  # The first epoch was compiled.
        bar.advance(2, seconds)
    bar.begin("next")
    assert capsys.readouterr().err.endswith("next, about 10 min left in all")


def test_seeds_rates_and_alphas_compile_nothing_anew():
    def traces(**options):
        calls = []
        loss = lambda p, x, *, key: calls.append(1) or square(p, x + jax.random.normal(key, ()))
        compare(loss, lambda key: jax.random.normal(key, ()), **options)
        return len(calls)

    assert traces(rates=[0.1, 0.2, 0.3], alphas=[0.5, 1], seeds=3) == traces(seeds=1)


def test_a_schedule_that_reads_the_rate():
    rate = lambda peak, steps: optax.warmup_cosine_decay_schedule(0, peak, 2, steps, 0.01)
    rows = compare(
        data=np.ones(8, "f4"), optimizer=lambda *a: optax.sgd(rate(*a)), rates=[0.1, 0.3]
    ).rows
    left = lambda steps: np.prod([1 - rate(0.3, steps)(i) for i in range(steps)]) ** 2 / 2
    chex.assert_trees_all_close([r["loss"] for r in rows], [left(4), left(4), left(8)], rtol=1e-4)


def test_when_every_rate_diverges():
    result = compare(rates=[1e30])
    assert [row["loss"] for row in result.rows] == 3 * [math.inf]
    assert str(result).count("both diverged. Try lower `rates`.") == 2


def verdict_on(**scores):
    """The first of each contender's scores is that of the tuning seed."""

    def result(contender):
        tuning, *finals = scores[
            "longer" if contender.shape.epochs > 1 else contender.shape.method.split()[0]
        ]
        made = [
            runs.Run([runs.Point(0, {"loss": y}, None) for y in (9, x)], 0, None, {})
            for x in finals
        ]
        return verdict.Result(contender, 0.1, False, tuning, 1, 1, made, finals)

    lineup = contenders.lineup([1], [None], [x for x in scores if "saga" in x], 1, 1, cost=2)
    return verdict.lines(list(map(result, lineup)), verdict.Criterion("loss"))


@pytest.mark.parametrize(
    ("alpha", "steps"),
    [
        ([0, 2.9, 4.8, 6.8], "α-SVRG 1 wins, 4.83 against 5.00 for the base optimizer."),
        (
            [0, 5.0, 2.0, 7.5],
            "no clear difference between α-SVRG 1 at 4.83 and the base optimizer at 5.00.",
        ),
        (
            [0, 3, 5, 7 - 1e-6],
            "no clear difference between α-SVRG 1 at 5.00 and the base optimizer at 5.00.",
        ),
        ([0, 1e9, 1e11, 1e10], "the base optimizer wins, 5.00 against 3.70e+10 for α-SVRG 1."),
        ([0, 1, 1, math.inf], "the base optimizer wins with 5.00, since α-SVRG 1 diverged."),
    ],
    ids=["lower in each seed", "lower on average", "rounding", "blown up", "diverged"],
)
def test_the_verdict_compares_seed_by_seed(alpha, steps):
    lines = verdict_on(base=[0, 3, 5, 7], alpha=alpha, longer=[0, 1, 1, 1])
    assert lines[0] == f"Same number of steps: {steps}"


def test_a_run_that_ends_above_its_start_wins_nothing():
    lines = verdict_on(base=[0, math.inf], alpha=[0, 1e19], longer=[0, 1e20])
    assert all(line.endswith("both diverged. Try lower `rates`.") for line in lines)


def test_each_line_has_the_challenger_that_the_tuning_seed_favours():
    assert verdict_on(base=[4, 4], alpha=[2, 3], adaptive_saga=[3, 2], longer=[1.5, 1.5]) == [
        "Same number of steps: α-SVRG 1 leads, 3.00 against 4.00 for the base optimizer, on one "
        "seed, which may be chance.",
        "Same compute: adaptive_saga leads, 2.00 against 4.00 for the base optimizer, on one "
        "seed, which may be chance.",
    ]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rates": []}, "`rates` must hold one or more numbers above 0"),
        ({"alphas": [0]}, "`alphas` must hold one or more numbers above 0"),
        ({"windows": [1.5]}, "`windows` must be a positive whole number"),
        ({"batch_size": 17}, "needs two batches, and `data` has 32 examples"),
        ({"optimizer": optax.sgd(0.1)}, "`optimizer` must be a function"),
        ({"data": (NOISY, NOISY[1:])}, "must share one leading length"),
        ({"held_out": NOISY[:0]}, "`held_out` has no examples"),
        ({"optimizer": optax.adamw}, "function of the learning rate and the number of"),
        ({"optimizer": functools.partial(optax.sgd, nesterov=True)}, "and the number of steps"),
        ({"optimizer": lambda *_: svrg.alpha_svrg(1.0)}, "the base optimizer alone"),
        ({"methods": ["saga"]}, "`methods` must be a list of names from"),
        ({"methods": "svrg"}, "`methods` must be a list of names from"),
        ({"evaluate": lambda p, x: p}, "`evaluate` must return a dict of numbers"),
        ({"evaluate": lambda p, x: {"errors": p - x}}, r"shapes {'errors': \(4,\)}"),
        ({"tune_on": lambda _, held: held["loss"]}, "as there is no `held_out`"),
        ({"tune_on": lambda train, _: train["accuracy"]}, r"The metrics are \['loss'\]"),
        ({"weight_fn": lambda x: 0}, "gives all of `data` a weight of 0"),
        ({"params": {"f": abs}}, "`params` has a builtin_function_or_method"),
        ({"loss": lambda p, x: (square(p, x), x)}, "must return the loss alone"),
    ],
)
def test_misuse(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        compare(**options)
