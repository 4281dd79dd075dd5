"""Joins the other hosts of a job. JAX would abort the process on most mistakes, so they are found
here first."""

import dataclasses
import json
import math
import os
import socket
import time
from typing import Any

import jax
from jax._src.distributed import global_state

from svrg_experiments.errors import UsageError

PATIENCE_SECONDS = 300  # As long as JAX waits for the other processes.
_REMARK_SECONDS = 10
# With these a user, a scheduler or a container limits the GPUs that a process sees.
_GPU_LISTS = (
    "CUDA_VISIBLE_DEVICES",
    "NVIDIA_VISIBLE_DEVICES",
    "ROCR_VISIBLE_DEVICES",
    "HIP_VISIBLE_DEVICES",
)
_NO_GPUS = ("-1", "none", "NoDevFiles")


@dataclasses.dataclass(frozen=True)
class Hosts:
    """For a job on several hosts. Start the same command on each."""

    distributed: bool = False
    """Join the other hosts of a TPU pod or a Slurm job, which JAX detects. Under Slurm, start a
    task for each GPU, with --gpus-per-node and not --gpus-per-task or --gpu-bind."""
    coordinator: str | None = None
    """HOST:PORT of process 0, to join other hosts without detection. Processes on one host take
    one GPU each."""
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
        _divide_gpus(count, index)
    elif (coordinator, count, index) != (None, None, None):
        raise UsageError("--coordinator, --num-processes and --process-id go together")
    elif hosts.distributed:
        _check_slurm()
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


def _divide_gpus(count: int, index: int) -> None:
    """Processes that see the same GPUs take one each, as JAX has them do under Slurm.

    Each would otherwise take them all. This must precede the first use of a device, so they compare
    notes through the coordinator's store, which has no public name. Orbax reaches it in this way.
    """
    store: Any = global_state.client
    view = json.dumps([socket.gethostname(), *map(os.environ.get, _GPU_LISTS)])
    store.key_value_set(f"svrg-optax/gpus/{index}", view)
    read = lambda i: store.blocking_key_value_get(f"svrg-optax/gpus/{i}", 1000 * PATIENCE_SECONDS)
    sharing = [i for i in range(count) if read(i) == view]
    if len(sharing) > 1 and _visible_gpus() != 1 and not os.environ.get("JAX_LOCAL_DEVICE_IDS"):
        for platform in ("cuda", "rocm"):
            jax.config.update(f"jax_{platform}_visible_devices", str(sharing.index(index)))


def _check_slurm() -> None:
    """JAX gives a node's task n the GPU n, which a task that sees only its own does not have."""
    given, gpus = os.environ.get, _visible_gpus()
    tasks = math.ceil(int(given("SLURM_NTASKS") or 1) / int(given("SLURM_STEP_NUM_NODES") or 1))
    if gpus and gpus < tasks and not given("JAX_LOCAL_DEVICE_IDS"):
        raise UsageError(
            f"This task sees {gpus} of its node's GPUs, as with Slurm's --gpus-per-task or "
            f"--gpu-bind, and JAX looks for one for each of the node's {tasks} tasks. Use "
            "--gpus-per-node N with --ntasks-per-node N, and bind none"
        )


def _visible_gpus() -> int | None:
    """How many GPUs this process is limited to, or None if nothing limits it."""
    lists = [
        x for name in _GPU_LISTS if (x := os.environ.get(name) or "all") not in ("all", "void")
    ]
    return min((0 if x in _NO_GPUS else len(x.split(",")) for x in lists), default=None)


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
