"""The hardware and the versions, for a record."""

import importlib.metadata
import os
import platform
from typing import Any

import jax

_PACKAGES = "jax", "jaxlib", "libtpu", "optax", "flax", "numpy", "torch", "timm"


def described() -> dict[str, Any]:
    device = jax.local_devices()[0]
    installed = {d.name: d.version for d in importlib.metadata.distributions()}
    versions = {name: installed[name] for name in _PACKAGES if name in installed}
    return {
        "platform": device.platform,
        "device": device.device_kind,
        "devices": jax.local_device_count(),
        "bytes": (device.memory_stats() or {}).get("bytes_limit"),
        "runtime": device.client.platform_version,
        "cores": os.cpu_count() or 1,
        "versions": {"Python": platform.python_version(), **versions},
    }
