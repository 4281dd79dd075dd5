import warnings

import jax
import pytest

from svrg_optax._storage import tpu
from tests import ON_DEVICE
from tests.cases import named
from tests.library import oracles
from tests.library.platforms import PLATFORMS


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


@pytest.fixture(params=named(PLATFORMS, quick=["cpu"]))
def platform(request, monkeypatch):
    """Makes the library take that platform's branches. On a real device, it takes its own."""
    if ON_DEVICE:
        return jax.default_backend().replace("gpu", "cuda")

    def choose(*args, default=None, **branches):
        return branches.get(request.param.partition(",")[0], default)(*args)

    monkeypatch.setattr(jax.lax, "platform_dependent", choose)
    monkeypatch.setattr(tpu, "writes_by_mask", lambda rows: request.param == "tpu, by masks")
    return request.param
