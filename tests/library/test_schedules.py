import jax
import jax.numpy as jnp
import numpy as np
import pytest

from svrg_optax import schedules

A, T, M = 0.75, 7, 3
linear = lambda s, i: A * (1 - s / T)
quadratic = lambda s, i: A * (1 - s / T) ** 2
geometric = lambda s, i: A * (0.01 / A) ** (s / T)
FORMULAS = {
    "linear": linear,
    "quadratic": quadratic,
    "geometric": geometric,
    "double_linear": lambda s, i: (1 - linear(s, i)) * (1 - i / M) + linear(s, i),
    "double_quadratic": lambda s, i: (1 - quadratic(s, i)) * (1 - i / M) ** 2 + quadratic(s, i),
    "double_geometric": lambda s, i: (geometric(s, i) + 0.01) ** (i / M),
}


def values(schedule, steps):
    return np.asarray(jax.jit(jax.vmap(schedule))(jnp.arange(steps, dtype=jnp.int32)))


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("name", FORMULAS)
def test_formula_up_to_and_past_the_end(name):
    expected = [FORMULAS[name](min(s, T), i) for s in range(T + 3) for i in range(M)]
    actual = values(getattr(schedules, name)(A, T, M), len(expected))
    np.testing.assert_allclose(actual, expected, rtol=1e-12, atol=0)


@pytest.mark.parametrize(
    ("epochs", "fraction", "expected"),
    [
        (20, 0.1, [1, 1, 1, 0.95, 0.95, 0.95, 0.95 * 2 / 3, 0.95 / 3]),
        (4, 0.1, [1, 1, 1, 2 / 3, 1 / 3]),
        (4, 0.5, [1, 1, 1, 0.75, 0.75, 0.75, 0.5, 0.25]),
        (1, 0.1, [1, 1, 1]),
    ],
)
def test_early(epochs, fraction, expected):
    actual = values(schedules.early(1.0, epochs, 3, fraction=fraction), 70)
    np.testing.assert_allclose(actual, np.pad(expected, (0, 70 - len(expected))), rtol=1e-6, atol=0)


@pytest.mark.parametrize("name", schedules.__all__)
def test_alpha0_may_be_traced(name):
    at = lambda alpha0: getattr(schedules, name)(alpha0, 30, M)(4)
    np.testing.assert_allclose(jax.vmap(at)(jnp.array([0.5, 1.0])), [at(0.5), at(1.0)], rtol=1e-6)


@pytest.mark.parametrize("name", schedules.__all__)
@pytest.mark.parametrize(
    ("args", "culprit"),
    [
        ((np.nan, 1, 1), "alpha0"),
        ((A, 0, 1), "epochs"),
        ((A, 1, -1), "steps_per_epoch"),
        ((A, 1, 2.5), "steps_per_epoch"),
    ],
)
def test_bad_arguments(name, args, culprit):
    with pytest.raises(ValueError, match=f"`{culprit}` must be"):
        getattr(schedules, name)(*args)


def test_values_outside_a_schedule_s_domain():
    with pytest.raises(ValueError, match="`alpha0` must be positive"):
        schedules.double_geometric(0.0, T, M)
    with pytest.raises(ValueError, match="`fraction`"):
        schedules.early(A, T, M, fraction=10)
