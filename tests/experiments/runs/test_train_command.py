"""Run folders: records, resuming, refusals and several processes."""

import json
import os
import shutil
import signal
import struct
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from tensorboardX.proto.event_pb2 import Event

from svrg_experiments import commands
from svrg_experiments.runs import checkpoints, folder
from svrg_experiments.training.trainer import Trainer
from tests.processes import run_together

RUN = (
    "train --model mlp2 --method adaptive --epochs 6 --batch-size 32 --train-examples 130 "
    "--val-examples 37 --augment --cached --snapshot-interval 6"
)
STORED = Path(__file__).parents[1] / "stored" / "run-v1"  # SMALL, stopped after two epochs.
SMALL = "train --model logistic --epochs 3 --train-examples 128 --val-examples 20"


def curve(out):
    rows = map(json.loads, (out / "metrics.jsonl").read_text().splitlines())
    return [{name: value for name, value in row.items() if name != "seconds"} for row in rows]


def logged(out, tag):
    points = []
    for path in (out / "tensorboard").iterdir():
        stream = path.read_bytes()
        while stream:
            (size,) = struct.unpack("<Q", stream[:8])
            event, stream = Event.FromString(stream[12 : 12 + size]), stream[16 + size :]
            points += [(event.step, v.simple_value) for v in event.summary.value if v.tag == tag]
    return points


def contents(out):
    return {
        path: path.read_bytes()
        for path in out.rglob("*")
        if path.is_file() and path.name != ".lock"
    }


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    out = tmp_path_factory.mktemp("finished")
    commands.main([*RUN.split(), "--out", str(out)])
    return out


def test_folder_holds_settings_rows_events_and_a_checkpoint(finished, command):
    stored = json.loads((finished / "settings.json").read_text())
    assert (stored["format_version"], stored["settings"]["learning_rate"]) == (1, 4e-3)
    rows = curve(finished)
    assert [row["epoch"] for row in rows] == [1, 2, 3, 4, 5, 6]
    # 24 steps, 4 passes of 4 batches, and what an older snapshot serves in epochs 2, 3, 5 and 6.
    assert rows[-1]["gradient_evaluations"] == 32 * (24 + 16 + 2 + 4 + 2 + 4)
    np.testing.assert_allclose(
        logged(finished, "val_loss"), [(r["epoch"], r["val_loss"]) for r in rows]
    )
    scores = json.loads(command("eval", finished))
    assert (scores["epoch"], scores["examples"]) == (6, 37)
    assert all(scores[name] == rows[-1][f"val_{name}"] for name in ("loss", "top1", "top5"))
    assert json.loads(command("eval --split train", finished))["loss"] == rows[-1]["train_loss"]


@pytest.mark.extra
def test_kill_9_and_a_second_process(finished, command, tmp_path):
    env = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "8"}
    arguments = [sys.executable, "-m", "svrg_experiments", *RUN.split(), "--out", tmp_path]
    process = subprocess.Popen(arguments, env=env)
    try:
        deadline = time.monotonic() + 200
        while not list(tmp_path.glob("checkpoints/[3-5]*")):  # Seen while it is being written.
            assert process.poll() is None
            assert time.monotonic() < deadline
            time.sleep(0.002)
        process.send_signal(signal.SIGSTOP)
        os.waitpid(process.pid, os.WUNTRACED)
        before = contents(tmp_path)
        assert "Another process" in command(RUN, "--out", tmp_path, fails=True)
        assert contents(tmp_path) == before
    finally:
        process.kill()
    assert process.wait() == -signal.SIGKILL
    command(RUN, "--out", tmp_path)
    assert curve(tmp_path) == curve(finished)
    assert logged(tmp_path, "train_loss") == logged(finished, "train_loss")


class Killed(BaseException):
    pass


