"""`--init-from` with a file in timm's format, against the same network written in NumPy."""

import json

import jax.numpy as jnp
import numpy as np
import pytest
import safetensors.numpy
from PIL import Image
from scipy.special import softmax

from svrg_experiments import models
from svrg_experiments.models.registry import Model
from svrg_experiments.models.resnet import ResNet
from svrg_experiments.training import programs
from tests.experiments.data.samples import write_image

RNG = np.random.default_rng(0)
PIXELS = RNG.integers(256, size=(24, 12, 12, 3), dtype=np.uint8)
MEAN, DEVIATION = [0.1, 0.5, 0.9], [0.5, 0.25, 1.0]
LAYERS = {  # A convolution, its norm, and its outputs, inputs and size.
    "conv1": ("bn1", 4, 3, 7),
    "layer1.0.conv1": ("layer1.0.bn1", 4, 4, 3),
    "layer1.0.conv2": ("layer1.0.bn2", 4, 4, 3),
    "layer2.0.conv1": ("layer2.0.bn1", 8, 4, 3),
    "layer2.0.conv2": ("layer2.0.bn2", 8, 8, 3),
    "layer2.0.downsample.0": ("layer2.0.downsample.1", 8, 4, 1),
}
TENSORS = {"fc.weight": RNG.normal(size=(3, 8)) / 4, "fc.bias": RNG.normal(size=3)}
for _name, (_norm, _outputs, _inputs, _size) in LAYERS.items():
    TENSORS[f"{_name}.weight"] = RNG.normal(size=(_outputs, _inputs, _size, _size)) / _size / 2
    TENSORS |= {f"{_norm}.{x}": RNG.uniform(0.5, 1, _outputs) for x in ("weight", "running_var")}
    TENSORS |= {f"{_norm}.{x}": RNG.normal(size=_outputs) / 4 for x in ("bias", "running_mean")}
TENSORS = {name: x.astype(jnp.bfloat16).astype("f4") for name, x in TENSORS.items()}
TENSORS["bn1.num_batches_tracked"] = np.array(7)


def windows(x, size, stride, fill=0):
    padded = np.pad(x, [(0, 0), (0, 0), *2 * [(size // 2,) * 2]], constant_values=fill)
    every = np.lib.stride_tricks.sliding_window_view(padded, (size, size), (2, 3))
    return every[:, :, ::stride, ::stride]


def chances(pixels):
    """In PyTorch's order of axes."""

    def layer(x, name, stride=1):
        norm, *_, size = LAYERS[name]
        x = np.einsum("nchwij,ocij->nohw", windows(x, size, stride), TENSORS[f"{name}.weight"])
        part = lambda key: TENSORS[f"{norm}.{key}"][:, None, None]
        x = (x - part("running_mean")) / np.sqrt(part("running_var") + 1e-5)
        return x * part("weight") + part("bias")

    relu = lambda x: np.maximum(x, 0)
    x = ((pixels / 255 - MEAN) / DEVIATION).transpose(0, 3, 1, 2)
    x = windows(relu(layer(x, "conv1", 2)), 3, 2, -np.inf).max(axis=(4, 5))
    x = relu(x + layer(relu(layer(x, "layer1.0.conv1")), "layer1.0.conv2"))
    branch = layer(relu(layer(x, "layer2.0.conv1", 2)), "layer2.0.conv2")
    x = relu(layer(x, "layer2.0.downsample.0", 2) + branch)
    return softmax(x.mean(axis=(2, 3)) @ TENSORS["fc.weight"].T + TENSORS["fc.bias"], axis=1)


@pytest.fixture
def line(tmp_path, monkeypatch):
    small = lambda **options: ResNet(depths=(1, 1), widths=(4, 8), **options)
    monkeypatch.setitem(models.MODELS, "resnet18", Model(small, drop_path=0.0))
    monkeypatch.setattr(programs, "_build", models.build)
    for index, image in enumerate(PIXELS):
        write_image(tmp_path / f"data/{index % 3}/{index}.png", Image.fromarray(image))
    safetensors.numpy.save_file(TENSORS, tmp_path / "model.safetensors", {"format": "pt"})
    config = {"pretrained_cfg": {"mean": MEAN, "std": DEVIATION}}
    (tmp_path / "config.json").write_text(json.dumps(config))
    monkeypatch.chdir(tmp_path)
    return (
        "train --model resnet18 --data data --batch-size 16 --method baseline --epochs 1 "
        "--rate-schedule constant --ema 0.99999999 --init-from model.safetensors --out run"
    )


def predicted(command, *source):
    lines = command("predict", *source, "data/0/0.png", "--top", 3).splitlines()[1:]
    return [float(row.split(",")[2]) for row in sorted(lines)]


@pytest.mark.parametrize("dtype", ["float32", "bfloat16"])
def test_the_run_starts_from_timm_s_network_and_keeps_its_normalisation(
    dtype, line, command, tmp_path
):
    """The moving average hardly moves, so it holds the first weights."""
    stored = {name: x.astype(jnp.dtype(dtype)) for name, x in TENSORS.items()}
    safetensors.numpy.save_file(stored, tmp_path / "model.safetensors")
    command(line)
    expected = chances(PIXELS)
    np.testing.assert_allclose(predicted(command, "run", "--weights", "ema"), expected[0], 1e-4)

    for name in ("model.safetensors", "config.json"):
        (tmp_path / name).unlink()
    command(line, "--epochs", 2)
    last = json.loads((tmp_path / "run/metrics.jsonl").read_text().splitlines()[-1])
    loss = lambda split: json.loads(command("eval run --weights ema --split", split))
    train, val = loss("train"), loss("val")
    assert val["loss"] == pytest.approx(last["ema_val_loss"])
    total = -np.log(expected[np.arange(24), np.arange(24) % 3]).sum()
    assert sum(x["loss"] * x["examples"] for x in (train, val)) == pytest.approx(total, 1e-4)

    command("export run mine.safetensors --weights ema")
    command(line, "--init-from", "mine.safetensors", "--out", "next")
    np.testing.assert_allclose(predicted(command, "next", "--weights", "ema"), expected[0], 1e-4)


@pytest.mark.extra
def test_other_classes_get_a_new_head_and_no_config_the_usual_mean(line, command, tmp_path):
    (tmp_path / "config.json").unlink()
    command(line, "--classes", 2, "--batch-size", 8)
    command("export run mine.safetensors --weights ema")
    exported = safetensors.numpy.load_file(tmp_path / "mine.safetensors")
    assert exported["params/head/kernel"].shape == (8, 2)
    np.testing.assert_allclose(exported["stats/stem/norm/var"], TENSORS["bn1.running_var"], 1e-5)
    record = json.loads((tmp_path / "run/settings.json").read_text())
    assert record["preprocessing"]["mean"] == [0.485, 0.456, 0.406]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"layer1.0.conv3.weight": np.zeros((4, 4, 1, 1))}, "its tensor layer1.0.conv3.weight"),
        ({"conv1.weight": np.zeros((4, 3, 3, 3))}, "tensor conv1.weight, of shape (4, 3, 3, 3)"),
        ({"layer2.0.bn1.bias": None}, "no tensor for the model's stage1_block0/first/norm/bias"),
        ({"bn1.bias": np.full(4, np.nan)}, "bn1.bias is not finite"),
    ],
)
def test_another_architecture_is_refused_by_its_tensor(changes, message, line, command, tmp_path):
    tensors = {name: x for name, x in (TENSORS | changes).items() if x is not None}
    safetensors.numpy.save_file(tensors, tmp_path / "model.safetensors")
    assert message in command(line, fails=True)
    assert not (tmp_path / "run").exists()


