"""What the authors' code does, and what it offers: each against a loop or a formula of its own."""

import dataclasses
import json
import re

import jax
import numpy as np
import pytest

from svrg_experiments import data, models, presets
from svrg_experiments.runs import checkpoints, folder, weights
from svrg_experiments.runs.fine_tuning import initial_state
from svrg_experiments.settings import Settings
from svrg_experiments.training import optimizer, programs
from svrg_experiments.training import step as training_step
from svrg_experiments.training.plan import Plan
from svrg_experiments.training.trainer import Trainer
from tests.experiments.models.miniatures import MINIATURES, miniature, shapes
from tests.experiments.runs.test_train_command import SMALL, STORED, curve
from tests.experiments.training.test_trainer import BASE, gradient, matrix


def updates_of(tx, params, grads):
    state, found = tx.init(params), []
    for grad in grads:
        update, state = tx.update(jax.tree.map(lambda p, g=grad: 0 * p + g, params), state, params)
        found.append(update)
    return found


def chain(network=None, **changes):
    plain = {"method": "baseline", "rate_schedule": "constant", "learning_rate": 1.0}
    return training_step.chain(Settings(**plain | changes).resolved(), 10, network)


def test_nesterov_and_epsilon():
    params = {"w": np.zeros((), "float32")}
    found = updates_of(chain(optimizer="sgd", nesterov=True), params, [1.0, 2.0])
    assert [u["w"] for u in found] == pytest.approx([-1.9, -(2 + 0.9 * 2.9)])
    assert updates_of(chain(epsilon=3.0), params, [1.0])[0]["w"] == pytest.approx(-0.25, rel=1e-4)


def test_the_final_rate():
    rate = optimizer.learning_rate(Settings(epochs=2, final_rate=1e-3).resolved(), 10)
    assert [rate(0), rate(10), rate(20)] == pytest.approx([4e-3, 2.5e-3, 1e-3])


@pytest.mark.parametrize("decayed", [True, False])
def test_swin_s_position_bias_may_be_spared(decayed):
    params = jax.tree.map(lambda x: np.ones(x.shape, x.dtype), shapes(miniature("swin"))[0])
    tx = chain(optimizer="sgd", weight_decay=0.5, decay_position_bias=decayed)
    block = updates_of(tx, params, [0.0])[0]["stage0_block0"]
    assert (block["relative_position_bias"] == -0.5 * decayed).all()
    assert (block["mlp"]["expand"]["kernel"] == -0.5).all()


def test_layer_decay_falls_from_the_head_to_the_stem():
    network = miniature("vit")
    params = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes(network)[0])
    (update,) = updates_of(chain(network, optimizer="sgd", layer_decay=0.5), params, [-1.0])
    rates = {
        name: {float(x.mean()) for x in jax.tree.leaves(part)} for name, part in update.items()
    }
    stem = dict.fromkeys(["stem", "class_embedding", "position_embedding"], frozenset([0.125]))
    assert rates == stem | {"block0": {0.25}, "block1": {0.5}, "head_norm": {1}, "head": {1}}


@pytest.mark.parametrize("name", ["logistic", "mlp4", "cnn", *MINIATURES])
def test_every_parameter_is_in_one_layer(name):
    network = miniature(name) if name in MINIATURES else models.build(name, (8, 8, 1), 3)
    assert sorted(sum(network.layers, [])) == sorted(shapes(network)[0])  # noqa: RUF017
    assert "head" in network.layers[-1]
    assert name != "cnn" or network.layers[1] == ["bias1", "conv1"]


def assert_uniform(values, bound):
    assert np.abs(values).max() <= bound * 1.000001
    quantiles = np.quantile(values, [0.1, 0.5, 0.9]) / bound
    np.testing.assert_allclose(quantiles, [-0.8, 0, 0.8], atol=4 / np.sqrt(values.size))


def first_weights(name):
    if name in MINIATURES:
        redraw = models.MODELS[
            {"swin": "swin_femto", "mixer": "mixer_s32", "vit": "vit_tiny"}[name]
        ].redraw
        network = dataclasses.replace(miniature(name, width=64), redraw=redraw)
    else:
        network = models.build(name, (32, 32, 3), 10, init="authors")
    return jax.device_get(network.init(jax.random.key(0))[0])


