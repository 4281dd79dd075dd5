import itertools
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import svrg_optax as svrg
from tests.library import oracles
from tests.library.oracles import assert_close


def metrics(rows):
    rows = np.asarray(rows, np.float64)
    units = rows / np.linalg.norm(rows, axis=1, keepdims=True)
    directional = np.mean([(1 - a @ b) / 2 for a, b in itertools.combinations(units, 2)])
    return directional, rows.var(0).sum(), np.linalg.norm(rows - rows.mean(0), 2) ** 2 / len(rows)


def chosen_gradients(params, batch):
    """A loss whose gradient is row 0 of the batch at parameters 0, and row 1 at parameters 1."""
    return jnp.sum(params * jnp.where(params == 0, batch[0], batch[1]))


def streamed(function, g, h, **keywords):
    zeros = jnp.zeros(g.shape[1])
    return function(chosen_gradients)(zeros, zeros + 1, iter(np.stack([g, h], 1)), **keywords)


def correlated(offset=0.0, shape=(50, 6)):
    rng = np.random.default_rng(0)
    h = rng.normal(size=shape)
    return (offset + 0.6 * h + 0.3 * rng.normal(size=shape)).astype("f4"), (offset + h).astype("f4")


@pytest.mark.parametrize("offset", [0, 1e5])
def test_coefficient_and_factors_when_the_mean_dwarfs_the_spread(offset):
    g, h = correlated(offset)
    g64, h64 = g.astype(np.float64), h.astype(np.float64)
    correlation = np.diag(np.corrcoef(g64.T, h64.T)[:6, 6:])
    ratio = g64.std(0) / h64.std(0)
    actual = streamed(svrg.coefficient_statistics, g, h)
    assert_close(tuple(actual), (correlation * ratio, correlation, ratio))
    assert_close(svrg.optimal_coefficient(g, h), correlation * ratio)


@pytest.mark.parametrize("offset", [0, 1e3])
def test_variance_when_the_mean_dwarfs_the_spread(offset):
    g, _ = correlated(offset)
    np.testing.assert_allclose(svrg.gradient_variance([g[:, 0], g[:, 1:]]), metrics(g), rtol=1e-4)


def test_complex_numbers_count_as_pairs_of_real_ones():
    a, b = correlated()
    assert_close(tuple(svrg.gradient_variance(a + 1j * b))[:2], metrics(np.hstack([a, b]))[:2])
    assert_close(svrg.gradient_variance(a + 1j * b).spectral, metrics(np.hstack([a, b]))[2])
    assert_close(svrg.optimal_coefficient((0.5 + 1j) * (a + 1j * b), a + 1j * b), np.full(6, 0.5))


def test_dead_units_and_clipping():
    ramp = np.arange(3, dtype="f4")
    g = np.stack([0 * ramp, ramp, 5 * ramp, -5 * ramp, 0 * ramp], 1)
    h = np.stack([0 * ramp, 0 * ramp + 0.1, ramp, ramp, ramp], 1)
    expected = np.array([[0, 0, 2, -2, 0], [0, 0, 1, -1, 0], [0, 0, 5, 5, 0]])
    assert_close(svrg.optimal_coefficient(g, h), expected[0])
    assert_close(np.array(streamed(svrg.coefficient_statistics, g, h)), expected)


def test_zero_gradients():
    zeros = np.zeros((3, 2), "f4")
    assert np.array(streamed(svrg.variance_report, zeros, zeros)).tolist() == 2 * [[0, 0, 0]]
    assert_close(tuple(svrg.gradient_variance(np.array([[0.0], [2.0]]))), (0.25, 1, 1))


def test_nan_is_not_hidden():
    g = np.array([[np.nan], [1.0]], "f4")
    assert np.isnan(svrg.gradient_variance(g)).all()
    assert np.isnan(svrg.optimal_coefficient(g, g)).all()


@pytest.mark.parametrize("given", [False, True], ids=["defaults", "tree_and_full_grad"])
def test_report_across_several_chunks(given):
    g, h = correlated(0.5, (5, 70_000))
    alpha, full = (np.linspace(0, 1, 70_000, dtype="f4"), h[0]) if given else (1.0, h.mean(0))
    keywords = {"coefficient": alpha, "full_grad": full} if given else {}
    report = streamed(svrg.variance_report, g, h, **keywords)
    np.testing.assert_allclose(report, [metrics(g), metrics(g - alpha * (h - full))], rtol=1e-4)


@pytest.mark.parametrize("function", [svrg.variance_report, svrg.coefficient_statistics])
def test_both_gradients_share_a_key(function):
    loss = lambda p, batch, key: jnp.sum(p * jax.random.normal(key, (3,)))
    result = function(loss)(jnp.ones(3), jnp.zeros(3), np.ones((4, 1)), key=jax.random.key(0))
    if function is svrg.variance_report:
        assert result.corrected.total < 1e-10 < 0.1 < result.raw.total
    else:
        assert_close(result.coefficient, np.ones(3))


