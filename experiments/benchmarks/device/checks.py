"""Is it right? Runs some of the library's own tests, each file in a process of its own."""

import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

ROOT = Path(__file__).parents[3]
_SECONDS = 420

CHECKS = {
    "the reference run": "svrg/test_reference.py",
    "passes over streams": "passes/test_full_grad.py",
    "weighted passes": "passes/test_weights.py",
    "the cache": "passes/test_cache.py",
    "passes over stacks": "passes/test_stacks.py",
    "diagnostics": "diagnostics/test_diagnostics.py",
    "`train_epoch`": "epoch/test_train_epoch.py",
    "formats of a gradient table": "storage/test_table_forms.py",
    "formats of a window": "storage/test_window_formats.py",
    "float16 and float8": "storage/test_narrow_floats.py",
    "offloading": "contract/test_every_state.py::test_a_state_in_the_host_s_memory",
    "the window's check": "window/test_replay_check.py",
    "a bfloat16 embedding in a window": "window/test_window_on_device.py",
}


def run(tests: str, environment: dict[str, str], *, short: bool) -> dict[str, Any]:
    """Returns how many tests passed and were skipped, and the message of each that failed."""
    with tempfile.TemporaryDirectory() as folder:
        report = Path(folder) / "report.xml"
        command = [sys.executable, "-m", "pytest", f"tests/library/{tests}", f"--junitxml={report}"]
        # The project's usual options need pytest-xdist.
        command += ["-q", "-o", "addopts=", "-p", "no:cacheprovider"]
        command += [
            "-m",
            "not (extra or slow or exhaustive)" if short else "not (slow or exhaustive)",
        ]
        environment = environment | {
            "SVRG_TEST_ON_DEVICE": "1",
            "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1",
        }
        try:
            done = subprocess.run(
                command, cwd=ROOT, env=environment, capture_output=True, text=True, timeout=_SECONDS
            )
        except subprocess.TimeoutExpired:
            return {"passed": 0, "skipped": 0, "failed": {tests: f"No end after {_SECONDS} s"}}
        cases = list(ElementTree.parse(report).iter("testcase")) if report.exists() else []
    failed = {
        case.attrib["name"]: f"{problem.get('message', '')[:700]}\n{(problem.text or '')[-500:]}"
        for case in cases
        for problem in case
        if problem.tag in ("failure", "error")
    }
    skipped = sum(case.find("skipped") is not None for case in cases)
    passed = len(cases) - skipped - len(failed)
    if done.returncode and not failed:  # It crashed, or found no tests.
        failed[tests] = (done.stdout + done.stderr)[-1000:]
    return {"passed": passed, "skipped": skipped, "failed": failed}
