"""Data as people have them, through the solver and through a pass."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pyarrow as pa
import pytest

import svrg_optax as svrg

RNG = np.random.default_rng(0)
FRAME = pd.get_dummies(
    pd.DataFrame({"age": RNG.integers(9, size=40), "size": RNG.random(40), "city": list("ab" * 20)})
)
X, Y = FRAME.to_numpy(float), RNG.normal(size=40)


def loss(w, batch):
    return jnp.mean((batch[0] @ w - batch[1]) ** 2) / 2


def by_minimize(x, y):
    return svrg.minimize(loss, jnp.zeros(4), (x, y)).params, np.linalg.lstsq(X, Y)[0]


def by_a_pass(x, y):
    return svrg.full_grad(loss)(jnp.zeros(4), [(x, y)]), -Y @ X / len(Y)


READERS = pytest.mark.parametrize("read", [by_minimize, by_a_pass])
FORMS = {
    "bool columns": (FRAME, pd.Series(Y)),
    "nullable": (FRAME.convert_dtypes(), pd.Series(Y, dtype="Float64")),
    "Arrow": (FRAME.convert_dtypes(dtype_backend="pyarrow"), pa.array(Y)),
    "an Arrow table": (pa.Table.from_pandas(FRAME), Y),
    "a mask that hides nothing": (X, np.ma.masked_invalid(Y)),
}


@READERS
@pytest.mark.parametrize("form", FORMS)
def test_the_numbers_arrive(form, read):
    np.testing.assert_allclose(*read(*FORMS[form]), atol=1e-4)


REFUSED = {
    r"masked array at \[1\].*`.filled\(0\)`": (X, np.ma.masked_greater(Y, 1)),
    r"int64 values at \[1\].* reach 3000000000.*`.astype\(float\)`": (X, np.full(40, 3 * 10**9)),
    r"uint64 values at \[1\]": (X, pd.Series(np.full(40, 2**32, "uint64"))),
    r"reach -3000000000": (X, np.arange(40) - 3 * 10**9),
    r"column 'city' at \[0\].*`pd.get_dummies`": (FRAME.assign(city="a"), Y),
    r"column 'day' at \[0\]": (FRAME.assign(day=pd.Timestamp(0)), Y),
    r"^.{,600}make a list of numbers one `np.array`.$": (X.tolist(), Y.tolist()),
}


@READERS
@pytest.mark.parametrize("message", REFUSED)
def test_what_would_change_on_the_way_is_refused(message, read):
    with pytest.raises((TypeError, ValueError), match=message):
        read(*REFUSED[message])


@pytest.mark.parametrize("dtype", ["Float64", "Int64", "boolean", "bool[pyarrow]"])
def test_a_missing_value_is_a_nan(dtype):
    with pytest.raises(ValueError, match=r"NaN or an infinity at \[0\], in 1 of"):
        by_minimize(FRAME.assign(age=pd.array([None] + [1] * 39, "Int64").astype(dtype)), Y)


def test_a_float64_that_float32_cannot_hold_is_refused():
    with pytest.raises(ValueError, match="not finite"):
        by_minimize(X, 1e300 * Y)


@pytest.mark.usefixtures("x64")
def test_large_integers_are_right_in_64_bits():
    y = (1e12 * Y).astype(np.int64)
    np.testing.assert_allclose(by_minimize(X, y)[0] / 1e12, np.linalg.lstsq(X, Y)[0], atol=1e-9)


@pytest.fixture(params=["pandas", "torch"])
def foreign(request):
    if request.param == "pandas":
        return lambda values: pd.Series(values, dtype=float)
    torch = pytest.importorskip("torch")
    return lambda values: torch.tensor(values, dtype=float, requires_grad=True)


def test_a_series_or_a_tensor_goes_wherever_an_array_does(foreign):
    def solve(prox, **options):
        shifted = lambda w, batch, shift: loss(w - shift, batch)
        data, args = (np.eye(3), foreign([3.0, 0.5, -2.0])), (foreign([1.0, 0, 0]),)
        return svrg.minimize(shifted, foreign([0, 0, 0]), data, prox=prox, args=args, **options)

    third, ones = foreign([1 / 3] * 3), foreign([1, 1, 1])
    expected = {
        svrg.prox.l1(third): [3, 0, -1],
        svrg.prox.group_lasso(third, pd.Series(list("abc"))): [3, 0, -1],
        svrg.prox.box(foreign([0, 1, -9]), foreign([2, 2, 2])): [2, 1, -2],
        svrg.prox.projection(optax.projections.projection_box, third, ones): [1, 0.5, 1 / 3],
    }
    for prox, best in expected.items():
        np.testing.assert_allclose(solve(prox).params, best, atol=1e-5)
    np.testing.assert_allclose(solve(None, preconditioner=ones).params, [4, 0.5, -2], atol=1e-5)


def test_a_torch_loader_and_half_precision():
    torch = pytest.importorskip("torch")
    x = torch.tensor(X, dtype=torch.bfloat16)
    examples = torch.utils.data.TensorDataset(x, torch.tensor(Y))
    loader = torch.utils.data.DataLoader(examples, batch_size=16, shuffle=True)
    with jax.numpy_dtype_promotion("standard"):
        result = svrg.minimize(loss, jnp.zeros(4), loader)
    np.testing.assert_allclose(result.params, np.linalg.lstsq(x.double().numpy(), Y)[0], atol=1e-4)
