"""Reads real ArrayRecord data sets, which TFDS itself writes here."""

import io
import json
import shlex
import shutil
import subprocess
import sys

import numpy as np
import pytest
from PIL import Image

from svrg_experiments.data import LabelFile, TrainBatches, describe, load
from tests.experiments.data.samples import contents, refusal

pytest.importorskip("array_record", reason="TFDS installs ArrayRecord on Linux only")


def encoded(mode, colour, kind="PNG"):
    buffer = io.BytesIO()
    Image.new(mode, (8, 8), colour).save(buffer, kind)
    return buffer.getvalue()


def numbered(start, stop):
    """Red is the label and green the example's number."""
    return [(encoded("RGB", (n % 2, n, 0)), n % 2) for n in range(start, stop)]


def prepare(
    root, name, splits, *, config=None, version="1.0.0", channels=3, keys=("image", "label")
):
    import tensorflow_datasets as tfds

    tfds.core.utils.gcs_utils._is_gcs_disabled = True

    class Builder(tfds.core.GeneratorBasedBuilder, skip_registration=True):
        VERSION = tfds.core.Version(version)
        BUILDER_CONFIGS = [tfds.core.BuilderConfig(name=config)] if config else []

        def _info(self):
            image = tfds.features.Image(shape=(None, None, channels))
            label = tfds.features.ClassLabel(names=["even", "odd"])
            features = tfds.features.FeaturesDict(
                dict(zip(keys, (image, label, label), strict=False))
            )
            return tfds.core.DatasetInfo(builder=self, features=features)

        def _split_generators(self, dl_manager):
            return {split: self._generate_examples(rows) for split, rows in splits.items()}

        def _generate_examples(self, rows):
            for number, (image, label) in enumerate(rows):
                yield number, dict(zip(keys, (io.BytesIO(image), label, 1 - label), strict=False))

    Builder.name = name
    builder = Builder(data_dir=root, file_format="array_record")
    builder.download_and_prepare(
        download_config=tfds.download.DownloadConfig(try_download_gcs=False)
    )


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    root = str(tmp_path_factory.mktemp("tfds"))
    three = {"train": numbered(0, 6), "validation": numbered(6, 10), "test": numbered(10, 13)}
    prepare(root, "dtd", three)
    prepare(root, "eurosat", {"train": numbered(0, 40)}, config="rgb")
    return root


def numbers(dataset, split):
    pixels, labels = contents(dataset, split)
    assert pixels[:, 0, 0, 0].tolist() == labels
    return sorted(pixels[:, 0, 0, 1].tolist())


@pytest.mark.parametrize("memory_limit", [0, 2**20])
def test_a_preset_joins_train_and_validation(root, memory_limit):
    dataset = load("dtd", data_dir=root, memory_limit=memory_limit)
    assert dataset.class_names == ("even", "odd")
    assert numbers(dataset, "train") == list(range(10))
    assert numbers(dataset, "val") == [10, 11, 12]


def test_eurosat_is_split_70_to_30_the_same_way_each_time(root):
    dataset = load("eurosat", data_dir=root)
    train, val = numbers(dataset, "train"), numbers(dataset, "val")
    assert (len(train), len(val)) == (28, 12)
    assert sorted(train + val) == list(range(40))
    assert numbers(load("eurosat", data_dir=root), "val") == val


@pytest.mark.parametrize("name", ["dtd", "dtd:1.0.0"])
def test_any_data_set_by_name(root, name):
    dataset = load(f"tfds:{name}", data_dir=root)
    assert numbers(dataset, "train") == list(range(6))
    assert numbers(dataset, "val") == [6, 7, 8, 9]
    assert "Training is on the split train, and validation on validation." in dataset.notes


@pytest.mark.parametrize("name", ["eurosat", "eurosat/rgb"])
def test_configs_and_the_environments_folder(root, name, monkeypatch):
    monkeypatch.setenv("TFDS_DATA_DIR", root)
    assert describe(f"tfds:{name}") == (32, 8, 2, (8, 8, 3))


def test_subsets(root):
    dataset = load("eurosat", data_dir=root, train_examples=6, memory_limit=0)
    assert sorted(contents(dataset)[1]) == [0, 0, 0, 1, 1, 1]


def test_streaming_in_threads_gives_the_batches_of_memory(root):
    datasets = (load("eurosat", data_dir=root, image_size=40, memory_limit=n) for n in (0, 2**20))
    np.testing.assert_equal(
        *(list(TrainBatches(dataset, 4, seed=0, augment=True).epoch(0)) for dataset in datasets)
    )


def test_stray_modes_in_a_colour_data_set(tmp_path):
    images = [encoded("RGBA", (0, 255, 0, 51)), encoded("L", 77)]
    images.append(encoded("CMYK", (255, 0, 255, 0), "JPEG"))
    rows = [(image, 0) for image in images]
    prepare(tmp_path, "modes", {"train": rows, "test": rows}, keys=("photo", "species"))
    pixels, _ = contents(load("tfds:modes", data_dir=str(tmp_path)))
    assert sorted(pixels[:, 0, 0].tolist()) == [[0, 255, 0], [77, 77, 77], [204, 255, 204]]


def test_a_grey_data_set_keeps_one_channel_and_the_newest_version_wins(tmp_path):
    for version, grey in ("9.0.0", 9), ("10.0.0", 10):
        rows = [(encoded("L", grey), 0)]
        prepare(tmp_path, "grey", {"train": rows, "test": rows}, version=version, channels=1)
    pixels, _ = contents(load("tfds:grey", data_dir=str(tmp_path)))
    np.testing.assert_array_equal(pixels, np.full((1, 8, 8, 1), 10), strict=True)


