"""These tests compile for a TPU v5e and an H100, and run nothing. Use `make check-accelerators`."""

import os
import socket

import jax
import pytest

from svrg_experiments.dry_run import libtpu

if any(os.environ.get(name) != value for name, value in libtpu.OFFLINE.items()) or [
    name for _, name in socket.if_nameindex() if name != "lo"
]:
    pytest.exit("libtpu must be loaded with no network. Run `make check-accelerators`", 4)

jax.config.update("jax_enable_compilation_cache", False)  # It cannot load what it cannot run.


@pytest.fixture(params=["v5e", "h100"])
def chip(request):
    return request.param


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """libtpu serves one process at a time, so one worker gets all but the GPU's tests."""
    for item in items:
        item.add_marker(pytest.mark.xdist_group("gpu" if "h100" in item.name else "tpu"))