def test_other_files_are_refused(line, command, tmp_path):
    (tmp_path / "model.pth").touch()
    assert "loads no pickle" in command(line, "--init-from", "model.pth", fails=True)
    assert "no such architecture" in command(line, "--model", "cnn", fails=True)
    (tmp_path / "config.json").write_text("{}")
    assert "Pass --mean and --deviation" in command(line, fails=True)


def configure(folder, top=(), **images):
    config = {
        "architecture": "resnet18",
        "pretrained_cfg": {"mean": MEAN, "std": DEVIATION} | images,
    }
    (folder / "config.json").write_text(json.dumps(config | dict(top)))


@pytest.mark.extra
def test_images_get_the_size_of_the_weights_unless_a_flag_or_a_stored_run_has_one(
    line, command, tmp_path
):
    shape = lambda out: json.loads((tmp_path / out / "settings.json").read_text())["image_shape"]
    command(line)
    configure(tmp_path, input_size=[3, 16, 16])
    command(line, "--epochs", 2)
    command(line, "--out", "new")
    command(line, "--out", "flag", "--image-size", 8)
    command(line, "--out", "next", "--init-from", "new")
    assert [shape(out)[0] for out in ("run", "new", "flag", "next")] == [12, 16, 8, 16]


@pytest.mark.extra
def test_the_folder_s_crop_and_interpolation_are_followed(line, command, tmp_path):
    configure(tmp_path, {"model_args": {"drop_rate": 0.1}}, crop_pct=0.5, interpolation="nearest")
    command(line, "--init-from", ".")
    expected = chances(PIXELS[:, 3:9, 3:9].repeat(2, 1).repeat(2, 2))
    np.testing.assert_allclose(predicted(command, "run", "--weights", "ema"), expected[0], 1e-4)
    scores = [json.loads(command("eval run --weights ema --split", x)) for x in ("train", "val")]
    total = -np.log(expected[np.arange(24), np.arange(24) % 3]).sum()
    assert sum(x["loss"] * x["examples"] for x in scores) == pytest.approx(total, 1e-4)
    command("export run mine.safetensors --weights ema")
    command(line, "--init-from", "mine.safetensors", "--out", "next")
    np.testing.assert_allclose(predicted(command, "next", "--weights", "ema"), expected[0], 1e-4)


@pytest.mark.parametrize(
    ("top", "images", "message"),
    [
        ({"global_pool": "max"}, {}, "global_pool='max'"),
        ({"model_args": {"output_stride": 16}}, {}, "output_stride=16"),
        ({"model_args": {"act_layer": "silu"}}, {}, "act_layer='silu'"),
        ({"architecture": "resnetblur18"}, {}, "No model here"),
        ({"architecture": "convnext_femto"}, {}, "Pass --model convnext_femto"),
        ({"model_args": [1]}, {}, "Cannot read"),
        ({}, {"crop_mode": "squash"}, "pass --centre-share"),
        ({}, {"input_size": [3, 16, 24]}, "pass --image-size"),
        ({}, {"crop_pct": 1.15}, "pass --centre-share"),
        ({}, {"interpolation": "hamming"}, "pass --resample"),
    ],
)
def test_a_config_that_cannot_be_followed(top, images, message, line, command, tmp_path):
    configure(tmp_path, top, **images)
    for more in ("", " --mean 0 0 0 --deviation 1 1 1"):
        assert message in command(line + more, fails=True)


@pytest.mark.parametrize("name", ["conv1.weight", "params/head/kernel"])
def test_a_float8_tensor_is_named(name, line, command, tmp_path):
    tensors = {name: np.zeros(4, jnp.float8_e4m3fn)}
    safetensors.numpy.save_file(tensors, tmp_path / "model.safetensors", {"format_version": "1"})
    assert f"{name} is F8_E4M3" in command(line, fails=True)
