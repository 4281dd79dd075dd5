"""Every test sees eight CPU devices, whatever hardware the machine has."""

import gc
import os
import shutil
import tempfile
from pathlib import Path

import jax
import pytest

from tests import sampling

# The tests' programs are tiny, so nearly all their time is compilation. These flags make the
# machine code quickly and not well. Set XLA_FLAGS, even to nothing, to compile as users do.
_QUICK = "--xla_backend_optimization_level=0"
if jax.__version_info__ < (0, 11):
    _QUICK += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", _QUICK)

# A worker shares compiled programs among its tests and subprocesses. JAX's cache has no lock, so
# each worker has its own.
_CACHE = tempfile.mkdtemp(prefix="svrg-optax-tests-")
for name, value in {
    "jax_compilation_cache_dir": _CACHE,
    "jax_persistent_cache_min_compile_time_secs": 0,
}.items():
    os.environ[name.upper()] = str(value)
    jax.config.update(name, value)

jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_num_cpu_devices", 8)


@pytest.fixture(autouse=True, scope="module")
def _room_for_programs():
    """Each compiled program maps some memory, and XLA crashes at Linux's limit of 65,530 maps."""
    yield
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 30_000:
        jax.clear_caches()
        gc.collect()


def pytest_addoption(parser):
    sampling.add_option(parser)


@pytest.hookimpl(tryfirst=True)  # Before `-m` selects.
def pytest_collection_modifyitems(config, items):
    sampling.mark_the_rest(items, config.getoption("--one-in"))


def pytest_unconfigure():
    shutil.rmtree(_CACHE, ignore_errors=True)
