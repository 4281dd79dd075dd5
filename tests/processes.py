"""Runs commands side by side as the processes of one `jax.distributed` job on 127.0.0.1."""

import os
import socket
import subprocess
import sys
from pathlib import Path


def run_together(arguments, count=2, devices=2):
    """`arguments(address, index)` follows `python`. Returns each process's output."""
    statuses, outputs = zip(*outcomes(arguments, count, devices), strict=True)
    assert statuses == count * (0,), "\n".join(outputs)
    return outputs


def outcomes(arguments, count=2, devices=2, meanwhile=None):
    """The same for processes that may fail. Returns each one's exit status and output.

    `meanwhile` is called with the running processes. Each leads a group of its own.
    """
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    env = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    env |= {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": str(devices)}
    processes = [
        subprocess.Popen(
            [sys.executable, *map(str, arguments(address, index))],
            env=env,
            cwd=Path(__file__).parents[1],
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            process_group=0,
        )
        for index in range(count)
    ]
    try:
        if meanwhile:
            meanwhile(processes)
        outputs = [process.communicate(timeout=240)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    return [(job.returncode, output) for job, output in zip(processes, outputs, strict=True)]