@pytest.mark.parametrize("moment", ["torn_row", "first_save", "old_checkpoint_half_removed"])
def test_resumes_from_what_a_kill_can_leave(finished, command, tmp_path, monkeypatch, moment):
    save = checkpoints.save

    def interrupted_save(out, epoch, state):
        if epoch != (1 if moment == "first_save" else 3):
            return save(out, epoch, state)
        if moment == "old_checkpoint_half_removed":
            save(out, epoch, state)
            (out / "checkpoints" / "2" / "default").mkdir(parents=True)
        elif moment == "torn_row":
            os.truncate(out / "metrics.jsonl", (out / "metrics.jsonl").stat().st_size - 20)
        raise Killed

    with monkeypatch.context() as patch:
        patch.setattr(checkpoints, "save", interrupted_save)
        with pytest.raises(Killed):
            command(RUN, "--out", tmp_path)
    command(RUN, "--out", tmp_path)
    assert curve(tmp_path) == curve(finished)
    assert [path.name for path in (tmp_path / "checkpoints").iterdir()] == ["6"]


@pytest.mark.extra
def test_evaluating_less_often_changes_no_number(command, tmp_path):
    command(SMALL, "--out", tmp_path / "each")
    command(
        SMALL.replace("train", "compare --methods alpha", 1), "--eval-every", 2, "--out", tmp_path
    )
    each, rare = curve(tmp_path / "each"), curve(tmp_path / "alpha")
    assert rare[1:] == each[1:]
    assert rare[0] == {k: v for k, v in each[0].items() if not k.startswith(("train_", "val_"))}


@pytest.mark.parametrize(
    "flags", ["adaptive_saga --cache-dtype int4 --optimizer muon", "exact_mars --optimizer nadamw"]
)
@pytest.mark.extra
def test_other_methods_resume_exactly(command, tmp_path, monkeypatch, flags):
    line, begin = f"{SMALL} --batch-size 24 --method {flags} --out", Trainer.begin
    command(line, tmp_path / "whole")

    def interrupted(self, state, number, progress):
        if number == 2:
            raise Killed
        return begin(self, state, number, progress)

    with monkeypatch.context() as patch:
        patch.setattr(Trainer, "begin", interrupted)
        with pytest.raises(Killed):
            command(line, tmp_path / "cut")
    command(line, tmp_path / "cut")
    assert curve(tmp_path / "cut") == curve(tmp_path / "whole")


def test_other_settings_are_refused_with_nothing_overwritten(finished, command):
    before = contents(finished)
    assert "--seed 0 (now 1)" in command(RUN, "--seed", 1, "--out", finished, fails=True)
    assert contents(finished) == before


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("settings.json", '{"format_version": 99}', "has format 99"),
        ("settings.json", "{", "settings.json is damaged"),
        ("settings.json", None, "no settings.json"),
        ("metrics.jsonl", '{"epoch": 1}\n', "metrics.jsonl is damaged"),
        ("checkpoints/6/default/_METADATA", "{", "Cannot read the checkpoint"),
    ],
)
def test_damaged_folders_are_left_as_they_are(finished, command, tmp_path, name, text, message):
    out = Path(shutil.copytree(finished, tmp_path / "run"))
    (out / name).unlink() if text is None else (out / name).write_text(text)
    before = contents(out)
    assert message in command(RUN, "--out", out, fails=True)
    assert contents(out) == before


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"dtype": "float32",', "", "'dtype' is missing"),
        ('"epochs": 3', '"epochs": 3.0', "'epochs' cannot be 3.0"),
        ('"adamw"', '"AdamW"', "'optimizer' cannot be 'AdamW'"),
        ("0.75", "NaN", "--alpha0 must be"),
    ],
)
def test_edited_settings_are_never_guessed_at(command, tmp_path, old, new, message):
    text = (STORED / "settings.json").read_text()
    (tmp_path / "settings.json").write_text(text.replace(old, new))
    assert message in command("eval", tmp_path, fails=True)


def test_non_finite_loss_keeps_the_last_good_checkpoint(command, tmp_path, monkeypatch):
    begin = Trainer.begin

    def exploding(self, state, number, progress):
        if number == 2:
            state.params["head"]["bias"] += np.nan
        return begin(self, state, number, progress)

    monkeypatch.setattr(Trainer, "begin", exploding)
    with pytest.warns(RuntimeWarning, match="Snapshot rejected"):
        message = command(SMALL, "--out", tmp_path, fails=True)
    assert "not finite in epoch 3. The checkpoint of epoch 2 is kept" in message
    assert json.loads(command("eval", tmp_path))["loss"] == curve(tmp_path)[1]["val_loss"]
    assert len(curve(tmp_path)) == 2


