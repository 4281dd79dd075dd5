"""Each way to fail gets one line with the cause, and loses nothing."""

import asyncio
import errno
import fcntl
import json
import logging
import os
import shutil
import signal
import subprocess
import sys
import threading
import time

import absl.logging
import orbax.checkpoint as ocp
import pytest
import tensorstore

from svrg_experiments import console, plots, quiet
from svrg_experiments.errors import UsageError
from svrg_experiments.runs import checkpoints, folder, lock
from tests.experiments.runs.test_train_command import SMALL, contents, curve

COMMAND = [sys.executable, "-m", "svrg_experiments"]


def after(setting_up):
    """The command, in a process that first runs this."""
    start = "from svrg_experiments.__main__ import main; main()"
    return [sys.executable, "-c", f"import resource, signal; {setting_up}; {start}"]


def run(line, *more, program=COMMAND, **options):
    return subprocess.run(
        [*program, *line.split(), *map(str, more)], capture_output=True, **options
    )


def test_every_run_first_says_what_it_read(command, tmp_path, capsys, monkeypatch):
    said = []
    monkeypatch.setattr(console, "note", said.append)
    command(SMALL, "--out", tmp_path)
    assert (
        said[0] == "Read 10 classes (0, 1, 2, 3, 4 and 5 more), with 128 training and 20 "
        "validation examples."
    )
    assert command("--version").startswith("svrg-optax 0.")


def test_a_single_batch_is_said_to_leave_nothing_to_correct(command, tmp_path, monkeypatch):
    said, curves = [], []
    monkeypatch.setattr(console, "note", said.append)
    for method in ("baseline", "svrg"):
        command(SMALL, "--batch-size", 96, "--method", method, "--out", tmp_path / method)
        curves.append([row["train_loss"] for row in folder.read_rows(tmp_path / method, 3)])
    assert curves[0] == pytest.approx(curves[1], rel=1e-4)
    assert [text for text in said if "one batch" in text] == [
        "svrg: an epoch is one batch, so SVRG changes nothing. Lower --batch-size"
    ]


@pytest.mark.slow
def test_ctrl_c_at_any_moment(command, tmp_path):
    line = f"{SMALL} --epochs 100000 --out {tmp_path}"
    for delay in (1, 1.5, 2, 3, 4, 5, 7):
        program = after("signal.signal(signal.SIGINT, signal.default_int_handler)")
        process = subprocess.Popen([*program, *line.split()], stderr=subprocess.PIPE, text=True)
        time.sleep(delay)
        process.send_signal(signal.SIGINT)
        said = process.communicate(timeout=60)[1]
        assert (process.returncode, said.count("Interrupted"), "Traceback" in said) == (
            130,
            1,
            False,
        )


@pytest.mark.slow
@pytest.mark.parametrize("limit", [1000, 20_000])  # The settings, and then a checkpoint.
def test_a_write_that_fails_gets_one_line_and_the_run_resumes(command, tmp_path, limit):
    # One kernel alone is over the limit, however Orbax groups the arrays into files.
    line = f"{SMALL} --model mlp2 --image-size 32 --out"
    capped = after(f"resource.setrlimit(resource.RLIMIT_FSIZE, ({limit}, {limit}))")
    result = run(line, tmp_path / "a", program=capped, text=True)
    *notes, last = result.stderr.splitlines()
    assert (result.returncode, len(notes) <= 3) == (1, True), result.stderr
    assert last.startswith("svrg-optax: Cannot write")
    assert last.endswith(os.strerror(errno.EFBIG))
    command(line, tmp_path / "a")
    command(line, tmp_path / "b")
    assert curve(tmp_path / "a") == curve(tmp_path / "b")


def test_writes_that_end_after_a_failed_checkpoint_say_nothing(tmp_path, monkeypatch, caplog):
    reported, lost = [], []
    promise, write = tensorstore.Promise.new()

    def abandon(*_, **__):
        async def wait():
            next(write.__await__())
            lost.append(asyncio.Future())
            lost[0].set_exception(OSError())

        asyncio.run(wait())
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    class Broken:
        def __del__(self):
            raise RuntimeError("Another fault")

    monkeypatch.setattr(logging.getLogger("asyncio"), "filters", [])
    monkeypatch.setattr(sys, "unraisablehook", lambda x: reported.append(str(x.exc_value)))
    monkeypatch.setattr(absl.logging.get_absl_logger(), "filters", [])
    monkeypatch.setattr(ocp.CheckpointManager, "save", abandon)
    quiet.install()
    with pytest.raises(UsageError, match="No space"):
        checkpoints.write(tmp_path, checkpoints.LATEST, 1, {"a": 1.0})
    promise.set_result(None)
    lost.clear()
    Broken()
    assert (reported, caplog.messages) == (["Another fault"], [])


@pytest.mark.extra
def test_a_program_that_imports_and_trains_keeps_its_own_hooks_filters_and_logging(tmp_path):
    program = """if True:
        import logging, pathlib, signal, sys, warnings
        import absl.logging, flax.nnx, matplotlib.figure, orbax.checkpoint, sklearn.datasets
        import rich.progress, tensorboardX

        def process():
            logs = logging.getLogger("asyncio"), absl.logging.get_absl_logger()
            hooks = sys.unraisablehook, signal.getsignal(signal.SIGINT)
            return hooks, [*warnings.filters], [[*log.filters] for log in logs]

        before, logging.disable = process(), None
        from svrg_experiments.settings import Settings
        from svrg_experiments.runs import run

        settings = Settings(model="logistic", method="baseline", epochs=1, train_examples=64)
        assert run.run(settings, pathlib.Path(sys.argv[1]), label="", checkpoint_seconds=0)
        assert process() == before
    """
    result = run(str(tmp_path), program=[sys.executable, "-c", program], text=True)
    assert result.returncode == 0, result.stderr


