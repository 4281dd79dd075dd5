import os
import shutil
import unicodedata

import numpy as np
import pytest
from PIL import Image

from svrg_experiments.data import load
from tests.experiments.data.samples import contents, refusal, write_classes, write_image


@pytest.fixture
def folder(tmp_path):
    write_classes(tmp_path / "train", {"cat": 2, "dog": 3})
    write_classes(tmp_path / "val", {"cat": 1, "dog": 1})
    return tmp_path


@pytest.mark.parametrize("train", ["train", "Training"])
@pytest.mark.parametrize("val", ["val", "valid", "validation", "test", "Test", "testing"])
def test_names_of_the_splits(tmp_path, train, val):
    write_classes(tmp_path / train, {"cat": 2, "dog": 3})
    write_classes(tmp_path / val, {"cat": 2, "dog": 1})
    dataset = load(str(tmp_path))
    assert dataset.class_names == ("cat", "dog")
    for split, expected in ("train", [0, 0, 1, 1, 1]), ("val", [0, 0, 1]):
        pixels, labels = contents(dataset, split)
        assert labels == pixels[:, 0, 0, 0].tolist() == expected


def test_validation_is_preferred_to_test(folder):
    write_classes(folder / "test", {"cat": 5})
    dataset = load(str(folder))
    assert len(dataset.val) == 2
    assert "These folders are not used: test." in dataset.notes


@pytest.mark.parametrize("below", ["", "train"])
def test_without_a_split_a_share_of_each_class_is_held_out(tmp_path, below):
    write_classes(tmp_path / below, {"a": 20, "b": 9, "c": 1})
    dataset = load(str(tmp_path))
    (train, _), (val, labels) = contents(dataset), contents(dataset, "val")
    assert labels == [0, 0, 0, 0, 1, 1]
    assert len(np.unique(np.concatenate([train, val]), axis=0)) == len(train) + len(val) == 30
    assert dataset.notes[0] == (
        "There is no validation split, so a fixed 20% of the images (6 of 30) is held out."
    )
    np.testing.assert_array_equal(contents(load(str(tmp_path)), "val")[0], val)


def test_a_class_may_be_called_train_or_test(tmp_path):
    root = write_classes(tmp_path, {"bus": 3, "car": 3, "train": 3})
    assert load(root).class_names == ("bus", "car", "train")
    write_classes(tmp_path, {"test": 3})
    assert "--reading plain" in refusal(root)
    assert load(root, reading="plain").class_names == ("bus", "car", "test", "train")


@pytest.mark.parametrize("empty_folder", [False, True])
def test_a_class_absent_from_validation_shifts_no_label(folder, empty_folder):
    shutil.rmtree(folder / "val/cat")
    if empty_folder:
        (folder / "val/cat").mkdir()
    dataset = load(str(folder))
    assert contents(dataset, "val")[1] == [1]
    assert "Classes with no validation images: cat." in dataset.notes


def test_system_files_are_passed_over_in_silence(folder):
    clean = load(str(folder))
    for place in (folder, folder / "train", folder / "train/cat", folder / "val"):
        for name in (".DS_Store", "._000.png", "Thumbs.db", "desktop.ini"):
            (place / name).write_bytes(b"\0\5\26\7")
        for name in ("__MACOSX", ".ipynb_checkpoints", "@eaDir"):
            write_image(place / name / "000.png")
    dataset = load(str(folder))
    assert contents(dataset)[1] == [0, 0, 1, 1, 1]
    assert (dataset.notes, dataset.fingerprint) == (clean.notes, clean.fingerprint)


def test_other_files_are_skipped_with_a_note(folder):
    (folder / "train/cat/labels.csv").write_text("a,b")
    loose = write_image(folder / "train/preview.png")
    dataset = load(str(folder))
    assert contents(dataset)[1] == [0, 0, 1, 1, 1]
    assert dataset.notes[0] == (
        f"Skipped files that are not images of a class: {folder / 'train/cat/labels.csv'}, {loose}."
    )


def test_nested_and_linked_folders_belong_to_their_class(folder):
    write_image(folder / "train/cat/2020/june/kitten.png", (0, 50, 0))
    write_image(folder / ".store/puppy.png", (1, 60, 0))
    (folder / "train/dog/linked").symlink_to(folder / ".store")
    pixels, labels = contents(load(str(folder)))
    assert labels == [0, 0, 0, 1, 1, 1, 1]
    assert pixels[:, 0, 0, 1].tolist() == [0, 1, 50, 0, 1, 2, 60]


def test_class_names_in_any_script(tmp_path):
    names = ("$x_1$ [bold]", "golden retriever", "кошка", "قطة", "猫", "🐈")
    dataset = load(write_classes(tmp_path, dict.fromkeys(names, 2)))
    pixels, labels = contents(dataset)
    assert dataset.class_names == names
    assert labels == pixels[:, 0, 0, 0].tolist()


