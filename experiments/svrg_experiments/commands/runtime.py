"""Sets JAX up for a command."""

import os
from pathlib import Path

import jax

from svrg_experiments.runs import run


def start() -> None:
    """Keeps compiled programs between commands, unless the user has set up JAX's cache."""
    run.forget_data()
    if jax.config.values["jax_compilation_cache_dir"] is None:
        cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "svrg-optax"
        try:
            cache.mkdir(parents=True, exist_ok=True)
        except OSError:
            return  # A read-only home only costs compile time.
        jax.config.update("jax_compilation_cache_dir", str(cache))
