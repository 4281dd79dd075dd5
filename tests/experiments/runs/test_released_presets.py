"""Folders that the first release began with a preset keep that preset. Never regenerate them."""

import dataclasses
import json
import shutil
from pathlib import Path

import pytest

from svrg_experiments import presets
from svrg_experiments.models import authors
from svrg_experiments.runs import run as training
from svrg_experiments.settings import from_record
from svrg_experiments.studies import records
from svrg_experiments.training import programs
from svrg_experiments.training.methods import METHODS
from svrg_experiments.training.trainer import Trainer
from tests.experiments.runs.test_train_command import STORED as PLAIN
from tests.experiments.runs.test_train_command import contents, curve

STORED = PLAIN.parent / "presets-v1"  # Each stopped after two epochs. `whole.jsonl` ran on.
SMALL = "--data digits --epochs 3 --train-examples 256 --val-examples 20"
FIRST_VALUES = (
    "--no-nesterov --mix-group None --init default --posterize-bits 1 --decay-position-bias"
)
FLAGS = {
    "mlp": f"--preset logistic-cifar10 {SMALL}",
    "recipe": f"--preset resnet18-pets --model logistic --image-size 8 {SMALL}",
}


def copied(name, to):
    return Path(shutil.copytree(STORED / name, to))


def assert_on_the_old_curve(out, name):
    whole = map(json.loads, (STORED / name / "whole.jsonl").read_text().splitlines())
    for row, old in zip(curve(out), whole, strict=True):
        assert row | {"seconds": old["seconds"]} == pytest.approx(old, rel=1e-4)


@pytest.mark.parametrize("name", FLAGS)
def test_the_same_command_resumes_onto_the_old_curve(name, command, tmp_path):
    out = copied(name, tmp_path / "old")
    command(f"train {FLAGS[name]} --out", out)
    assert_on_the_old_curve(out, name)


@pytest.mark.parametrize("more", ["--nesterov", "--init authors", "--batch-size 64", "--seed 1"])
def test_other_settings_are_still_refused(more, command, tmp_path):
    out = copied("mlp", tmp_path / "old")
    assert more.split()[0] in command(f"train {FLAGS['mlp']} {more} --out", out, fails=True)
    assert contents(out) == {
        out / p.relative_to(STORED / "mlp"): x for p, x in contents(STORED / "mlp").items()
    }


@pytest.mark.extra
def test_a_new_folder_gets_today_s_preset_and_no_other(command, tmp_path):
    command(f"train {FLAGS['recipe']} --out", tmp_path / "a")
    settings = json.loads((tmp_path / "a" / "settings.json").read_text())["settings"]
    assert (settings["nesterov"], settings["mix_group"], settings["init"]) == (True, 16, "authors")
    command(f"train {FLAGS['recipe']} {FIRST_VALUES} --snapshot-draws same --out", tmp_path / "b")
    assert_on_the_old_curve(tmp_path / "b", "recipe")
    assert "--nesterov" in command(f"train {FLAGS['recipe']} --out", tmp_path / "b", fails=True)


@pytest.mark.parametrize("name", FLAGS)
def test_compare_mixes_no_new_run_with_an_old_one_and_names_the_flags(name, command, tmp_path):
    copied(name, tmp_path / "alpha")
    line = f"compare {FLAGS[name]} --methods baseline alpha --out {tmp_path}"
    cause = {"mlp": "batch size 512", "recipe": "--nesterov False (now True)"}[name]
    assert cause in command(line, fails=True)
    assert not (tmp_path / "baseline").exists()
    mlp = "--batch-size 128 --rate-schedule cosine --weight-decay None --train-loss whole"
    command(f"{line} {FIRST_VALUES} {f'{mlp} --learning-rate 0.02' * (name == 'mlp')}")
    assert_on_the_old_curve(tmp_path / "alpha", name)


def test_a_vit_that_was_begun_with_the_plain_stem_keeps_it(command, tmp_path, monkeypatch):
    def stop(settings, *_, **__):
        raise LookupError(settings)

    def settings_of_the_run():
        with pytest.raises(LookupError) as stopped:
            command("train --model vit_tiny --init authors --image-size 16 --out", tmp_path)
        return stopped.value.args[0]

    monkeypatch.setattr(training, "run", stop)
    new = settings_of_the_run()
    stored = {k: v for k, v in dataclasses.asdict(new).items() if k != "authors_vit_stem"}
    record = {"format_version": 1, "data_fingerprint": "", "settings": stored}
    (tmp_path / "settings.json").write_text(json.dumps(record))
    (tmp_path / "metrics.jsonl").write_text("{}\n")
    old = settings_of_the_run()
    assert old == from_record(stored)
    redraw = lambda settings: programs.network(settings, (16, 16, 1), 10).redraw
    assert (redraw(old), redraw(new)) == (None, authors.stem)


@pytest.mark.parametrize("name", ["vit_base-imagenet", "convnext_femto-flowers"])
def test_augmented_runs_draw_afresh_unless_they_cache_or_were_begun_without(name):
    draws = lambda **flags: presets.configure(name, flags).resolved().snapshot_draws
    assert (draws(), draws(cached=True), draws(window=8)) == ("fresh", "same", "same")
    assert (draws(augment=False), draws(snapshot_draws="same")) == ("same", "same")
    for method in METHODS:
        assert (draws(method=method) == "fresh") == METHODS[method].snapshots
    stored = dataclasses.asdict(presets.configure(name, {}).resolved())
    assert draws(**presets.kept_by(stored, name)) == "fresh"
    del stored["snapshot_draws"]
    assert draws(**presets.kept_by(stored, name)) == "same"


@pytest.mark.parametrize(
    "line",
    ["compare --methods alpha --model logistic --epochs 1", "study early --quick --only alpha"],
)
def test_a_folder_from_before_fresh_draws_keeps_the_same_ones(line, command, tmp_path, monkeypatch):
    line += " --augment" + (" --seeds 0" if line.startswith("study") else "")
    draws = lambda out: [run.settings["snapshot_draws"] for run in records.read(out)]
    command(f"{line} --out", tmp_path / "new")
    assert draws(tmp_path / "new") == ["fresh"]

    old = tmp_path / "old"
    command(f"{line} --snapshot-draws same --out", old)
    (old / "records.jsonl").unlink()
    (path,) = old.rglob("settings.json")
    record = json.loads(path.read_text())
    del record["settings"]["snapshot_draws"]
    path.write_text(json.dumps(record))
    monkeypatch.delattr(Trainer, "begin")  # Nothing may be trained again.
    command(f"{line} --out", old)
    assert draws(old) == ["same"]
