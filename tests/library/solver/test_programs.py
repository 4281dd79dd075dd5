"""Compiled programs are reused when, and only when, they compute the same."""

import contextlib
import gc
import logging
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import svrg_optax as svrg
from tests.library.solver.problems import (
    WEIGHTS,
    assert_solved,
    logistic,
    newton,
    predict,
    ridged,
    sample,
    squared,
    zeros,
)

pytestmark = pytest.mark.usefixtures("x64")
X, Y = sample(squared)
BEST = newton(squared, X, Y)


def fit(loss_fn, data=(X, Y), **options):
    return svrg.minimize(loss_fn, zeros(), data, **options)


@contextlib.contextmanager
def compilations(caplog):
    caplog.clear()
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        yield lambda: sum("Finished XLA compilation" in line for line in caplog.messages)


@pytest.mark.parametrize("stream", [False, True])
def test_a_second_problem_of_the_same_shape_compiles_nothing(stream, caplog):
    def solve(seed, strength):
        x, y = sample(squared, seed, rows=77)
        data = (lambda: zip(np.split(x, 7), np.split(y, 7), strict=True)) if stream else (x, y)
        prox = svrg.prox.elastic_net(strength, 0.0, mask=WEIGHTS)
        result = svrg.minimize(ridged(squared), zeros(), data, prox=prox, args=(strength,))
        assert_solved(result, newton(squared, x, y, 2 * strength))

    with compilations(caplog) as count:
        solve(0, 0.1)
        assert count() > 0
    with compilations(caplog) as count:
        solve(1, 0.3)
        assert count() == 0


@pytest.mark.parametrize("kind", [float, np.array, jnp.array])
def test_a_change_to_what_the_loss_reads_is_not_missed(kind):
    state = {}
    loss = lambda p, batch: squared(p, batch) + jnp.sum(state["l2"] * p["w"] ** 2) / 2
    for l2 in (0.1, 0.3):
        state["l2"] = l2 if kind is float else kind([l2] * 8)
        assert_solved(fit(loss), newton(squared, X, Y, l2))


def test_a_change_inside_a_jitted_function_or_a_loop_is_not_missed():
    for l2 in (0.1, 0.3):
        inner = jax.jit(lambda w, l2=l2: jnp.sum(np.full(8, l2) * w**2) / 4)
        add = lambda total, w, l2=l2: (total + l2 * w**2 / 4, None)
        loss = lambda p, batch, inner=inner, add=add: (
            squared(p, batch) + inner(p["w"]) + jax.lax.scan(add, 0.0, p["w"])[0]
        )
        assert_solved(fit(loss), newton(squared, X, Y, l2))


def test_an_array_that_the_loss_closes_over_may_change_without_compiling(caplog):
    def solve(l2):
        strengths = np.full(8, l2)
        loss = lambda p, batch: logistic(p, batch) + strengths @ p["w"] ** 2 / 2
        assert_solved(fit(loss, sample(logistic)), newton(logistic, *sample(logistic), l2))

    solve(0.1)
    with compilations(caplog) as count:
        solve(0.3)
        assert count() == 0


@pytest.mark.extra
def test_losses_that_differ_only_on_a_short_last_batch_are_told_apart():
    stream = lambda: ((X[i : i + 400], Y[i : i + 400]) for i in (0, 400))
    total = lambda p, batch: jnp.sum((predict(p, batch[0]) - batch[1]) ** 2)
    first = fit(lambda p, batch: total(p, batch) / 400, stream)
    assert_solved(first, newton(squared, X, Y, weights=np.repeat([400, 203], [400, 203])))
    assert_solved(fit(lambda p, batch: total(p, batch) / len(batch[1]), stream), BEST)


def test_a_custom_vjp_works_and_a_mended_one_is_not_missed():
    def solve(mistake):
        product = jax.custom_vjp(lambda w, x: x @ w)
        product.defvjp(lambda w, x: (product(w, x), x), lambda x, g: (g @ x + mistake, None))
        return fit(lambda p, batch: jnp.mean((product(p["w"], batch[0]) + p["b"] - batch[1]) ** 2))

    assert abs(solve(0.5).params["w"] - BEST[:-1]).max() > 1e-3
    assert_solved(solve(0.0), BEST)


def test_a_failed_compilation_is_not_kept(monkeypatch):
    def fail(*_, **__):
        raise MemoryError

    loss = lambda p, batch: 0.123 * squared(p, batch)
    with monkeypatch.context() as patch:
        patch.setattr("jax._src.compiler.compile_or_get_cached", fail)
        with pytest.raises(MemoryError):
            fit(loss)
    assert_solved(fit(loss), BEST)


@pytest.mark.parametrize("options", [{}, {"batch_size": 300}], ids=["Newton", "SVRG first"])
@pytest.mark.extra
def test_without_jit_the_loss_sees_real_values(options):
    seen = []
    loss = lambda p, batch: seen.append(isinstance(batch[1], jax.core.Tracer)) or squared(p, batch)
    with jax.disable_jit():
        assert_solved(fit(loss, **options), BEST)
    assert not all(seen)


@pytest.mark.extra
def test_an_array_that_the_loss_closes_over_is_not_kept_alive():
    def solve():
        centre = jnp.arange(300.0)
        loss = lambda params, batch: jnp.mean((params - centre) ** 2) + 0 * batch.mean()
        result = svrg.minimize(loss, jnp.zeros(300), np.ones(8))
        np.testing.assert_allclose(result.params, np.arange(300), atol=1e-5)
        return weakref.ref(centre)

    centre = solve()
    gc.collect()
    assert centre() is None


def test_a_projection_of_optax_s_is_a_prox():
    loss = lambda params, batch: jnp.mean((params[None] - batch) ** 2)
    prox = optax.projections.projection_non_negative
    result = svrg.minimize(loss, jnp.ones(2), np.array([[-1.0, 2], [-3, 4]]), prox=prox)
    np.testing.assert_allclose(result.params, [0, 3], atol=1e-6)
