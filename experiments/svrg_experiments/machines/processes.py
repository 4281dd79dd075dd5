"""Lets the processes of one job decide as one.

They meet in every step and every checkpoint, so one that goes its own way makes the others wait for
ever. Whatever depends on a host's clock, disk or memory is therefore decided through this module.
Every process must make the same calls to it, in the same order.
"""

import contextlib
import json
import os
import socket
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from svrg_experiments.errors import SharedError, UsageError

_BLOCK_BYTES = 4096  # Messages are padded to whole blocks, since each new length is compiled.


def described() -> str:
    """The job's hosts and devices, with a warning if Slurm gave it GPUs that it does not use."""
    allotted = os.environ.get("SLURM_GPUS_ON_NODE", "")
    hosts = dict(_exchange([socket.gethostname(), int(allotted) if allotted.isdecimal() else 0]))
    count = lambda number, one, several: f"{number} {one if number == 1 else several}"
    kind, devices = jax.devices()[0].device_kind, jax.device_count()
    text = (
        f"Running on {count(len(hosts), 'host', 'hosts')}, in "
        f"{count(jax.process_count(), 'process', 'processes')}, with "
        f"{count(devices, f'{kind} device', f'{kind} devices')}."
    )
    if (gpus := sum(hosts.values())) > devices:
        text += f" Slurm gave the job {gpus} GPUs. To use them all, start a task for each GPU."
    return text


def as_in_first(value: Any) -> Any:
    """Returns the `value` of process 0, which JSON must be able to hold."""
    return _exchange(value)[0]


def check_same(values: dict[str, Any], remedy: str) -> None:
    """Stops all processes if they differ in any of the named values."""
    first, *others = _exchange(values)
    for index, own in enumerate(others, 1):
        for name in first:
            if own.get(name) != first[name]:
                raise SharedError(
                    f"The processes differ in {name}: {first[name]} in process 0, and "
                    f"{own.get(name)} in process {index}. {remedy}"
                )


@contextlib.contextmanager
def together() -> Iterator[None]:
    """If the block fails in any process, all of them stop. It must not communicate itself."""
    try:
        yield
    except Exception as error:
        _exchange(str(error) or type(error).__name__)
        if jax.process_count() > 1 and isinstance(error, UsageError | OSError):
            raise SharedError(str(error)) from error
        raise
    for index, failure in enumerate(_exchange(None)):
        if failure is not None:
            raise SharedError(f"Process {index} stopped: {failure}")


def on_first(action: Callable[[], object]) -> None:
    """Runs `action` in process 0 while the others wait. If it fails, all of them stop."""
    with together():
        if jax.process_index() == 0:
            action()


def found_by_first(look: Callable[[], Any]) -> Any:
    """Like `on_first`, but every process gets the result, which JSON must be able to hold."""
    with together():
        found = look() if jax.process_index() == 0 else None
    return as_in_first(found)


def _exchange(value: Any) -> list[Any]:
    """Every process's `value`, in the order of the processes."""
    if jax.process_count() == 1:
        return [value]
    message = json.dumps(value).encode()
    longest = int(multihost_utils.process_allgather(np.int32(len(message))).max())
    padded = message.ljust(longest + -longest % _BLOCK_BYTES)
    messages = multihost_utils.process_allgather(np.frombuffer(padded, np.uint8))
    return [json.loads(row.tobytes()) for row in messages]
