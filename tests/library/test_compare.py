"""`compare` on problems whose runs have closed forms."""

import math

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import svrg_optax as svrg
from svrg_optax._compare.comparison import Contender
from svrg_optax._compare.runs import Run
from svrg_optax._storage import formats

sgd = lambda rate, steps: optax.sgd(rate)
square = lambda p, x: jnp.mean((p - x) ** 2) / 2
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
    assert "4 of 4: base optimizer" in capsys.readouterr().err


def test_plain_svrg_on_a_square_is_gradient_descent():
    result = compare(epochs=1)
    expected = (NOISY.var() + (NOISY.mean() * 0.9**8) ** 2) / 2
    assert result.rows[1]["loss"] == pytest.approx(expected, rel=1e-5)
    assert result.rows[1]["spread"] < 1e-6 < result.rows[0]["spread"]
    assert result.rows[1]["held_out_loss"] is None
    assert "0.1*" in str(result)
    assert "edge of `rates`" in result._repr_html_()


def test_the_figure_has_the_variance_that_a_coefficient_leaves():
    """The noise of a square does not age, so a coefficient `a` leaves `(1 - a)**2` of it."""
    pytest.importorskip("matplotlib").use("agg")
    figure = compare(alphas=[0.8], held_out=NOISY[:5]).plot()
    by_steps, by_gradients, held_out, variance = figure.axes
    assert [line.get_xdata()[-1] for line in by_steps.lines] == [16, 16, 32]
    assert [line.get_xdata()[-1] for line in by_gradients.lines] == [64, 128, 128]
    assert held_out.lines[0].get_ydata()[0] == pytest.approx(np.mean(NOISY[:5] ** 2) / 2)
    assert list(variance.lines[0].get_xdata()) == [0, 1, 3, 4, 6, 7]
    np.testing.assert_allclose(variance.lines[0].get_ydata(), 1 - (1 - 0.4) ** 2, rtol=1e-4)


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
    assert str(result).count("diverged") == 4


@pytest.mark.parametrize(
    ("ours", "words"),
    [
        ([[2, 2.1]], "α-SVRG 0 was lower in the same steps, and higher for as many gradients."),
        ([[2.7, 3.1]], "was not clearly different in the same steps, and higher"),
        ([[0.1, math.nan], [4, 4.1]], "α-SVRG 1 was higher in the same steps"),
        ([[0.1, -math.inf]], "diverged or did not lower the loss"),
        ([[1e9, 1e9]], "diverged or did not lower the loss"),
    ],
)
def test_the_verdict(ours, words):
    def contender(name, finals):
        runs = [Run(np.array([[9, 9], [loss, loss]]), {}) for loss in finals]
        return Contender(name, 0, None, 0.1, False, finals[0], 1, 1, runs)

    others = [contender(f"α-SVRG {i}", finals) for i, finals in enumerate(ours)]
    contenders = [contender("base", [3, 3.1]), *others, contender("longer", [1, 1.1])]
    assert words in " ".join(str(svrg.Comparison(contenders, has_held_out=False)).split())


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
        ({"loss": lambda p, x: (square(p, x), x)}, "must return the loss alone"),
    ],
)
def test_misuse(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        compare(**options)
