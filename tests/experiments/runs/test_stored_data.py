"""A run resumes on the same files, labels and splits, and says how to get them."""

import json
import re
import shlex

import numpy as np
import pytest
from PIL import Image

from tests.experiments.data.samples import write_image

LINE = "train --model logistic --batch-size 8 --rate-schedule constant --method svrg"


def write(root, pattern, brightness=200):
    for i in range(32):
        pixels = np.random.default_rng(i).integers(brightness, size=(4, 4, 3), dtype=np.uint8)
        name = pattern.format(i=i, c=i % 2, split="val" if i > 23 else "train")
        write_image(root / name, Image.fromarray(pixels))


def as_the_first_release(run):
    """It had no reading, label file or named splits, and did not hash the files' contents."""
    record = json.loads((run / "settings.json").read_text())
    for name in ("reading", "label_file", "train_split", "val_split"):
        del record["settings"][name]
    kept = {key: record[key] for key in ("format_version", "settings")}
    fingerprint = record["data_fingerprint"].partition("-")[0]
    (run / "settings.json").write_text(json.dumps(kept | {"data_fingerprint": fingerprint}))


@pytest.mark.parametrize("change", ["nothing", "a label file", "contrast"])
def test_an_old_run_opens_and_resumes_with_the_flags_that_it_names(change, command, tmp_path):
    write(tmp_path / "data", "{split}/00{c}/{i}.png", 20 if change == "contrast" else 200)
    line, run = f"{LINE} --data {tmp_path}/data --out {tmp_path}/run", tmp_path / "run"
    command(line, "--reading", "plain", "--train-split", "train", "--epochs", 1)
    as_the_first_release(run)
    if change == "a label file":
        rows = (f"{i}.png,{'ab'[i % 3 % 2]}" for i in range(32))
        (tmp_path / "data/labels.csv").write_text("\n".join(["file,label", *rows]))
    loss = json.loads((run / "metrics.jsonl").read_text())["val_loss"]
    assert json.loads(command("eval", run))["loss"] == pytest.approx(loss)
    flags = []
    if change != "nothing":
        message = command(line, "--epochs", 2, fails=True)
        flags = shlex.split(re.search("as it did, pass (.*)", message)[1])
    command(line, "--epochs", 2, *flags)
    assert json.loads(command("eval", run))["epoch"] == 2


def test_a_run_whose_label_file_was_taken_for_windows_1252(command, tmp_path):
    write(tmp_path / "data", "{i}.png")
    rows = (f"{i}.png,{('thé', 'eau')[i % 2]}" for i in range(32))
    (tmp_path / "data/labels.csv").write_text("\n".join(["file,label", *rows]), "cp1252")
    line, run = f"{LINE} --data {tmp_path}/data --out {tmp_path}/run --epochs", tmp_path / "run"
    command(line, 1, "--label-encoding", "cp1252")
    record = json.loads((run / "settings.json").read_text())
    del record["settings"]["label_encoding"]
    (run / "settings.json").write_text(json.dumps(record))
    assert json.loads(command("eval", run))["epoch"] == 1
    assert "as it did, pass --label-encoding windows-1252" in command(line, 2, fails=True)
    command(line, 2, "--label-encoding", "windows-1252")


def test_other_images_of_the_same_size_are_other_data(command, tmp_path):
    write(tmp_path / "data", "{c}/{i}.bmp")
    line = f"{LINE} --data {tmp_path}/data --out {tmp_path}/run --epochs"
    command(line, 1)
    write(tmp_path / "data", "{c}/{i}.bmp", 255)
    assert f"--init-from {tmp_path}/run" in command(line, 2, fails=True)
    assert "other images or labels" in command("eval", tmp_path / "run", fails=True)


@pytest.mark.parametrize("name", ["settings.json", "metrics.jsonl"])
def test_a_deeply_nested_file_is_damaged(name, command, tmp_path):
    command(LINE, "--epochs", 1, "--train-examples", 16, "--out", tmp_path)
    (tmp_path / name).write_text(10**5 * "[" + "\n")
    line = f"{LINE} --epochs 2 --train-examples 16 --out"
    assert f"{name} is damaged" in command(line, tmp_path, fails=True)


def test_a_comparison_s_folder_names_its_runs(command, tmp_path):
    command("compare --model logistic --epochs 1 --methods baseline svrg --out", tmp_path)
    runs = f"{tmp_path}/baseline, {tmp_path}/svrg"
    assert runs in command("export", tmp_path, tmp_path / "a.safetensors", fails=True)
    assert runs in command("eval", tmp_path, fails=True)
