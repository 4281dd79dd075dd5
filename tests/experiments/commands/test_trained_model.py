"""`eval` on other data, `predict` and `export`, against NumPy."""

import csv
import io
import json
import shutil

import numpy as np
import pytest
import safetensors
from PIL import Image
from scipy.special import softmax

from svrg_experiments import commands
from tests.experiments.data.samples import DEVIATION, MEAN, noise, write_arrays, write_image
from tests.experiments.runs.test_train_command import STORED, curve

NAMES = ("-1", "=SUM(A1)", "bee, large", "猫")
PIXELS = noise(4, 10, 6, 6, 3)
TRAIN = "train --model logistic --epochs 2 --batch-size 8"


def write(root, labels, pixels=PIXELS):
    for label in labels:
        for index, image in enumerate(pixels[label]):
            write_image(root / NAMES[label] / f"{index}.png", Image.fromarray(image))
    return root


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    """A run that was given a relative path, and its exported file."""
    root = tmp_path_factory.mktemp("trained")
    write(root / "images", range(4))
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(root)
        commands.main(f"{TRAIN} --data images --out run".split())
        commands.main(["export", "run", "model.safetensors"])
    return root


def chances(file, inputs):
    with safetensors.safe_open(file, "numpy") as opened:
        kernel, bias = (opened.get_tensor(f"params/head/{name}") for name in ("kernel", "bias"))
    return softmax(inputs.reshape(len(inputs), -1) @ kernel + bias, axis=1)


def expected(trained, label):
    return chances(trained / "model.safetensors", (PIXELS[label] / 255 - MEAN) / DEVIATION)


def test_the_file_and_the_folder_describe_the_model(trained):
    with safetensors.safe_open(trained / "model.safetensors", "numpy") as file:
        about = {name: json.loads(text) for name, text in file.metadata().items()}
    assert (about["model"], about["class_names"]) == ("logistic", list(NAMES))
    assert about["preprocessing"]["mean"] == MEAN.tolist()
    assert json.loads((trained / "run" / "settings.json").read_text())["class_names"] == list(NAMES)


def test_reading_a_run_logs_nothing(trained, command, caplog):
    command("eval", trained / "run")
    assert caplog.messages == []


def test_eval_works_from_another_directory(trained, command):
    scores = json.loads(command("eval", trained / "run"))
    assert scores["loss"] == pytest.approx(curve(trained / "run")[-1]["val_loss"])


@pytest.mark.parametrize("source", ["run", "model.safetensors"])
@pytest.mark.parametrize("labels", [(1, 3), (2,)])
def test_other_images_are_matched_by_class_name(trained, command, tmp_path, source, labels):
    scores = json.loads(command("eval", trained / source, "--data", write(tmp_path, labels)))
    loss = np.mean([-np.log(expected(trained, label)[:, label]) for label in labels])
    assert (scores["loss"], scores["examples"]) == pytest.approx((loss, 10 * len(labels)), rel=1e-5)


def test_other_data_that_do_not_fit(trained, command, tmp_path):
    write_image(tmp_path / "a" / "wasp" / "1.png")
    assert "no class wasp" in command("eval", trained / "run", "--data", tmp_path / "a", fails=True)
    table = write_arrays(tmp_path, x=np.eye(4), y=np.arange(4))
    assert "takes images" in command("eval", trained / "run", "--data", table, fails=True)


@pytest.mark.parametrize("source", ["run", "model.safetensors"])
def test_predictions_are_csv_in_which_formulas_stay_text(trained, command, source, monkeypatch):
    monkeypatch.chdir(trained / "images")
    text = command("predict", trained / source, NAMES[1], f"{NAMES[3]}/0.png", "--top", 4)
    header, *rows = csv.reader(io.StringIO(text))
    assert header == ["image", "class", "probability"]
    assert [row[0] for row in rows[::4]] == [*(f"'=SUM(A1)/{i}.png" for i in range(10)), "猫/0.png"]
    shown, want = ("-1", "'=SUM(A1)", *NAMES[2:]), [*expected(trained, 1), expected(trained, 3)[0]]
    assert [row[1] for row in rows] == [shown[k] for p in want for k in np.argsort(-p)]
    np.testing.assert_allclose(
        [float(row[2]) for row in rows], -np.sort(-np.array(want)).ravel(), 1e-4
    )


