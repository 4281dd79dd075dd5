"""compare, models, presets and dry runs."""

import importlib.util
import json
import re

import jax
import pytest
from PIL import Image

from svrg_experiments import presets
from svrg_experiments.commands import findings
from svrg_experiments.studies import records
from svrg_experiments.training.stopwatch import Stopwatch
from tests.experiments.commands.test_failing import after, run


def test_compare_prints_the_records_and_draws_them(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    output = command("compare --model mlp2 --epochs 2 --train-examples 256")
    (out,) = (tmp_path / "runs").iterdir()
    names = {
        "baseline": "",
        "svrg": "SVRG + ",
        "alpha": "α-SVRG + ",
        "adaptive": "adaptive SVRG + ",
    }
    for method, prefix in names.items():
        row = json.loads((out / method / "metrics.jsonl").read_text().splitlines()[-1])
        (line,) = [x for x in output.splitlines() if x.strip().startswith(prefix + "AdamW")]
        loss, accuracy, evaluations, _ = line.split()[-4:]
        assert float(loss) == pytest.approx(row["train_loss"], rel=5e-3)
        assert accuracy == f"{row['val_top1']:.1%}"
        assert evaluations == ("512" if method == "baseline" else "1,536")
    assert Image.open(out / "loss.png").format == "PNG"


def test_models_lists_names_and_counts(command, monkeypatch):
    monkeypatch.setattr("svrg_experiments.models.listing", lambda: [("mlp4", 2388595, "here")])
    assert command("models").split() == ["mlp4", "2,388,595", "here"]


def test_dry_run_of_a_preset_needs_no_data_and_writes_nothing(command, tmp_path):
    output = command(
        "train --preset mlp4-cifar10 --batch-size 128 --cached --epochs 10 --dry-run --out",
        tmp_path / "x",
    )
    table = dict(re.findall(r"^ +(\S.*?) {2,}(\S.*?) *$", output, re.MULTILINE))
    assert (table["--epochs"], table["--optimizer"]) == ("10", "sgd")
    assert table["gradient evaluations"] == f"{2 * 10 * 390 * 128:,}"
    assert table["cache"] == f"{390 * 2_388_595 * 4 / 2**30:.1f} GiB"
    assert table["snapshot and full gradient"] == f"{2 * 2_388_595 * 4 / 2**20:.1f} MiB"
    assert not (tmp_path / "x").exists()


def test_dry_run_counts_the_table(command):
    output = command(
        "train --preset mlp4-cifar10 --batch-size 128 --method adaptive_saga --cache-dtype "
        "bfloat16",
        "--dry-run",
    )
    table = dict(re.findall(r"^ +(\S.*?) {2,}(\S.*?) *$", output, re.MULTILINE))
    assert table["table"] == f"{390 * 2_388_595 * 2 / 2**30:.1f} GiB"
    assert table["the method's other state"] == f"{2_388_595 * 4 / 2**20:.1f} MiB"
    assert table["relative to the baseline"] == "1.00x"


def test_compare_adds_a_baseline_at_equal_cost(command, tmp_path, monkeypatch):
    notes = []
    monkeypatch.setattr("svrg_experiments.console.note", notes.append)
    line = "compare --model logistic --epochs 2 --train-examples 128 --equal-cost --methods"
    output = command(line, "adaptive_saga", "svrg", "--out", tmp_path)
    spent = dict(re.findall(r"^ +(\S.*?) {2,}.*% +(\d+) ", output, re.MULTILINE))
    assert spent == {
        "AdamW": "256",
        "adaptive SAGA + AdamW": "256",
        "SVRG + AdamW": "768",
        "AdamW, 6 epochs": "768",
    }
    assert re.search(r"Compiling took another \d+\.\d seconds", notes[-1])
    assert [x.partition(":")[0] for x in output.splitlines()[-3:-1]] == [
        "Same number of steps",
        "Same compute",
    ]
    assert [(run.line, run.settings["seed"]) for run in records.read(tmp_path)] == [
        (x, 0) for x in spent
    ]
    assert {"baseline", "baseline-6", "svrg", "adaptive_saga"} < {
        x.name for x in tmp_path.iterdir()
    }


def finished(line, method, epochs, cost, loss, accuracy, train_loss="whole"):
    row = {"gradient_evaluations": cost, "train_loss": loss, "val_top1": accuracy}
    settings = {"method": method, "train_loss": train_loss}
    return records.Record("", None, line, settings, epochs * [row], diverged=False)


@pytest.mark.parametrize(
    ("longer", "compute"),
    [
        (0.1, "SGD, 6 epochs leads, 0.100 against 0.200 for SVRG + SGD."),
        (0.3, "SVRG + SGD leads, 0.200 against 0.300 for SGD, 6 epochs."),
        (0.2001, "no clear difference between SVRG + SGD and SGD, 6 epochs, both at 0.200."),
    ],
)
def test_compare_ends_on_what_its_table_shows(longer, compute):
    runs = [
        finished("SGD", "baseline", 2, 20, 0.5, 0.8),
        finished("SVRG + SGD", "svrg", 2, 60, 0.2, 0.7),
        finished("SGD, 6 epochs", "baseline", 6, 60, longer, 0.9),
    ]
    assert findings.summary(runs, "loss").splitlines()[:3] == [
        "By loss:",
        "Same number of steps: SVRG + SGD leads, 0.200 against 0.500 for SGD.",
        f"Same compute: {compute}",
    ]
    assert "Same compute: not known. Add --equal-cost." in findings.summary(runs[:2], "loss")
    assert findings.summary(runs[:1], "loss") == ""


def test_compare_ranks_nothing_by_the_batch_loss():
    runs = [
        finished("SGD", "baseline", 2, 20, 0.5, 0.8, "batches"),
        finished("SVRG + SGD", "svrg", 2, 60, 0.2, 0.7, "batches"),
    ]
    assert "SGD leads, 80.0% against 70.0% for SVRG + SGD." in findings.summary(runs, "batch loss")


def test_a_stopwatch_counts_a_nested_compilation_once():
    stopwatch = Stopwatch()
    for event, start, end in [("compile/a", 1, 2), ("compile/b", 4, 5), ("compile/b", 3, 7)]:
        jax.monitoring.record_event_time_span(f"/jax/core/{event}", start, end)
    jax.monitoring.record_event_time_span("/jax/other", 8, 9)
    assert stopwatch.compiling == 5
    jax.jit(lambda x: x + 1)(0.0)
    assert stopwatch.compiling > 5


def test_a_flag_overrides_a_preset_even_with_the_default_value(command):
    line = "train --preset resnet18-pets --dry-run --model mlp4 --no-augment --batch_size=64"
    output = command(line, "--image-size", 8)
    for flag in ("--model +mlp4", "--augment +False", "--batch-size +64", "--epochs +200"):
        assert re.search(flag, output)


@pytest.mark.parametrize(
    ("name", "overrides", "expected"),
    [
        ("convnext_femto-imagenet", {}, (4096, 300, 50, 8e-3, 0.05, 0.75)),
        ("convnext_femto-imagenet", {"method": "svrg"}, (4096, 300, 50, 4e-3, 0.05, 0.75)),
        ("vit_base-imagenet", {"epochs": 6}, (4096, 6, 1, 4e-3, 0.05, 0.5)),
        ("convnext_femto-svhn", {"method": "early"}, (1024, 100, 20, 4e-3, 0.05, 0.75)),
        ("resnet18-eurosat", {}, (512, 100, 0, 0.1, 1e-4, 0.5)),
    ],
)
def test_presets_hold_the_paper_s_values(name, overrides, expected):
    s = presets.configure(name, overrides).resolved()
    actual = (s.batch_size, s.epochs, s.warmup_epochs, s.learning_rate, s.weight_decay, s.alpha0)
    assert actual == pytest.approx(expected)
    assert (s.augment, s.label_smoothing, s.image_size) == (True, 0.1, 224)


def test_without_the_extra_the_command_says_what_to_install():
    """In a process of its own, since the entry point takes over the signals for good."""
    nothing_found = "import importlib.util; importlib.util.find_spec = lambda *_: None"
    result = run("train", program=after(nothing_found), text=True)
    assert result.returncode == 1
    assert re.fullmatch(r'svrg-optax: .*pip install .*\[experiments\]"\n', result.stderr)


def test_the_version_and_the_list_of_commands_need_no_extra(command, monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", {"jax": True, "optax": True}.get)
    assert re.fullmatch(r"svrg-optax \S+ \(jax \S+, optax \S+\)\n", command("--version"))
    assert "predict" in command("--help")
