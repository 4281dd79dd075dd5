"""Options, reports, rollbacks and refusals."""

import functools
import itertools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse

import svrg_optax as svrg
from tests import tpu_products
from tests.library.solver import problems
from tests.library.solver.problems import (
    ROWS,
    assert_solved,
    flat,
    logistic,
    newton,
    poisson,
    sample,
    squared,
    zeros,
)

pytestmark = pytest.mark.usefixtures("x64")
X, Y = sample(squared)
BEST = newton(squared, X, Y)


def fit(**options):
    return svrg.minimize(**{"loss_fn": squared, "params": zeros(), "data": (X, Y), **options})


@pytest.mark.parametrize("options", [{}, {"batch_size": 4}], ids=["Newton", "SVRG first"])
def test_the_history_is_what_the_callback_saw_and_ends_on_the_result(options):
    seen = []
    result = fit(callback=lambda p: seen.append(p) or True, **options)  # As tqdm's `update`.
    assert result.converged
    assert tuple(seen) == result.history[1:]
    assert [p.epoch for p in result.history] == list(range(result.epochs + 1))
    assert result.history[0].objective == pytest.approx(np.mean(Y**2) / 2)
    assert result.objective == pytest.approx(problems.value(squared, BEST, X, Y), rel=1e-13)
    assert result.residual <= 1e-8 < result.history[-2].residual
    assert min(np.diff([p.passes for p in result.history])) >= 1


def test_the_callback_or_the_budget_stops_it():
    def stop(progress):
        if progress.epoch == 2:
            raise StopIteration

    stopped, spent = fit(callback=stop, batch_size=4), fit(max_epochs=2, batch_size=4)
    assert (stopped.reason, stopped.epochs, stopped.converged) == ("callback", 2, False)
    assert (spent.reason, spent.epochs, spent.converged) == ("max_epochs", 2, False)
    np.testing.assert_array_equal(flat(stopped.params), flat(spent.params))
    other = fit(max_epochs=2, batch_size=4, seed=1)
    assert not np.array_equal(flat(other.params), flat(spent.params))


def test_a_loose_tolerance_and_a_warm_start_save_epochs():
    data = sample(logistic)
    best, solve = newton(logistic, *data), functools.partial(fit, loss_fn=logistic, data=data)
    whole, rough = solve(), solve(tol=1e-2)
    assert_solved(rough, best, atol=5e-2)
    rest, again = solve(params=rough.params), solve(params=whole.params)
    assert_solved(rest, best)
    assert_solved(again, best)
    assert again.epochs <= 1 < min(rough.epochs, rest.epochs)
    assert max(rough.epochs, rest.epochs) < whole.epochs


def test_a_solution_that_was_pickled_before_it_had_a_gap_still_opens():
    result = fit()
    del vars(result)["gap"]
    opened = pickle.loads(pickle.dumps(result))
    assert opened.objective == result.objective
    assert np.isnan(opened.gap)


def test_a_given_step_and_preconditioner_are_used_as_they_are():
    """With one batch, an epoch is two steps along the gradient."""
    scale = {"w": np.linspace(1, 2, 8), "b": 3.0}
    result = fit(step_size=1e-3, preconditioner=scale, batch_size=ROWS, max_epochs=1)
    grad = -np.c_[X, np.ones(ROWS)].T @ Y / ROWS
    np.testing.assert_allclose(flat(result.params), -2e-3 * flat(scale) * grad)
    assert result.history[1].step_size == pytest.approx(3e-3)


def test_a_preconditioner_alone_sets_the_ratios_of_the_steps():
    scales = np.geomspace(1e-3, 1e3, 8)
    result = fit(data=(X * scales, Y), preconditioner={"w": scales**-2, "b": 1.0})
    assert result.converged
    np.testing.assert_allclose(result.params["w"] * scales, BEST[:-1], atol=1e-7)


def test_a_bad_preconditioner_is_not_mistaken_for_convergence():
    assert_solved(fit(preconditioner={"w": np.r_[1e-30, np.ones(7)], "b": 1.0}), BEST)


