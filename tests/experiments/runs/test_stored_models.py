"""A stored run with a table, an average and best weights, and its export. Never regenerate them."""

import json
import shutil

import numpy as np
import pytest
from sklearn.datasets import load_digits

from tests.experiments.runs.test_train_command import STORED, curve

RUN, FILE = STORED.with_name("averaged-v1"), STORED.with_name("model-v1.safetensors")
TRAIN = (
    "train --model logistic --method adaptive_saga --cache-dtype int4 --train-examples 128 "
    "--rate-schedule constant --ema 0.9 --keep-best"
)


@pytest.mark.parametrize("weights", ["latest", "ema", "best", "best-ema"])
def test_each_set_of_weights_has_its_recorded_loss(command, weights):
    key = "ema_val" if "ema" in weights else "val"
    best = max(curve(RUN), key=lambda row: row[f"{key}_top1"])
    row = best if "best" in weights else curve(RUN)[-1]
    scores = json.loads(command("eval --weights", weights, RUN))
    assert scores["loss"] == pytest.approx(row[f"{key}_loss"], rel=1e-5)


def test_the_run_continues_as_an_unbroken_one(command, tmp_path):
    shutil.copytree(RUN, tmp_path / "old")
    for name in ("old", "new"):
        command(TRAIN, "--epochs", 3, "--out", tmp_path / name)
    assert curve(tmp_path / "old")[:2] == curve(RUN)
    assert curve(tmp_path / "old")[2] == pytest.approx(curve(tmp_path / "new")[2], rel=1e-3)


def test_the_exported_file_scores_as_its_run(command, tmp_path):
    digits = load_digits()
    np.savez(data := tmp_path / "a.npz", x=digits.images[:50] / 16, y=digits.target[:50])
    of_file, of_run = (json.loads(command("eval", x, "--data", data)) for x in (FILE, RUN))
    assert of_file == of_run
