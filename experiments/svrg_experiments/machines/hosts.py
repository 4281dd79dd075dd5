"""Joins the other hosts of a job. JAX would abort the process on most mistakes, so they are found
here first."""

import dataclasses
import os
import socket
import time

import jax

from svrg_experiments.errors import UsageError

PATIENCE_SECONDS = 300  # As long as JAX waits for the other processes.
_REMARK_SECONDS = 10


@dataclasses.dataclass(frozen=True)
class Hosts:
    """For a job on several hosts. Start the same command on each."""

    distributed: bool = False
    """Join the other hosts of a TPU pod or a Slurm job, which JAX detects. Under Slurm, start a
    task for each GPU."""
    coordinator: str | None = None
    """HOST:PORT of process 0, to join other hosts without detection."""
    num_processes: int | None = None
    """How many processes meet at the coordinator."""
    process_id: int | None = None
    """This process's number, from 0."""


ALONE = Hosts()


def join(hosts: Hosts) -> None:
    """Joins a `jax.distributed` job, if the flags ask for one."""
    coordinator, count, index = hosts.coordinator, hosts.num_processes, hosts.process_id
    if coordinator is not None and count is not None and index is not None:
        _meet(coordinator, count, index)
    elif (coordinator, count, index) != (None, None, None):
        raise UsageError("--coordinator, --num-processes and --process-id go together")
    elif hosts.distributed:
        try:
            jax.distributed.initialize()
        except (KeyError, RuntimeError, ValueError) as error:
            raise UsageError(
                f"--distributed found no TPU pod or Slurm job to join ({error}). Start it with "
                "srun, or pass --coordinator, --num-processes and --process-id in its place"
            ) from error


def _meet(coordinator: str, count: int, index: int) -> None:
    host, _, port = coordinator.rpartition(":")
    if not (host and port.isascii() and port.isdecimal() and 0 < int(port) < 2**16):
        raise UsageError(f"--coordinator must be HOST:PORT, such as node1:1234, not {coordinator}")
    if count < 1:
        raise UsageError(f"--num-processes must be 1 or more, not {count}")
    if not 0 <= index < count:
        raise UsageError(f"--process-id must be from 0 to {count - 1}, not {index}")
    is_loopback = host.startswith("127.")  # JAX listens on every interface otherwise.
    if index == 0:
        _check_port(host if is_loopback else "", int(port))
    else:
        _wait_for(host.strip("[]"), int(port))
    try:
        jax.distributed.initialize(
            coordinator,
            count,
            index,
            cluster_detection_method="deactivate",
            coordinator_bind_address=coordinator if is_loopback else None,
        )
    except (RuntimeError, ValueError) as error:
        raise UsageError(f"Cannot join the job at {coordinator}: {error}") from error


def _check_port(interface: str, port: int) -> None:
    try:
        socket.create_server((interface, port)).close()
    except OSError as error:
        cause = error.strerror or error
        raise UsageError(
            f"Process 0 cannot listen on the port {port} of --coordinator: {cause}"
        ) from error


def _wait_for(host: str, port: int) -> None:
    """Even the host's name may appear late, as in Kubernetes."""
    start, remarked = time.monotonic(), False
    while True:
        try:
            return socket.create_connection((host, port), _REMARK_SECONDS).close()
        except (OSError, UnicodeError) as error:
            waited, cause = time.monotonic() - start, f"--coordinator {host}:{port} ({error})"
            if waited > PATIENCE_SECONDS:
                raise UsageError(
                    f"Cannot reach {cause}. It must name the host of --process-id 0"
                ) from error
            if waited > _REMARK_SECONDS and not remarked:
                os.write(2, f"Waiting for {cause}\n".encode())  # The console would start JAX.
                remarked = True
        time.sleep(0.2)
