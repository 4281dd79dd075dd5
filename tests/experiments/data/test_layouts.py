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
        "train2017 val2017 test2017",
        "01_train 02_dev",
        "data/train data/val",
        "a/b/c/Train a/b/c/Test",
        "train/images val/images",
        "trainval test",
        "train val test test_unlabelled",
    ],
)
def test_splits_as_people_name_them(tmp_path, splits):
    dataset = load(write(tmp_path, " ".join(f"{split}/{{c}}/{{i}}" for split in splits.split())))
    assert (patterns_in(dataset, "train"), patterns_in(dataset, "val")) == ({0}, {1})


@pytest.mark.parametrize(
    "patterns",
    [
        "{c}/train/{i} {c}/test/{i}",
        "train/{c}/{i} val/{c}/{i} extra/{c}{i}",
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
        ("train/{c}/{i} test/{c}{i}", "have no labels, and are not used: test."),
        ("train_images/{c}/{i} test_images/{c}{i}", "are not used: test_images"),
        ("train/{c}/{i} test/unknown/{c}{i}", "have no labels, and are not used: test."),
        ("train/train/{c}/{i} val/val/{c}{i}", "have no labels, and are not used: val."),
        ("insects/insects/{c}/{i} preview", "read from"),
        ("{c}/images/{i} {c}/masks/{i}", "not images of a class"),
        ("{c}/images/{i}", ""),
        ("{c}/{c}-video{i}/0", ""),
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
        ("colour/{c}/{i} grey/{c}/{i}", "another version", "colour"),
        ("a/{c}/{i} b/b/{C}/{i}", "another version", "a"),
        ("fold1/{c}/{i} fold2/{c}/{i} loose/{c}{i}", "another version", "fold1"),
        ("train/raw/{c}/{i} train/cut/{c}/{i}", "another version", "train/cut"),
        ("v1/train/{c}/{i} v1/test/{c}/{i} v2/train/{c}/{i}", "another version", "v1/train"),
        ("{c}/{i} insects/{c}/{i}", "a copy", "insects"),
        ("{c}/{i} split/train/{c}/{i} split/val/{c}/{i}", "a copy", "split"),
        ("{c}/{i} ant/bee/{i}", "a copy", "ant"),
        ("set/{c}/{i} cover/0", "like a data set", "set"),
        ("{c}/{i} {c}/test/{i}", "holds the split test", "ant"),
    ],
)
def test_a_doubtful_layout_is_described_with_what_to_pass(tmp_path, patterns, found, remedy):
    message = refusal(write(tmp_path, patterns))
    assert found in message
    assert f"--data {tmp_path / remedy}." in message
    assert "--reading plain" in message


@pytest.mark.parametrize(
    ("folders", "flag", "train", "val", "expected"),
    [
        ("trainval val test", "--val-split", None, "test", ({0}, {2})),
        ("train_val valid", "--val-split", None, "none", ({0}, {0})),
        ("train validation eval", "--val-split", None, "Validation", ({0}, {1})),
        ("train public_test private_test", "--val-split", None, "private_test", ({0}, {2})),
        ("train_a train_b test", "--train-split", "train_a+train_b", None, ({0, 1}, {2})),
        ("train val train_extra", "--train-split", "train", None, ({0}, {1})),
        ("train other", "--train-split", "train", "other", ({0}, {1})),
        ("trian val", "--train-split", "trian", None, ({0}, {1})),
        ("cifartrain cifartest", "--train-split", "cifartrain", "cifartest", ({0}, {1})),
    ],
)
@pytest.mark.parametrize("pattern", ["{split}/{{c}}/{{i}}", "{{c}}/{split}/{{i}}"])
def test_a_flag_settles_the_splits(tmp_path, pattern, folders, flag, train, val, expected):
    root = write(tmp_path, " ".join(pattern.format(split=split) for split in folders.split()))
    assert flag in refusal(root)
    dataset = load(root, train_split=train, val_split=val)
    assert (patterns_in(dataset, "train"), patterns_in(dataset, "val")) == expected


@pytest.mark.parametrize(
    ("options", "found"),
    [
        ({"val_split": "dev"}, "no split dev with labels. Pass another --val-split, from test, "),
        ({"val_split": "test"}, "no split test with labels"),
        ({"train_split": "train+val", "val_split": "val"}, "val cannot serve for training and"),
    ],
)
def test_splits_that_cannot_be_had(tmp_path, options, found):
    assert found in refusal(write(tmp_path, "train/{c}/{i} val/{c}/{i} test/{c}{i}"), **options)


@pytest.mark.parametrize("patterns", ["{c}/{i}", "{c}/images/{i}"])
def test_a_split_is_not_passed_over_where_there_are_none(tmp_path, patterns):
    assert "no split val" in refusal(write(tmp_path, patterns), val_split="val")


@pytest.mark.parametrize(
    ("patterns", "found"),
    [
        ("train/{c}.{i} test1/{c}{i}", "have no class folders"),
        ("seg_train/{c}{i} seg_test/{c}{i} misc/{c}{i}", "have no class folders"),
        ("images/{c}{i} masks/{c}{i}", "images does not look like the name of a class"),
        ("images/{c}/{i} masks/{c}/{i}", "images does not look like the name of a class"),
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


def test_a_user_may_insist(tmp_path):
    dataset = load(write(tmp_path, "trainset/{c}/{i} testset/{c}/{i}"), reading="plain")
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
