"""Tests and times the library on the devices that JAX finds, and writes one record.

This process leaves the devices to its children, since only one process at a time can hold a TPU.
"""

import argparse
import importlib.util
import json
import multiprocessing
import os
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path
from typing import Any

from benchmarks.device import checks, contenders, costs, machine, report

_BYTES_FOR_A_PROCESS = 5 * 2**30  # On a GPU, which processes share.


def _why_no_pytorch() -> str | None:
    if missing := [name for name in ("torch", "timm") if not importlib.util.find_spec(name)]:
        return f"{' and '.join(missing)} must be installed"
    return None if importlib.import_module("torch").version.cuda else "its build has no CUDA"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/device.json"), help="the record")
    out, start = parser.parse_args().out, time.monotonic()
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        here = pool.submit(machine.described).result()
    short, names = here["platform"] == "cpu", list(contenders.JAX)
    together = 2 if short else 1
    without_pytorch: str | None = "it is compared only on a GPU"
    if here["platform"] == "gpu":
        together = max(1, min(here["cores"], here["bytes"] // _BYTES_FOR_A_PROCESS))
        if (without_pytorch := _why_no_pytorch()) is None:
            names += contenders.PYTORCH
    environment = {**os.environ, "XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    record: dict[str, Any] = {"machine": here, "short": short, "checks": {}, "costs": {}}
    record["without_pytorch"] = without_pytorch

    def keep(part: dict[str, Any], results: dict[str, Any]) -> None:
        part |= results
        out.parent.mkdir(parents=True, exist_ok=True)
        record["seconds"] = round(time.monotonic() - start)
        out.write_text(json.dumps(record, indent=1) + "\n")
        print(f"{record['seconds']} s: done with {'; '.join(results)}", file=sys.stderr)

    with ThreadPoolExecutor(together) as threads:
        run = lambda name: {name: checks.run(checks.CHECKS[name], environment, short=short)}
        for result in threads.map(run, checks.CHECKS):
            keep(record["checks"], result)
    with tempfile.TemporaryDirectory() as cache:
        # It keeps the compiler's choice of kernels, and no program.
        environment["JAX_COMPILATION_CACHE_DIR"] = cache
        environment["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "inf"
        for work in contenders.SHORT_WORK if short else contenders.WORK:
            for first in range(0, len(names), together):
                results = costs.measure(work, names[first : first + together], environment)
                keep(record["costs"].setdefault(work.model, {}), results)
    print(f"\n{report.whole(record)}\nThe record is {out}")
    sys.exit(bool(report.failures(record)))


if __name__ == "__main__":
    main()
