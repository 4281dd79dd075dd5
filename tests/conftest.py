"""Every test sees eight CPU devices, but under `make check-device` the real ones."""

import gc
import os
import shutil
import tempfile

import jax
import pytest

from tests import ON_DEVICE

# The tests' programs are tiny, so nearly all their time is compilation. These flags make the
# machine code quickly and not well. Set XLA_FLAGS, even to nothing, to compile as users do.
# XLA's `fast_compile` preset is left out: it changes a program's memory, which some tests measure.
_QUICK = (
    "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true"
    " --xla_cpu_parallel_codegen_split_count=1"
)
if jax.__version_info__ < (0, 11):
    _QUICK += " --xla_cpu_use_fusion_emitters=false"
if ON_DEVICE:
    # The tests compare with NumPy. By default a GPU multiplies in TF32, and a TPU in bfloat16.
    jax.config.update("jax_default_matmul_precision", "highest")
else:
    os.environ.setdefault("XLA_FLAGS", _QUICK)
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", 8)

# A worker shares compiled programs among its tests and subprocesses. JAX's cache has no lock, so
# each worker has its own.
_CACHE = tempfile.mkdtemp(prefix="svrg-optax-tests-")
for name, value in {
    "jax_compilation_cache_dir": _CACHE,
    "jax_persistent_cache_min_compile_time_secs": 0,
}.items():
    os.environ[name.upper()] = str(value)
    jax.config.update(name, value)

# Tracing makes many objects that live long. By default, each 700 of them start a search for cycles.
gc.set_threshold(50_000)

_MOST_PROGRAMS = 400  # That keeps a process of `make test` under 2 GB.


@pytest.fixture(autouse=True, scope="module")
def _room_for_programs():
    """Drops the compiled programs after a file of tests, once they have piled up.

    Each one takes memory and some memory maps, and XLA crashes at Linux's limit of 65,530 maps.
    """
    yield
    if len(jax.devices()[0].client.live_executables()) > _MOST_PROGRAMS:
        jax.clear_caches()
        gc.collect()


def pytest_collection_modifyitems(items):
    if ON_DEVICE:  # The other cases imitate a platform.
        platform = lambda item: getattr(getattr(item, "callspec", None), "params", {}).get(
            "platform"
        )
        items[:] = [item for item in items if platform(item) in (None, "cpu")]


def pytest_runtest_setup(item):
    for marker in item.iter_markers("devices"):
        if jax.device_count() < marker.args[0]:
            pytest.skip(f"It needs {marker.args[0]} devices")


def pytest_sessionfinish():
    gc.freeze()  # Or pytest and Python search all that JAX has cached for cycles, several times.


def pytest_unconfigure():
    shutil.rmtree(_CACHE, ignore_errors=True)