def test_the_authors_first_weights():
    mlp, swin, mixer, vit = map(first_weights, ["mlp2", "swin", "mixer", "vit"])
    stems = [(swin["stem"], 48), (vit["stem"], 192)]
    for layer, fan_in in [(mlp["hidden0"], 3072), (mlp["head"], 175), *stems]:
        assert_uniform(layer["kernel"], fan_in**-0.5)
        assert_uniform(layer["bias"], fan_in**-0.5)
        assert layer["bias"].all()
    assert swin["head"]["kernel"].std() == pytest.approx(0.02, rel=0.15)
    assert_uniform(mixer["block1"]["channel_mlp"]["expand"]["kernel"], (6 / (64 + 256)) ** 0.5)
    assert mixer["stem"]["kernel"].std() == pytest.approx(192**-0.5, rel=0.03)
    assert not mixer["head"]["kernel"].any()


@pytest.mark.extra
@pytest.mark.parametrize("name", ["convnext", "resnet", "swin"])
@pytest.mark.parametrize("dtype", ["float32", "bfloat16"])
def test_float32_asks_a_tpu_for_full_precision_in_every_product(name, dtype):
    network = miniature(name, dtype=np.dtype(dtype))
    made = programs.programs(Settings(optimizer="muon", dtype=dtype).resolved(), network, 2)
    batch = {"image": np.zeros((8, 16, 16, 3), "float32"), "label": np.zeros((8, 5), "float32")}
    step = made.step.trace(made.abstract_state, batch, None, 0, {}, True)
    text = step.lower(lowering_platforms=("tpu",)).as_text()
    products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", text)
    assert {"HIGHEST" in product for product in products} == {dtype == "float32"}


def test_a_constant_coefficient_and_a_moving_average_of_the_weights():
    settings = dataclasses.replace(
        BASE, schedule="constant", ema=0.8, momentum=0.0, weight_decay=0.0
    )
    dataset = data.load(**BASE.data_options())
    trainer, source = (
        Trainer(settings, dataset),
        data.TrainBatches(dataset, 16, seed=0, augment=False),
    )
    state = initial_state(trainer)
    w = average = matrix(state.params)
    for epoch in range(3):
        batches, snapshot = list(source.epoch(epoch)), w
        full = np.mean([gradient(w, batch) for batch in batches], axis=0)
        for batch in batches:
            w = w - 0.05 * (gradient(w, batch) - 0.6 * (gradient(snapshot, batch) - full))
            average = 0.8 * average + 0.2 * w
        state, _ = trainer.epoch(state, epoch)
    np.testing.assert_allclose(matrix(state.params), w, atol=2e-5)
    np.testing.assert_allclose(matrix(state.average["params"]), average, atol=2e-5)


BUMPY = (
    "train --model mlp2 --method baseline --epochs 8 --train-examples 128 --val-examples 90 "
    "--learning-rate 0.3 --rate-schedule constant --ema 0.5 --keep-best --checkpoint-seconds 1000"
)


@pytest.mark.extra
def test_the_best_and_averaged_weights_score_as_their_rows_say(command, tmp_path, monkeypatch):
    command(BUMPY, "--out", tmp_path / "whole")
    rows = curve(tmp_path / "whole")
    leader = lambda key: max(rows, key=lambda row: row[key])
    assert leader("val_top1")["epoch"] < 8

    def dies(run, epoch, state):  # Between saving the best weights and their checkpoint.
        if epoch == leader("val_top1")["epoch"]:
            raise KeyboardInterrupt
        save(run, epoch, state)

    save = checkpoints.save
    with monkeypatch.context() as patch:
        patch.setattr(checkpoints, "save", dies)
        with pytest.raises(SystemExit):
            command(BUMPY, "--out", tmp_path / "cut")
    command(BUMPY, "--out", tmp_path / "cut")
    assert curve(tmp_path / "cut") == rows
    for which, row, prefix in [
        ("best", leader("val_top1"), ""),
        ("best-ema", leader("ema_val_top1"), "ema_"),
        ("ema", rows[-1], "ema_"),
    ]:
        scores = json.loads(command("eval --weights", which, tmp_path / "cut"))
        assert (scores["epoch"], scores["loss"]) == pytest.approx(
            (row["epoch"], row[f"{prefix}val_loss"])
        )
    assert folder.numbers(tmp_path / "cut", "best") == [leader("val_top1")["epoch"]]
    assert "--keep-best" in command("eval --weights best", STORED, fails=True)


