"""Folders as people really lay them out."""

import numpy as np
import pytest

from svrg_experiments.data import load
from tests.experiments.data.samples import contents, refusal, write_image

CLASSES = ("ant", "bee", "moth")


def write(root, patterns):
    """An image's red is its class, and its green the number of its pattern."""
    for number, pattern in enumerate(patterns.split()):
        for label, name in enumerate(CLASSES):
            for index in range(5):
                path = root / f"{pattern.format(c=name, C=name.title(), i=index)}.png"
                write_image(path, (100 * label, number, index))
    return str(root)


def patterns_in(dataset, split):
    pixels, labels = contents(dataset, split)
    assert dataset.class_names == CLASSES
    assert (pixels[:, 0, 0, 0] // 100).tolist() == labels
    return set(pixels[:, 0, 0, 1].tolist())


@pytest.mark.parametrize(
    "splits",
    [
        "trainset testset",
        "TrainSet ValSet",
        "TRAINING_DATA Validation-Data",
        "traindata evaldata",
        "seg_train/seg_train seg_test/seg_test seg_pred/seg_pred",
        "cifartrain cifartest",
        "train2017 val2017 test2017",
        "01_train 02_dev",
        "data/train data/val",
        "a/b/c/Train a/b/c/Test",
        "train/images val/images",
        "trainval test",
        "train val train_extra",
    ],
)
def test_splits_as_people_name_them(tmp_path, splits):
    dataset = load(write(tmp_path, " ".join(f"{split}/{{c}}/{{i}}" for split in splits.split())))
    assert (patterns_in(dataset, "train"), patterns_in(dataset, "val")) == ({0}, {1})


@pytest.mark.parametrize(
    "patterns",
    [
        "{c}/train/{i} {c}/test/{i}",
        "all/{c}/Training/{i} all/{c}/Validation/{i} all/{c}/Testing/{i}",
        "{c}/{c}_train/{i} {c}/{c}_val/{i}",
        "train/{c}/{i} test/{c}/{i} val/{c}{i}",
        "train/{c}/{c}/{i} test/{c}/{c}/{i}",
        "train/{c}/images/{i} test/{c}/images/{i} train/{c}/masks/{i} test/{c}/masks/{i}",
    ],
)
def test_other_places_for_splits(tmp_path, patterns):
    dataset = load(write(tmp_path, patterns))
    assert (patterns_in(dataset, "train"), patterns_in(dataset, "val")) == ({0}, {1})


@pytest.mark.parametrize(
    ("patterns", "note"),
    [
        ("train/{c}/{i} test/{c}{i}", "test have no class folders"),
        ("train_images/{c}/{i} test_images/{c}{i}", "test_images have no class folders"),
        ("train/{c}/{i} test/unknown/{c}{i}", "test have no class folders"),
        ("train/train/{c}/{i} val/val/{c}{i}", "val have no class folders"),
        ("insects/insects/{c}/{i} preview", "read from"),
        ("{c}/images/{i} {c}/masks/{i}", "subfolder images is used, and not masks"),
        ("{c}/images/{i}", "belong to the class above"),
        ("{c}/{c}-video{i}/0", "belong to the class above"),
    ],
)
def test_a_share_is_held_out_with_a_note(tmp_path, patterns, note):
    dataset = load(write(tmp_path, patterns))
    assert patterns_in(dataset, "train") == patterns_in(dataset, "val") == {0}
    assert (len(dataset.train), len(dataset.val)) == (12, 3)
    assert note in " ".join(dataset.notes)
    assert "held out" in " ".join(dataset.notes)


@pytest.mark.parametrize(
    ("patterns", "found", "remedy"),
    [
        ("colour/{c}/{i} grey/{c}/{i}", "like versions", "colour"),
        ("a/{c}/{i} b/b/{C}/{i}", "like versions", "a"),
        ("fold1/{c}/{i} fold2/{c}/{i} loose/{c}{i}", "like versions", "fold1"),
        ("images/{c}/{i} masks/{c}/{i}", "like versions", "images"),
        ("train/raw/{c}/{i} train/cut/{c}/{i}", "like versions", "train/cut"),
        ("v1/train/{c}/{i} v1/test/{c}/{i} v2/train/{c}/{i}", "like versions", "v1"),
        ("{c}/{i} insects/{c}/{i}", "like a copy", "insects"),
        ("{c}/{i} split/train/{c}/{i} split/val/{c}/{i}", "like a copy", "split/train"),
        ("train_a/{c}/{i} train_b/{c}/{i} test/{c}/{i}", "all look like training", "train_a"),
        ("set/{c}/{i} cover/0", "a data set of its own", "set"),
        ("{c}/{i} {c}/test/{i}", "holds splits", "ant"),
    ],
)
def test_a_doubtful_layout_is_described_with_what_to_pass(tmp_path, patterns, found, remedy):
    message = refusal(write(tmp_path, patterns))
    assert found in message
    assert f"--data {tmp_path / remedy}." in message
    assert message.endswith("--reading plain")


@pytest.mark.parametrize(
    ("patterns", "found"),
    [
        ("train/{c}.{i} test1/{c}{i}", "Its 15 images, such as ant.0.png, lie loose"),
        ("trainset/{c}{i} testset/{c}{i} samples/{c}{i}", "lie loose"),
        ("images/{c}{i} masks/{c}{i}", "not names of classes"),
    ],
)
def test_images_without_classes(tmp_path, patterns, found):
    assert found in refusal(write(tmp_path, patterns))


@pytest.mark.parametrize(
    "names",
    [
        "bullet_train test_tube valley",
        "contest restraint",
        "freight_train passenger_train",
        "mask no_mask",
    ],
)
@pytest.mark.parametrize("below", ["", "images/"])
def test_classes_that_sound_like_something_else(tmp_path, names, below):
    root = write(tmp_path, " ".join(f"{name}/{below}{{c}}{{i}}" for name in names.split()))
    assert load(root).class_names == tuple(names.split())


@pytest.mark.parametrize("reading", ["plain", "first"])
def test_a_user_may_insist(tmp_path, reading):
    dataset = load(write(tmp_path, "trainset/{c}/{i} testset/{c}/{i}"), reading=reading)
    pixels, labels = contents(dataset)
    assert dataset.class_names == ("testset", "trainset")
    np.testing.assert_array_equal(1 - pixels[:, 0, 0, 1], labels)


@pytest.mark.parametrize(
    ("name", "remedy"),
    [
        ("a.zip", "archive. Unpack it"),
        ("a.tar.gz", "archive. Unpack it"),
        ("a.JPG", "single image"),
        ("a.npy", "without labels"),
        ("a.csv", ".csv file is a kind that is not read"),
        ("cat/1.heic", "holds .heic files"),
    ],
)
def test_an_unsupported_file_is_named_as_such(tmp_path, name, remedy):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_bytes(b"?")
    assert remedy in refusal(tmp_path if "/" in name else tmp_path / name)
