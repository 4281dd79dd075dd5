"""What does it cost? Each contender has a process, and so its own compiling and peak of memory."""

import contextlib
import json
import statistics
import subprocess
import sys
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from benchmarks.device.contenders import REPLY, Work

_ROUNDS, _SECONDS = 9, 420


class _Process:
    def __init__(
        self, work: Work, name: str, environment: dict[str, str], stack: contextlib.ExitStack
    ) -> None:
        command = [sys.executable, "-m", "benchmarks.device.contenders", json.dumps(work), name]
        self._log = stack.enter_context(tempfile.TemporaryFile("w+", errors="replace"))  # noqa: SIM115
        pipes: Any = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": self._log}
        self._process: Any = subprocess.Popen(command, env=environment, text=True, **pipes)
        watchdog = threading.Timer(_SECONDS, self._process.kill)
        watchdog.start()
        stack.callback(self._process.communicate)  # The end of its input ends it.
        stack.callback(watchdog.cancel)
        self._replies: list[Any] = []

    def epoch(self) -> None:
        """Does nothing if the process has failed."""
        with contextlib.suppress(BrokenPipeError, StopIteration):
            print(file=self._process.stdin, flush=True)
            reply = next(line for line in self._process.stdout if line.startswith(REPLY))
            self._replies.append(json.loads(reply.removeprefix(REPLY)))

    def result(self) -> dict[str, Any]:
        if len(self._replies) < 2 + _ROUNDS:
            self._log.seek(0)
            return {"error": f"Exit status {self._process.wait()}. {self._log.read()[-1000:]}"}
        (first, second, *rounds), peaks = zip(*self._replies, strict=True)
        seconds = statistics.median(rounds)
        compiling = max(0, first + second - 2 * seconds)
        return {
            "seconds": seconds,
            "rounds": rounds,
            "compiling": compiling,
            "peak_bytes": peaks[-1],
        }


def measure(work: Work, names: list[str], environment: dict[str, str]) -> dict[str, Any]:
    """The contenders compile side by side. Then they take turns, while the others wait.

    A GPU's compiler times many kernels for each product, which is most of its work. The first
    contender does that for the others in JAX, which then also have the same kernels. PyTorch
    waits for it too, since its warm-up on the same GPU would disturb those times.
    """
    tuned = threading.Event()

    def warm_up(name: str, process: _Process) -> None:
        if name != names[0]:
            tuned.wait()
        for _ in range(2):  # A second call may compile again, for the first one's results.
            process.epoch()
            if name == names[0]:
                tuned.set()

    with contextlib.ExitStack() as stack:
        processes = [_Process(work, name, environment, stack) for name in names]
        list(stack.enter_context(ThreadPoolExecutor(len(names))).map(warm_up, names, processes))
        for process in _ROUNDS * processes:
            process.epoch()
        return {name: process.result() for name, process in zip(names, processes, strict=True)}
