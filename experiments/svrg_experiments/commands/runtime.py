"""Sets JAX up for a command."""

import dataclasses
import os
from pathlib import Path

import jax

from svrg_experiments.errors import UsageError
from svrg_experiments.training import run


@dataclasses.dataclass(frozen=True)
class Hosts:
    """For a job on several hosts. Start the same command on each."""

    distributed: bool = False
    """Join the other hosts of a TPU pod or a Slurm job, which JAX detects."""
    coordinator: str | None = None
    """HOST:PORT of process 0, to join other hosts without detection."""
    num_processes: int | None = None
    """How many processes meet at the coordinator."""
    process_id: int | None = None
    """This process's number, from 0."""


ALONE = Hosts()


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


def join(hosts: Hosts) -> None:
    """Joins a `jax.distributed` job, if the flags ask for one."""
    coordinator, count, index = hosts.coordinator, hosts.num_processes, hosts.process_id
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
    elif hosts.distributed:
        jax.distributed.initialize()