def test_splits_may_compose_accents_differently(tmp_path):
    write_classes(tmp_path / "train", {"zebra": 1, unicodedata.normalize("NFD", "éclair"): 1})
    write_classes(tmp_path / "val", {"éclair": 1})
    dataset = load(str(tmp_path))
    assert dataset.class_names == ("zebra", "éclair")
    assert contents(dataset, "val")[1] == [1]


def test_a_name_that_is_not_utf8_can_be_printed(tmp_path):
    dataset = load(write_classes(tmp_path, {os.fsdecode(b"caf\xe9"): 2, "tea": 2}))
    assert dataset.class_names == (r"caf\udce9", "tea")


def test_mixed_sizes_are_cropped_without_distortion(folder):
    wide = np.zeros((100, 300, 3), np.uint8)
    wide[:, 100:200] = 200
    write_image(folder / "train/cat/000.png", Image.fromarray(wide))
    write_image(folder / "train/cat/001.png", (7, 8, 9), size=(1, 3))
    dataset = load(str(folder))
    pixels, _ = contents(dataset)
    assert dataset.image_shape == (224, 224, 3)
    assert "resized to 224 x 224" in dataset.notes[-1]
    assert (pixels[0] == 200).all()
    assert (pixels[1] == (7, 8, 9)).all()


def test_an_unknown_validation_class(folder):
    write_image(folder / "val/fox/1.png")
    assert refusal(folder).endswith(f"'fox' is not a training class: {folder}/val/fox/1.png")


def test_an_empty_folder(tmp_path):
    assert refusal(tmp_path).endswith(f"{tmp_path}. It is empty")


@pytest.mark.parametrize("split", ["train", "val"])
def test_an_empty_split(folder, split):
    shutil.rmtree(folder / split)
    (folder / split).mkdir()
    assert refusal(folder).endswith(f"{folder / split}. It is empty")


def test_an_empty_class(folder):
    (folder / "train/fox").mkdir()
    (folder / "train/fox/.DS_Store").touch()
    assert refusal(folder) == f"No images in the class folder: {folder}/train/fox"


def test_images_without_class_folders(tmp_path):
    write_image(tmp_path / "1.png")
    assert f"(such as cat/1.jpg) in: {tmp_path}. Its images are in no" in refusal(tmp_path)


def test_splits_are_never_taken_for_classes(folder):
    (folder / "train").rename(folder / "trian")
    assert "no training split with labels. Pass --train-split, from trian, val" in refusal(folder)


def test_a_single_class(tmp_path):
    assert refusal(write_classes(tmp_path, {"cat": 4})) == (
        f"Training needs two classes or more, but there is one in: {tmp_path}"
    )


def test_too_few_images_to_hold_any_out(tmp_path):
    assert refusal(write_classes(tmp_path, {"cat": 1, "dog": 1})) == (
        f"No images are left for validation in: {tmp_path}"
    )


def test_a_loop_of_links(folder):
    (folder / "train/cat/up").symlink_to(folder / "train")
    assert refusal(folder) == (
        f"A link leads back to a folder that contains it: {folder}/train/cat/up"
    )


def test_the_fingerprint_follows_the_examples_and_not_their_place(folder, tmp_path_factory):
    copy = shutil.copytree(folder, tmp_path_factory.mktemp("elsewhere") / "pets")
    seen = {load(str(folder)).fingerprint}
    assert load(f"{copy}/", image_size=4, memory_limit=0).fingerprint in seen
    for change in (
        lambda: write_image(copy / "train/cat/000.png", size=(90, 90)),
        lambda: (copy / "train/dog/002.png").rename(copy / "train/cat/002.png"),
        lambda: write_image(copy / "val/cat/new.png"),
    ):
        change()
        seen.add(load(str(copy), image_size=8).fingerprint)
    assert len(seen) == 4


@pytest.mark.parametrize(("hashed_bytes", "replaced"), [(2**30, [17]), (2000, range(40))])
def test_the_fingerprint_follows_files_that_keep_their_size(
    tmp_path, monkeypatch, hashed_bytes, replaced
):
    monkeypatch.setattr("svrg_experiments.data.dataset._HASHED_BYTES", hashed_bytes)
    write = lambda i, blue: write_image(tmp_path / f"{i % 2}/{i}.bmp", (i, 99, blue))
    sizes = {write(i, 0).stat().st_size for i in range(40)}
    before = load(str(tmp_path)).fingerprint
    assert {write(i, 1).stat().st_size for i in replaced} == sizes
    assert load(str(tmp_path)).fingerprint != before
