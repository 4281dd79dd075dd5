"""However a command with workers ends, it says so in one line and leaves no process behind."""

import contextlib
import os
import signal
import time

import psutil
import pytest
from PIL import Image

from tests.experiments.commands.test_failing import after
from tests.experiments.data.samples import noise, write_image
from tests.experiments.runs.test_train_command import SMALL, curve

pytestmark = pytest.mark.slow

# Tests that run as a background job would otherwise hand down their indifference to Ctrl-C.
HEED_CTRL_C = "signal.signal(signal.SIGINT, signal.default_int_handler)"
# With no memory to keep images in, the workers read each file in every epoch.
STREAM = (
    "import functools; from svrg_experiments import data; "
    "data.load = functools.partial(data.load, memory_limit=0)"
)


class Job:
    """An endless run with two workers, in a process group of its own as at a terminal."""

    def __init__(self, folder):
        self.images, self.out, self._log = folder / "images", folder / "run", folder / "stderr"
        for number, pixels in enumerate(noise(40, 48, 48, 3)):
            split = "train" if number < 32 else "val"
            path = self.images / split / str(number % 2) / f"{number}.jpg"
            write_image(path, Image.fromarray(pixels))
        program = after(f"{HEED_CTRL_C}; {STREAM}")
        line = "train --model logistic --augment --batch-size 8 --epochs 100000 --workers 2"
        with self._log.open("w") as log:
            self.process = psutil.Popen(
                [*program, *line.split(), "--data", self.images, "--out", self.out],
                stderr=log,
                start_new_session=True,
            )
        self.workers = []

    def wait_until(self, condition):
        deadline = time.monotonic() + 120
        while not condition():
            assert self.process.poll() is None, self._log.read_text()
            assert time.monotonic() < deadline
            time.sleep(0.01)
        self.workers = self.process.children(recursive=True)

    def wait_for_an_epoch(self):
        self.wait_until(lambda: "epoch 1/" in self._log.read_text())
        assert len(self.workers) == 2

    def ending(self):
        """Its exit status, and whatever it printed after its progress."""
        status = self.process.wait(timeout=60)
        assert not [worker for worker in self.workers if worker.is_running()]
        return status, self.last_words()

    def last_words(self):
        lines = self._log.read_text().splitlines()
        signs = "Running on", "the snapshot pass draws", "/100000, "
        progress = [i for i, line in enumerate(lines) if any(sign in line for sign in signs)]
        return lines[progress[-1] + 1 :]


@pytest.fixture
def job(tmp_path):
    job = Job(tmp_path)
    yield job
    for process in (job.process, *job.workers):
        with contextlib.suppress(psutil.NoSuchProcess):
            process.kill()
    job.process.wait()


@pytest.mark.parametrize("send", [os.kill, os.killpg])
def test_ctrl_c(job, send):
    job.wait_for_an_epoch()
    send(job.process.pid, signal.SIGINT)
    assert job.ending() == (130, ["svrg-optax: Interrupted. The same command resumes"])


def test_ctrl_c_while_the_workers_are_starting(job):
    job.wait_until(lambda: len(job.process.children()) == 2)
    time.sleep(0.1)  # They are importing NumPy.
    os.killpg(job.process.pid, signal.SIGINT)
    assert job.ending() == (130, ["svrg-optax: Interrupted. The same command resumes"])


def test_a_killed_worker(job):
    job.wait_for_an_epoch()
    job.workers[0].kill()
    message = (
        f"svrg-optax: A data worker (process {job.workers[0].pid}) was killed by signal 9. "
        "If memory ran out, lower --workers"
    )
    assert job.ending() == (1, [message])


@pytest.mark.parametrize("name", ["train/1/7.jpg", "val/0/34.jpg"])
def test_a_corrupt_image(job, name):
    job.wait_for_an_epoch()
    (job.images / name).write_bytes(b"not an image")
    message = f"svrg-optax: Corrupt image (not a known image format): {job.images / name}"
    assert job.ending() == (1, [message])


def test_workers_do_not_outlive_a_killed_run(job):
    def has_ended(worker):
        try:
            return worker.status() == psutil.STATUS_ZOMBIE  # Until the system's init collects it.
        except psutil.NoSuchProcess:
            return True

    job.wait_for_an_epoch()
    job.process.kill()
    deadline = time.monotonic() + 30
    while not all(map(has_ended, job.workers)):
        assert time.monotonic() < deadline
        time.sleep(0.01)
    assert job.last_words() == []


@pytest.mark.parametrize("method", ["--method svrg --snapshot-batches 2", "--method adaptive_saga"])
def test_a_run_has_the_same_curve_with_workers(command, tmp_path, method):
    before = psutil.Process().children()
    for workers in (0, 2):
        line = f"{SMALL} --augment --batch-size 32 {method} --workers {workers}"
        command(line, "--out", tmp_path / str(workers))
    assert curve(tmp_path / "2") == curve(tmp_path / "0")
    assert psutil.Process().children() == before
