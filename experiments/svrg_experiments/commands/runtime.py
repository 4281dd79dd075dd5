"""Sets JAX up for a command."""

import os
import warnings
from pathlib import Path

import jax

from svrg_experiments.errors import UsageError
from svrg_experiments.training import run


def start() -> None:
    """Keeps compiled programs between commands, unless the user has set up JAX's cache."""
    run.forget_data()
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    if jax.config.values["jax_compilation_cache_dir"] is None:
        cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "svrg-optax"
        try:
            cache.mkdir(parents=True, exist_ok=True)
        except OSError:
            return  # A read-only home only costs compile time.
        jax.config.update("jax_compilation_cache_dir", str(cache))


def join(detect: bool, coordinator: str | None, count: int | None, index: int | None) -> None:
    """Joins a `jax.distributed` job, if the flags ask for one."""
    if coordinator is not None and count is not None and index is not None:
        if not 0 <= index < count:
            raise UsageError(f"--process-id must be from 0 to {count - 1}, not {index}")
        jax.distributed.initialize(
            coordinator,
            count,
            index,
            cluster_detection_method="deactivate",
            # JAX listens on every interface otherwise.
            coordinator_bind_address=coordinator if coordinator.startswith("127.") else None,
        )
    elif (coordinator, count, index) != (None, None, None):
        raise UsageError("--coordinator, --num-processes and --process-id go together")
    elif detect:
        jax.distributed.initialize()