def test_predict_and_export_refuse_with_the_cause(trained, command, tmp_path):
    (text := tmp_path / "a.png").write_text("hello")
    (cut := tmp_path / "cut").write_bytes((trained / "model.safetensors").read_bytes()[:-9])
    for line, message in [
        (("predict", trained / "run", text), "Corrupt image"),
        (("predict", trained / "run", tmp_path / "b.png"), "No such file"),
        (("predict", cut, text), "is damaged"),
        (("export", trained / "run", text), "Only a .safetensors"),
        (("export", trained / "run", tmp_path / "no" / "a.safetensors"), "Cannot write"),
    ]:
        assert message in command(*line, fails=True)
    assert text.read_text() == "hello"


def test_a_model_of_a_table_keeps_its_standardisation(command, tmp_path):
    x = np.random.default_rng(0).normal(50, 3, (40, 5))
    path = write_arrays(tmp_path, x=x, y=np.where(x[:, 0] > 50, 1, -1))
    command(f"{TRAIN} --data", path, "--out", tmp_path / "run")
    command("export", tmp_path / "run", file := tmp_path / "a.safetensors")
    np.save(tmp_path / "new.npy", x[:3])
    _, *rows = csv.reader(io.StringIO(command("predict", file, tmp_path / "new.npy")))
    want = chances(file, (x[:3] - x.mean(0)) / x.std(0))
    assert [row[1] for row in rows] == [("-1", "1")[k] for k in want.argmax(1)]
    assert [float(row[2]) for row in rows] == pytest.approx(want.max(1), rel=1e-4)
    assert "need --model logistic" in command(
        "train --model cnn --data", path, "--batch-size", 8, "--out", tmp_path / "b", fails=True
    )


def test_new_images_get_the_contrast_of_the_training_images(command, tmp_path):
    deep = PIXELS[..., 0].astype("u2") * 16
    command(f"{TRAIN} --data", write(tmp_path / "deep", range(4), deep), "--out", tmp_path / "run")
    command("export", tmp_path / "run", file := tmp_path / "a.safetensors")
    write_image(tmp_path / "dim.png", Image.fromarray(deep[0, 0] // 8))
    _, row = csv.reader(io.StringIO(command("predict", file, tmp_path / "dim.png")))
    pixels = np.rint(deep[0, :1, ..., None] // 8 * (255 / 4095))
    assert float(row[2]) == pytest.approx(
        chances(file, (pixels / 255 - MEAN) / DEVIATION).max(), 1e-4
    )


def test_a_released_run_is_exported_with_the_names_of_its_data(command, tmp_path):
    command("export", STORED, tmp_path / "a.safetensors")
    scores = json.loads(command("eval", tmp_path / "a.safetensors", "--data", "digits"))
    own = json.loads(command("eval --split train", STORED))
    assert (scores["examples"], scores["top1"]) == (1797, pytest.approx(own["top1"], abs=0.15))


def test_a_released_run_on_misread_data_resumes_and_evaluates(command, tmp_path, monkeypatch):
    """It took the splits for classes, and left 8 bits in 16 black. Never regenerate it."""
    project = shutil.copytree(STORED.parent / "misread-v1", tmp_path / "project")
    whole = [json.loads(line) for line in (project / "whole.jsonl").read_text().splitlines()]
    assert json.loads(command("eval", project / "run"))["loss"] == pytest.approx(
        whole[1]["val_loss"]
    )
    monkeypatch.chdir(project)
    line = "train --model logistic --epochs 3 --batch-size 8 --data images --out run"
    assert command(line, fails=True).endswith("pass --reading plain --label-file none")
    command(f"{line} --reading plain --label-file none")
    assert curve(project / "run")[2] | {"seconds": whole[2]["seconds"]} == pytest.approx(
        whole[2], rel=1e-4
    )
