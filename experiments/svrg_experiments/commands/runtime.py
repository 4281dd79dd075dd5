"""Sets JAX up for a command."""

import os
from pathlib import Path

import jax

from svrg_experiments.runs import run


def start() -> None:
    """Keeps compiled programs between commands, unless the user has set up JAX's cache.

    Not with several processes. Only process 0 writes that cache, so without a shared home it alone
    would skip a compilation. But GPUs split the tuning of kernels, and would wait for its share.
    """
    run.forget_data()
    if jax.config.values["jax_compilation_cache_dir"] is None and jax.process_count() == 1:
        cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "svrg-optax"
        try:
            cache.mkdir(parents=True, exist_ok=True)
        except OSError:
            return  # A read-only home only costs compile time.
        jax.config.update("jax_compilation_cache_dir", str(cache))