def test_a_full_disk_is_refused_before_any_work(command, tmp_path, monkeypatch):
    usage = shutil.disk_usage(tmp_path)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage._replace(free=100))
    assert "disk is too full" in command(SMALL, "--out", tmp_path / "a", fails=True)
    assert not (tmp_path / "a").exists()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--image-size 10000", "at most 4,096"),
        ("--epochs 1000000000", "at most 1,000,000"),
        ("--epochs 1000000 --batch-size 8", "at most 100,000,000 steps"),
        ("--snapshot-interval 99999999999", "at most"),
        ("--image-size 4000", "of memory"),
        ("--out gs://bucket/run", "gs://bucket/run is a URL"),
        ("--data=s3://bucket/images", "s3://bucket/images is a URL"),
    ],
)
def test_what_cannot_work_is_refused_at_once(flags, message, command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert message in command(f"train --out run {flags}", fails=True)
    assert not list(tmp_path.iterdir())


def test_the_advice_after_a_divergence_can_be_followed(command, tmp_path):
    line = f"{SMALL} --optimizer sgd --out {tmp_path} --learning-rate"
    assert command(line, 1e38, fails=True).endswith("or --clip-norm")
    command(line, 0.01)
    assert len(curve(tmp_path)) == 3


@pytest.mark.parametrize(
    "flags",
    [
        "--method svrg --rate-schedule constant",
        "--schedule constant --rate-schedule plateau --warmup-epochs 1",
    ],
)
@pytest.mark.extra
def test_more_epochs_extend_a_run_onto_the_longer_one_s_curve(flags, command, tmp_path):
    for epochs, name in [(3, "a"), (5, "a"), (5, "b")]:
        command(f"{SMALL} {flags} --epochs {epochs} --out", tmp_path / name)
    assert curve(tmp_path / "a") == curve(tmp_path / "b")
    assert json.loads(command("eval", tmp_path / "a"))["epoch"] == 5
    assert "--epochs 5 (now 3)" in command(f"{SMALL} {flags} --out", tmp_path / "a", fails=True)


@pytest.mark.parametrize(
    ("flags", "cause"), [("--method svrg", "cosine"), ("--rate-schedule constant", "coefficient")]
)
def test_otherwise_the_message_points_to_fine_tuning(flags, cause, command, tmp_path):
    command(f"{SMALL} {flags} --out", tmp_path)
    before = contents(tmp_path)
    message = command(f"{SMALL} {flags} --epochs 5 --out", tmp_path, fails=True)
    assert cause in message
    assert f"--init-from {tmp_path}" in message
    assert (contents(tmp_path), checkpoints.latest_epoch(tmp_path)) == (before, 3)


@pytest.fixture(params=["local", "kept after death", "unsupported"])
def file_system(request, tmp_path, monkeypatch):
    """The ways in which a shared file system treats another host's lock."""
    monkeypatch.setattr(lock, "BEAT_SECONDS", 0.1)
    with (tmp_path / ".lock").open("a") as file:
        if request.param == "kept after death":
            fcntl.flock(file, fcntl.LOCK_EX)
        elif request.param == "unsupported":

            def flock(*_):
                raise OSError(errno.ENOSYS, "")

            monkeypatch.setattr(fcntl, "flock", flock)
        (tmp_path / ".lease").write_text("elsewhere job 7")
        yield


def test_a_dead_job_on_another_host_does_not_block_for_good(file_system, tmp_path):
    with lock.locked(tmp_path):
        assert "elsewhere" not in (tmp_path / ".lease").read_text()
        with pytest.raises(UsageError, match="already running"), lock.locked(tmp_path):
            pass
    assert not (tmp_path / ".lease").exists()


def test_a_live_job_on_another_host_does(file_system, tmp_path):
    beat = threading.Timer(0.2, (tmp_path / ".lease").write_text, ["elsewhere job 8"])
    beat.start()
    with pytest.raises(UsageError, match="already running"), lock.locked(tmp_path):
        pass
    assert (tmp_path / ".lease").read_text() == "elsewhere job 8"


@pytest.mark.slow
def test_a_console_without_greek(tmp_path):
    line = "compare --methods alpha --epochs 1 --train-examples 64 --model logistic --out"
    result = run(line, tmp_path, env=os.environ | {"PYTHONIOENCODING": "cp1252"})
    assert result.returncode == 0, result.stderr
    assert b"alpha-SVRG + AdamW" in result.stdout


def test_a_line_clears_the_progress_bar(monkeypatch, capsys):
    monkeypatch.setenv("TTY_COMPATIBLE", "1")
    monkeypatch.setenv("TTY_INTERACTIVE", "1")
    with console.progress("bar", 0, 9):
        console.note("line")
    assert capsys.readouterr().err.partition("line")[0].endswith("\x1b[2K")


def test_a_title_s_characters_are_in_a_font_or_reported():
    assert plots.fonts_for("α кошка") == []
    assert plots.fonts_for("\U0010fffd") is None
    assert plots.fonts_for("\N{SCRIPT SMALL G}")  # One of Matplotlib's own other fonts has it.