FROZEN = "--method baseline --optimizer sgd --learning-rate 1e-30 --epochs 1 --train-examples 128"


@pytest.mark.parametrize("exported", [False, True])
def test_fine_tuning_keeps_the_body_and_the_head_only_for_the_same_classes(
    exported, command, tmp_path
):
    source = tmp_path / "source"
    command("train --model cnn --method baseline --epochs 1 --train-examples 128 --out", source)
    before = weights.load(source).params
    if exported:
        command("export", source, source := tmp_path / "model.safetensors")
    for index, (more, kept) in enumerate(
        [("", True), ("--new-head", False), ("--classes 3", False)]
    ):
        out = tmp_path / str(index)
        command(f"train --model cnn {FROZEN} {more} --init-from", source, "--out", out)
        after = weights.load(out).params
        np.testing.assert_array_equal(after["conv1"]["kernel"], before["conv1"]["kernel"])
        assert np.array_equal(after["head"]["kernel"], before["head"]["kernel"]) == kept


@pytest.mark.parametrize(
    ("more", "source", "message"),
    [
        ("--model mlp2", STORED, "Pass --model logistic"),
        ("", STORED / "nothing", "no run's folder or exported file"),
        ("", STORED / "metrics.jsonl", "did not write it"),
    ],
)
def test_weights_that_do_not_fit_are_refused_and_leave_no_folder(
    more, source, message, command, tmp_path
):
    assert message in command(
        f"{SMALL} {more} --init-from", source, "--out", tmp_path / "a", fails=True
    )
    assert not (tmp_path / "a").exists()


@pytest.mark.extra
def test_a_body_of_another_size_is_refused(command, tmp_path):
    line = "train --model mlp2 --epochs 1 --train-examples 128"
    command(line, "--out", tmp_path / "a")
    message = command(
        line, "--image-size", 6, "--init-from", tmp_path / "a", "--out", tmp_path / "b", fails=True
    )
    assert re.search("head/kernel.* 8 x 8 x 1.*--image-size", message)


def test_measurements_are_spaced_over_the_whole_run():
    plan = Plan(Settings(track_variance=True, track_every=20, batch_size=512), 50_000)
    steps = [97 * epoch + step for epoch in range(30) for step in sorted(plan.tracked_steps(epoch))]
    assert steps == list(range(0, 97 * 30, 20))


@pytest.mark.parametrize(
    ("name", "overrides", "group"),
    [
        ("vit_tiny-imagenet", {}, 128),
        ("convnext_base-imagenet", {"batch_size": 256}, 64),
        ("convnext_femto-cifar100", {}, 128),
        ("resnet18-pets", {"batch_size": 40}, 4),
    ],
)
def test_presets_mix_as_the_authors_gpus_do(name, overrides, group):
    s = presets.configure(name, overrides).resolved()
    assert (s.mix_group, s.posterize_bits, s.decay_position_bias) == (group, 0, False)
    assert s.nesterov == name.startswith("resnet")


def test_the_mlp_presets_are_the_setting_of_the_paper_s_curves():
    s = presets.configure("mlp4-cifar10", {}).resolved()
    assert (s.batch_size, s.learning_rate, s.rate_schedule, s.weight_decay) == (
        512,
        0.02,
        "constant",
        0,
    )
    assert (s.nesterov, s.init, s.augment, s.alpha0, s.epochs) == (True, "authors", False, 0.5, 30)
    assert not presets.configure("mlp4-cifar10", {"optimizer": "adamw"}).resolved().nesterov


def test_help_comes_in_groups(command, capsys):
    with pytest.raises(SystemExit):
        command("train --help")
    text = capsys.readouterr().out
    assert (
        text.index("optimizer options")
        < text.index("--nesterov")
        < text.index("augmentation options")
    )