def test_integer_leaves_have_no_variance():
    params, batches = oracles.problem()
    more = params | {"steps": np.int32(3)}
    report, statistics = (
        svrg.variance_report(oracles.loss),
        svrg.coefficient_statistics(oracles.loss),
    )
    assert_close(report(more, more, batches).raw, report(params, params, batches).raw)
    expected = jax.tree.map(np.ones_like, params) | {"steps": 0}
    assert_close(statistics(more, more, batches).coefficient, expected)
    grads = {"w": np.float32([[1], [3]]), "steps": np.zeros(2, jax.dtypes.float0)}
    assert_close(svrg.gradient_variance(grads).total, 1)
    assert_close(svrg.optimal_coefficient(grads, grads), {"w": np.ones(1), "steps": 0})


def test_streaming_keeps_a_fixed_number_of_trees():
    params, counts = jnp.ones(123), []

    def batches():
        for index in range(30):
            counts.append(sum(a.shape == (123,) for a in jax.live_arrays()))
            yield np.full(2, index, "f4")

    svrg.coefficient_statistics(lambda p, b: p.sum() * b.mean())(params, params, batches())
    assert max(counts) == 1 + 7


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_report_on_five_million_parameters_fits_in_four_gigabytes():
    program = """
import jax.numpy as jnp, numpy as np, svrg_optax as svrg
params, batches = jnp.ones(5_000_000), np.arange(64, dtype="f4")[:, None]
report = svrg.variance_report(lambda p, b: b[0] * jnp.sum(p**2) / 2)(params, params / 2, batches)
print(report.raw.total, report.corrected.total)
print(next(line.split()[1] for line in open("/proc/self/status") if "VmHWM" in line))
"""
    output = subprocess.check_output([sys.executable, "-c", program], text=True, timeout=300)
    raw, corrected, kilobytes = map(float, output.split())
    np.testing.assert_allclose([raw, 4 * corrected], 5e6 * np.arange(64).var(), rtol=1e-3)
    assert kilobytes * 1024 < 4e9


@pytest.mark.parametrize("count", [0, 1])
def test_fewer_than_two_batches(count):
    params, batches = oracles.problem(count * (4,))
    grads = np.ones((count, 3))
    for call in (
        lambda: svrg.gradient_variance(grads),
        lambda: svrg.optimal_coefficient(grads, grads),
        lambda: svrg.variance_report(oracles.loss)(params, params, batches),
        lambda: svrg.coefficient_statistics(oracles.loss)(params, params, batches),
    ):
        with pytest.raises(ValueError, match=f"at least two batches, but .* has {count}"):
            call()


def test_unstacked_or_mismatched_gradients():
    with pytest.raises(ValueError, match="Stack the batches' gradients"):
        svrg.gradient_variance(oracles.problem()[0])
    with pytest.raises(ValueError, match=r"`snapshot_grads` has shape \(3, 1\)"):
        svrg.optimal_coefficient(np.ones((3, 2)), np.ones((3, 1)))


@pytest.mark.parametrize(("dtype", "atol"), [(None, 1e-5), (jnp.int8, 0.05)])
def test_a_cache_stands_in_for_the_snapshot(dtype, atol):
    params, batches = oracles.problem((8,) * 6)
    snapshot = oracles.problem(seed=1)[0]
    _, cache = svrg.cached_full_grad(oracles.loss, dtype=dtype)(snapshot, batches)
    statistics = svrg.coefficient_statistics(oracles.loss)
    found = statistics(params, params, batches, snapshot_grads=cache).coefficient["w"]
    g, h = (np.array([oracles.gradient(p, b)["w"] for b in batches]) for p in (params, snapshot))
    expected = np.mean((g - g.mean(0)) * (h - h.mean(0)), 0) / h.var(0)
    np.testing.assert_allclose(found, expected.clip(-2, 2), atol=atol)
    report = svrg.variance_report(oracles.loss)
    flat = lambda p, b: np.concatenate(jax.tree.leaves(oracles.gradient(p, b)), axis=None)
    g, h = (np.array([flat(p, b) for b in batches]) for p in (params, snapshot))
    found = report(params, params, batches, snapshot_grads=cache).corrected
    np.testing.assert_allclose(found, metrics(g - h + h.mean(0)), rtol=max(atol, 1e-4))
    for function in (statistics, report):
        with pytest.raises(ValueError, match="has 5 entries"):
            function(params, snapshot, batches, snapshot_grads=cache[:5])


def test_a_coefficient_of_zero_reads_no_snapshot():
    g, h = correlated()
    report = streamed(svrg.variance_report, g, np.nan * h, coefficient=0.0)
    np.testing.assert_allclose(report, 2 * [metrics(g)], rtol=1e-4)
