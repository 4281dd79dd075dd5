import warnings

import jax
import pytest

from tests.library import oracles


@pytest.fixture(autouse=True)
def _strict():
    """Implicit broadcasting, and any warning raised in the library's name, fail a test."""
    with jax.numpy_rank_promotion("raise"), warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        warnings.simplefilter("error", UserWarning)
        warnings.filterwarnings("error", module="svrg_optax")
        yield


@pytest.fixture
def x64():
    with oracles.x64():
        yield


@pytest.fixture(params=oracles.METHODS.values(), ids=oracles.METHODS)
def method(request):
    """Each transformation that the library exports, with its NumPy counterpart."""
    return request.param