def test_withheld_labels_are_never_used(tmp_path):
    secret = [(encoded("L", 0), -1)]
    prepare(tmp_path, "contest", {"train": numbered(0, 10), "test": secret})
    dataset = load("tfds:contest", data_dir=str(tmp_path))
    assert (len(dataset.train), len(dataset.val)) == (8, 2)
    assert dataset.notes[0] == "These splits have no labels, and are not used: test."
    prepare(tmp_path, "stl10", {"train": numbered(0, 2), "test": secret})
    assert refusal("stl10", data_dir=str(tmp_path)) == (
        "There is no split test with labels. Pass another --val-split, from train, test in: stl10"
    )


def test_label_column_chooses_among_two_class_labels(tmp_path):
    prepare(tmp_path, "two", {"train": numbered(0, 10)}, keys=("image", "red", "other"))
    options = lambda column: {"data_dir": str(tmp_path), "labels": LabelFile(label_column=column)}
    for column in (None, "image"):
        assert "--label-column with one of the class labels other, red" in refusal(
            "tfds:two", **options(column)
        )
    red, other = (load("tfds:two", **options(x)) for x in ("red", "other"))
    pixels, labels = contents(other, "train")
    assert (1 - pixels[:, 0, 0, 0]).tolist() == labels
    assert len(numbers(red, "train")) == 8
    assert red.fingerprint != other.fingerprint


def test_a_data_set_without_labels(tmp_path):
    prepare(tmp_path, "faces", {"train": numbered(0, 2)}, keys=("image",))
    assert refusal("tfds:faces", data_dir=str(tmp_path)) == (
        f"Expected one ClassLabel feature among image: {tmp_path}/faces/1.0.0"
    )


@pytest.mark.parametrize("name", ["dtd", "tfds:dtd"])
def test_named_splits(root, name):
    dataset = load(name, data_dir=root, train_split="validation", val_split="train")
    assert (numbers(dataset, "train"), numbers(dataset, "val")) == ([6, 7, 8, 9], list(range(6)))


def test_a_missing_split(tmp_path):
    prepare(tmp_path, "cifar10", {"train": numbered(0, 2)})
    assert refusal("cifar10", data_dir=str(tmp_path)) == (
        "There is no split test with labels. Pass another --val-split, from train in: cifar10"
    )


def test_unprepared_data_get_the_command_that_prepares_them(tmp_path):
    message = refusal("pets", data_dir=str(tmp_path))
    cause, command = message.split("; run: ")
    assert cause == f"oxford_iiit_pet is not prepared in {tmp_path}"
    assert shlex.split(command) == [
        *("pip", "install", "svrg-optax[prepare]", "&&", "python", "-c"),
        f'import tensorflow_datasets as tfds; tfds.builder("oxford_iiit_pet", data_dir="{tmp_path}"'
        ', file_format="array_record").download_and_prepare()',
    ]
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("only", "missing"), [("dtd pets", "oxford_iiit_pet"), ("dtd svhn", "svhn")]
)
def test_a_study_misses_any_of_its_data_before_it_writes(command, root, tmp_path, only, missing):
    line = f"study data --model logistic --image-size 8 --batch-size 4 --epochs 1 --only {only}"
    assert missing in command(line, "--data-dir", root, "--out", tmp_path / "out", fails=True)
    assert not list(tmp_path.iterdir())


def test_a_name_that_leaves_the_data_folder(tmp_path):
    assert refusal("tfds:../dtd", data_dir=str(tmp_path)).startswith("Expected tfds:NAME")


def test_moved_damaged_and_foreign_copies(root, tmp_path):
    folder = shutil.copytree(f"{root}/dtd", tmp_path / "dtd") / "1.0.0"
    moved = {"data": "dtd", "data_dir": str(tmp_path)}
    assert load(**moved).fingerprint == load("dtd", data_dir=root).fingerprint

    (shard,) = folder.glob("dtd-test.*")
    for damage in (lambda: shard.write_bytes(b"?"), shard.unlink):
        damage()
        message = refusal(**moved)
        assert message.startswith("Cannot read the record")
        assert message.endswith(f"split test of {folder}")

    info = folder / "dataset_info.json"
    info.write_text(json.dumps({**json.loads(info.read_text()), "fileFormat": "tfrecord"}))
    assert refusal(**moved).startswith(f"{folder} is not in the ArrayRecord format")
    info.write_text("{")
    assert refusal(**moved).startswith("Cannot read the TFDS metadata")


FRESH_PROCESS = """
import sys

sockets = []

def forbid_network(event, args):
    if event in ("socket.connect", "socket.getaddrinfo", "socket.gethostbyname"):
        sockets.append(event)
        raise OSError("no network")

sys.addaudithook(forbid_network)
from svrg_experiments import data

print([name for name in ("grain", "jax", "sklearn", "tensorflow_datasets") if name in sys.modules])
dataset = data.load("dtd", data_dir=sys.argv[1], memory_limit=0)
print(len(list(data.TrainBatches(dataset, 5, seed=0, augment=True).epoch(0))))
from jax._src import xla_bridge

print(sockets, "tensorflow" in sys.modules, xla_bridge.backends_are_initialized())
"""


@pytest.mark.extra
def test_reading_needs_no_network_tensorflow_or_jax_backend(root):
    result = subprocess.run(
        [sys.executable, "-c", FRESH_PROCESS, root], capture_output=True, text=True, timeout=120
    )
    assert (result.stdout, result.stderr) == ("[]\n2\n[] False False\n", "")