@pytest.mark.parametrize(
    "flags",
    [
        RUN,
        pytest.param(SMALL + " --track-variance --track-coefficient", marks=pytest.mark.slow),
        SMALL,
    ],
    ids=["augmented", "tracked", "resumed"],
)
@pytest.mark.extra
def test_two_processes_match_one(command, tmp_path, flags):
    if flags == SMALL:
        shutil.copytree(STORED, tmp_path / "two")
    flags += " --checkpoint-seconds 1000"
    command(flags, "--out", tmp_path / "one")
    run_together(
        lambda address, index: [
            *f"-m svrg_experiments {flags} --coordinator {address}".split(),
            *("--num-processes", 2, "--process-id", index, "--out", tmp_path / "two"),
        ]
    )
    for one, two in zip(curve(tmp_path / "one"), curve(tmp_path / "two"), strict=True):
        one.pop("tracked", None), two.pop("tracked", None)
        assert two == pytest.approx(one, rel=1e-4)
    restored = json.loads(command("eval", tmp_path / "two"))
    assert restored["loss"] == pytest.approx(one["val_loss"], rel=1e-4)


@pytest.mark.extra
def test_moved_data_resume_and_changed_or_corrupt_data_do_not(command, tmp_path):
    images, out = tmp_path / "[bold]$x^{$ 猫", tmp_path / "out"
    for index in range(20):
        (images / str(index % 2)).mkdir(parents=True, exist_ok=True)
        Image.new("RGB", (4, 4), (200 * (index % 2), 0, index)).save(
            images / f"{index % 2}/{index}.png"
        )
    line = "compare --model logistic --epochs 2 --batch-size 8 --methods alpha --out"
    first = command(line, out, "--data", images)
    moved = images.rename(tmp_path / "moved")
    assert command(line, out, "--data", moved) == first
    (moved / "0/0.png").rename(moved / "1/0.png")
    assert "other images or labels" in command(line, out, "--data", moved, fails=True)
    (moved / "1/0.png").write_bytes(b"broken")
    assert "0.png" in command(line, tmp_path / "new", "--data", moved, fails=True)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--epochs 0", "--epochs must be above 0"),
        ("--alpha0 nan", "--alpha0 must be"),
        ("--model mlp3", "mlp4"),
        ("--data nowhere", "nowhere"),
        ("--preset vit", "vit_base-imagenet"),
        ("--batch-size 4096", "larger than the 1438"),
        ("--accumulate 3", "multiple of 24"),
        ("--cached --cache-limit-gib 1e-6", "over --cache-limit-gib"),
        ("--cached --snapshot-draws fresh", "cannot fill a cache"),
        ("--cached --snapshot-batches 4", "either --cached or --snapshot-batches"),
        ("--snapshot-batches 0", "--snapshot-batches must be above 0"),
        ("--batch-size 1024 --track-variance", "two batches"),
        ("--train-loss excess", "needs --model logistic"),
        ("--method saga --cache-limit-gib 1e-6", "The table would take"),
        ("--method mars --track-variance", "cannot measure"),
        ("--mixup 0.2", "--mixup does nothing without --augment"),
        ("--augment --rand-augment 11", "--rand-augment must be from 0 to 10"),
        ("--eval-every 0", "--eval-every must be above 0"),
        ("--label-noise 1", "--label-noise must be"),
        ("--coordinator 127.0.0.1:1", "go together"),
    ],
)
def test_bad_flags_get_one_line_and_leave_no_folder(command, tmp_path, flags, message):
    assert message in command(f"train {flags} --out", tmp_path / "run", fails=True)
    assert not (tmp_path / "run").exists()


def test_released_run_folder_resumes(command, tmp_path):
    """Never regenerate this folder. A change of format needs a migration."""
    out = Path(shutil.copytree(STORED, tmp_path / "old"))
    settings, _ = folder.read_settings(out)
    assert (settings.model, checkpoints.latest_epoch(out)) == ("logistic", 2)
    assert json.loads(command("eval", out))["loss"] == pytest.approx(curve(STORED)[1]["val_loss"])
    command(SMALL, "--out", out)
    command(SMALL, "--out", tmp_path / "new")
    assert curve(out)[:2] == curve(STORED)
    assert curve(out)[2] == pytest.approx(curve(tmp_path / "new")[2], rel=1e-4)
