"""A run that is stopped anywhere goes on from there, and ends as if it had not been."""

import itertools
import os
import signal
import time

import pytest

from svrg_experiments import commands
from svrg_experiments.errors import Stopped
from svrg_experiments.machines import stopping
from svrg_experiments.runs import checkpoints, folder
from tests.cases import exhaustive, extra
from tests.experiments.commands.test_failing import after
from tests.experiments.machines.test_hosts import job
from tests.experiments.machines.test_shard_state import assert_same_curve
from tests.experiments.runs.test_train_command import Killed, contents, curve
from tests.processes import outcomes

RUN = "train --model logistic --epochs 3 --batch-size 16 --train-examples 80 --val-examples 20"


def stopped_at(point, line, monkeypatch):
    """Runs `line` until its `point`-th chance to stop, and returns whether it got that far."""
    points = itertools.count(1)

    def check():
        if next(points) == point:
            raise Stopped

    with monkeypatch.context() as patch:
        patch.setattr(stopping, "check", check)
        try:
            commands.main(line.split())
        except SystemExit as stop:
            if stop.code != 143:
                raise
            return True
    return False


@pytest.mark.parametrize(
    "flags",
    [
        extra("--method baseline --rate-schedule plateau --ema 0.9 --keep-best"),
        "--method alpha --augment --track-variance --track-coefficient --track-points 2",
        extra("--method alpha --cached --cache-dtype int8 --model cnn --drop-path 0"),
        "--method svrg --cached --snapshot-interval 7 --checkpoint-seconds 1000",
        extra("--method svrg --snapshot-interval 3 --snapshot-batches 2"),
        extra("--method adaptive --window 2 --augment --shard-state"),
        extra("--method early --cached --cache-on-host"),
        extra("--method optimal --cached"),
        extra("--method replayed --window 2"),
        extra("--method saga"),
        extra("--method adaptive_saga --cache-dtype int4"),
        extra("--method mars"),
        extra("--method exact_mars"),
    ],
)
def test_a_run_that_is_stopped_again_and_again(flags, command, tmp_path, monkeypatch):
    command(f"{RUN} {flags} --out", tmp_path / "whole")
    out, positions = tmp_path / "cut", set()
    for point in itertools.count(3, 2):
        if not stopped_at(point, f"{RUN} {flags} --out {out}", monkeypatch):
            break
        positions.add(checkpoints.saved(out).steps)
    assert len({steps for steps in positions if steps % 5}) >= 2
    assert curve(out) == curve(tmp_path / "whole")
    assert checkpoints.saved(out) == (3, 0)
    assert folder.numbers(out, "best") == folder.numbers(tmp_path / "whole", "best")


def test_no_step_is_lost_and_other_settings_are_refused(command, tmp_path, monkeypatch, capsys):
    line = f"{RUN} --method baseline --out {tmp_path}"
    assert stopped_at(4, line, monkeypatch)
    assert "with 0 of 3 epochs and 3 of 5 steps saved" in capsys.readouterr().err
    before = contents(tmp_path)
    assert "holds a run with --seed 0" in command(line, "--seed", 1, fails=True)
    assert contents(tmp_path) == before
    assert stopped_at(2, line, monkeypatch)
    assert checkpoints.saved(tmp_path) == (0, 4)


def test_a_diverged_state_is_not_saved(tmp_path, monkeypatch):
    line = f"{RUN} --method baseline --optimizer sgd --learning-rate 1e38 --out {tmp_path}"
    assert stopped_at(5, line, monkeypatch)
    assert checkpoints.saved(tmp_path) == (0, 0)


def test_checkpoint_seconds_also_saves_within_an_epoch(command, tmp_path, monkeypatch):
    line, save = f"{RUN} --cached --checkpoint-seconds 1e-9 --out", checkpoints.save_within

    def killed_at_step_8(out, steps, *more):
        if steps == 8:
            raise Killed
        save(out, steps, *more)

    with monkeypatch.context() as patch:
        patch.setattr(checkpoints, "save_within", killed_at_step_8)
        with pytest.raises(Killed):
            command(line, tmp_path / "cut")
    assert checkpoints.saved(tmp_path / "cut") == (1, 7)
    command(f"{RUN} --cached --out", tmp_path / "cut")
    command(f"{RUN} --cached --out", tmp_path / "whole")
    assert curve(tmp_path / "cut") == curve(tmp_path / "whole")