@pytest.mark.parametrize("loss", [squared, poisson])
def test_a_step_that_diverges_is_rolled_back(loss):
    x, y = sample(loss)
    result = fit(loss_fn=loss, data=(x, y), step_size=1e6)
    assert_solved(result, newton(loss, x, y))
    assert not result.history[1].accepted
    assert max(np.diff([p.objective for p in result.history])) < 1e-14
    early = fit(loss_fn=loss, data=(x, y), step_size=1e6, max_epochs=1)
    np.testing.assert_array_equal(flat(early.params), 0)


def test_it_asks_for_full_precision_products():
    x, y = X[:601].astype("float32"), Y[:601].astype("float32")
    with tpu_products.emulated():
        assert np.abs(jnp.dot(x[:97], x[0]) - x[:97] @ x[0]).max() > 1e-3
        assert_solved(
            svrg.minimize(squared, zeros(8, "float32"), (x, y)), newton(squared, x, y), 1e-4
        )


def spoilt(value):
    return np.where(np.arange(ROWS) == 400, value, Y)


ONCE, SHRINKING = iter([(X, Y)] * 3), itertools.count()
REFUSED = {
    r"NaN or an infinity at \[1\], in 1 of": {"data": (X, spoilt(np.nan))},
    r"NaN or an infinity at \[0\].values": {
        "data": (scipy.sparse.csr_array(X * spoilt(np.inf)[:, None]), Y)
    },
    r"Batch 1 of `data\(\)` has a NaN": {"data": lambda: [(X, Y), (X, spoilt(-np.inf))]},
    "`data` is empty": {"data": (X[:0], Y[:0])},
    r"`data\(\)` is empty": {"data": list},
    r"\(603, 8\) at \[0\], \(602,\) at \[1\]": {"data": (X, Y[1:])},
    r"^.{,500} and 2010 more.* one `np.array`": {"data": (X[:224].tolist(), Y[:226].tolist())},
    "32-bit indices": {"data": (scipy.sparse.csr_array((ROWS, 2**31)), Y)},
    "no arrays": {"data": ()},
    "strings": {"data": (X, Y.astype(str))},
    "iterator": {"data": iter([(X, Y)])},
    "weight of 0 .* same examples": {"data": lambda: ONCE},
    "weight of 1206 .* 1809 before": {"data": lambda: [(X, Y)] * max(4 - next(SHRINKING), 2)},
    "`batch_size` is for arrays": {"data": lambda: [(X, Y)], "batch_size": 3},
    "`weight_fn` gave 0": {"weight_fn": lambda batch: 0},
    "`params` has a NaN": {"params": zeros() | {"b": np.nan}},
    r"int at \['b'\]": {"params": zeros() | {"b": 0}},
    "complex128": {"params": zeros(8, complex)},
    "no elements": {"params": {}},
    "not finite at the start": {"loss_fn": lambda p, batch: jnp.linalg.norm(p["w"])},
    "one number": {"loss_fn": lambda p, batch: batch[0] @ p["w"]},
    "`loss_fn` must be a function": {"loss_fn": 3},
    "`prox` must come from": {"prox": lambda p, step: p},
    "`args` must be a tuple": {"args": 0.1},
    "`tol` must": {"tol": -1.0},
    "`step_size` must": {"step_size": 0},
    "`batch_size` must": {"batch_size": 0.5},
    "`max_epochs` must": {"max_epochs": -1},
    "`callback` must": {"callback": True},
    "`preconditioner` must": {"preconditioner": {"w": 1.0, "b": 0.0}},
    "`preconditioner` has shape": {"preconditioner": {"w": np.ones(3), "b": 1.0}},
}


@pytest.mark.parametrize(("cause", "options"), REFUSED.items(), ids=REFUSED)
def test_bad_input_is_refused_with_its_cause(cause, options):
    with pytest.raises((TypeError, ValueError), match=cause):
        fit(**options)


def test_a_wrong_axis_and_tracing_are_refused():
    with pytest.raises(ValueError, match="none is 'data'"):
        fit(mesh=jax.make_mesh((2,), ("x",)))
    with pytest.raises(TypeError, match="cannot be traced"):
        jax.jit(lambda: fit(prox=optax.projections.projection_simplex))()
