"""Keeps libtpu, which holds the TPU's compiler, from contacting anything."""

import os

# Without these, libtpu asks a cloud's metadata server what machine it is on, and reports to it. The
# type of accelerator only has to be a valid one: a topology's name decides what is compiled for.
OFFLINE = {
    "JAX_PLATFORMS": "cpu",
    "TPU_SKIP_MDS_QUERY": "1",
    "ENABLE_RUNTIME_UPTIME_TELEMETRY": "0",
    "TPU_ACCELERATOR_TYPE": "v5litepod-4",
    "TPU_WORKER_HOSTNAMES": "localhost",
    "TPU_WORKER_ID": "0",
    "TPU_LOG_DIR": "disabled",
}


def keep_offline() -> None:
    """Call this before JAX is imported."""
    os.environ.update(OFFLINE)