def test_the_timer_is_punctual_and_seldom_asks(monkeypatch):
    asked, now = [], 0
    monkeypatch.setattr(stopping.time, "monotonic", lambda: now)
    monkeypatch.setattr(stopping.processes, "as_in_first", lambda x: asked.append(x) or x)
    timer = stopping.Timer(10_000)
    while not timer.is_due():
        now += 1
    assert (now, len(asked) < 40) == (10_000, True)


LONG = RUN.replace("80", "640").replace("--epochs 3", "--epochs 2") + " --augment --window 8"


def slowed(marker):
    """Once 45 steps are done, this leaves a marker. Until the signal, each later one is slow."""
    return (
        "import itertools, pathlib, time; from svrg_experiments.runs import saving; "
        "steps = itertools.count(1); saving.Saver.after_step = lambda *_: next(steps) >= 45 and "
        f"(pathlib.Path({str(marker)!r}).touch(), time.sleep(0.3))"
    )


def signalling(marker, chosen):
    def send(processes):
        while not marker.exists() and all(process.poll() is None for process in processes):
            time.sleep(0.01)
        for index in chosen:  # To the whole group, workers included, as Slurm does.
            os.killpg(processes[index].pid, signal.SIGTERM)

    return send


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    out = tmp_path_factory.mktemp("whole")
    commands.main([*LONG.split(), "--out", str(out)])
    return out


@pytest.mark.slow
@pytest.mark.parametrize("workers", [exhaustive(0), 2])
@pytest.mark.parametrize(
    ("count", "chosen"), [(1, [0]), (2, [1]), (2, [0, 1])], ids=["alone", "one of two", "both"]
)
def test_a_real_signal(count, chosen, workers, whole, command, tmp_path):
    marker, out = tmp_path / "marker", tmp_path / "cut"
    line, send = f"{LONG} --workers {workers} --out {out}", signalling(marker, chosen)
    if count == 1:
        arguments = lambda *_: [*after(slowed(marker))[1:], *line.split()]
        results = outcomes(arguments, count, meanwhile=send)
    else:
        results = job(line, setting_up=2 * [slowed(marker)], meanwhile=send)
    for status, output in results:
        assert (status, "Traceback" in output) == (143, False), output
        assert "Stopped by SIGTERM, with 1 of 2 epochs and" in output
    assert 45 <= checkpoints.saved(out).steps < 80
    command(LONG, "--out", out)
    assert_same_curve(out, whole)


@pytest.mark.slow
def test_a_signal_during_a_save_stops_both_processes_after_it(whole, command, tmp_path):
    marker, out = tmp_path / "marker", tmp_path / "cut"
    slow_save = (
        "import pathlib, time, orbax.checkpoint as ocp; save = ocp.Checkpointer.save; "
        "ocp.Checkpointer.save = lambda *args, **options: "
        f"(pathlib.Path({str(marker)!r}).touch(), time.sleep(3), save(*args, **options))[-1]"
    )
    line = f"{LONG} --out {out}"
    for status, output in job(line, setting_up=2 * [slow_save], meanwhile=signalling(marker, [1])):
        assert (status, "Traceback" in output) == (143, False), output
        assert "Stopped by SIGTERM, with 1 of 2 epochs saved" in output
    command(line)
    assert_same_curve(out, whole)


@pytest.mark.slow
def test_with_nothing_to_save_a_signal_does_not_wait_for_the_program(tmp_path):
    marker = tmp_path / "marker"
    stuck = (
        "import pathlib, time; from svrg_experiments.runs import run; "
        f"run.load_data = lambda _: (pathlib.Path({str(marker)!r}).touch(), time.sleep(1000))"
    )
    arguments = lambda *_: [*after(stuck)[1:], *RUN.split(), "--out", tmp_path / "run"]
    ((status, output),) = outcomes(arguments, 1, meanwhile=signalling(marker, [0]))
    assert (status, output.count("Stopped by SIGTERM")) == (143, 1)
