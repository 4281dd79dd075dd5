import numpy as np
import pytest
from sklearn.datasets import load_digits

from svrg_experiments.data import Description, describe, load
from tests.experiments.data.samples import contents, noise, refusal, write_arrays, write_classes


@pytest.fixture
def uneven(tmp_path):
    write_classes(tmp_path / "train", {"a": 30, "b": 2, "c": 10})
    write_classes(tmp_path / "val", {"a": 4, "b": 4, "c": 4})
    return str(tmp_path)


def members(dataset, split="train"):
    return {tuple(colour) for colour in contents(dataset, split)[0][:, 0, 0]}


def test_digits_are_all_there_and_near_unit_scale():
    dataset = load("digits")
    assert (len(dataset.train), len(dataset.val), dataset.image_shape) == (1438, 359, (8, 8, 1))
    found = [
        (label, *np.rint(image.ravel() * 16 / 255))
        for split in ("train", "val")
        for image, label in zip(*contents(dataset, split), strict=True)
    ]
    images, labels = load_digits(return_X_y=True)
    assert sorted(found) == sorted(map(tuple, np.column_stack([labels, images])))
    assert 0.7 < (contents(dataset)[0] / 127.5 - 1).std() < 1.3


def test_the_held_out_digits_never_change():
    assert load("digits").fingerprint == "2ff0b579c214349d"


def test_subsets_are_as_balanced_as_the_data_allow(uneven):
    dataset = load(uneven, train_examples=14, val_examples=6)
    assert np.bincount(contents(dataset)[1]).tolist() == [6, 2, 6]
    assert np.bincount(contents(dataset, "val")[1]).tolist() == [2, 2, 2]


def test_subsets_are_random_fixed_and_nested(uneven):
    small, again, large = (load(uneven, train_examples=n) for n in (14, 14, 20))
    assert members(small) == members(again) < members(large)
    assert {number for label, number, _ in members(small) if label == 0} != set(range(6))
    assert small.fingerprint == again.fingerprint != large.fingerprint


def test_a_class_that_turns_up_late_still_gets_its_share(tmp_path):
    labels = (np.arange(5000) % 1000 == 0).astype(int)
    x = np.zeros((5000, 1, 1), np.uint8)
    path = write_arrays(tmp_path, x_train=x, y_train=labels, x_val=x[:2], y_val=labels[:2])
    assert np.bincount(contents(load(path, train_examples=10))[1]).tolist() == [5, 5]


def test_images_outside_a_subset_are_not_opened(uneven, tmp_path):
    chosen = members(load(uneven, train_examples=6))
    for number in range(30):
        if (0, number, 0) not in chosen:
            (tmp_path / f"train/a/{number:03}.png").write_bytes(b"")
    assert members(load(uneven, train_examples=6)) == chosen


def test_asking_for_more_than_there_are(uneven):
    dataset = load(uneven, train_examples=1000)
    assert len(dataset.train) == 42
    assert "Using all 42 training images; 1,000 were asked for." in dataset.notes


def test_classes_keeps_the_first(uneven):
    dataset = load(uneven, classes=2, train_examples=10)
    assert dataset.class_names == ("a", "b")
    assert np.bincount(contents(dataset)[1]).tolist() == [8, 2]
    assert contents(dataset, "val")[1] == [0] * 4 + [1] * 4


@pytest.mark.parametrize(
    ("stored", "image_size", "shape"),
    [((96, 96), None, (96, 96)), ((129, 129), None, (224, 224)), ((8, 8), 20, (20, 20))],
)
def test_image_size(tmp_path, stored, image_size, shape):
    path = write_arrays(tmp_path, x=noise(4, *stored), y=[0, 0, 1, 1])
    dataset = load(path, image_size=image_size)
    assert dataset.image_shape == contents(dataset)[0].shape[1:] == (*shape, 1)


@pytest.mark.parametrize(("size", "seen"), [(32, 1.0), (56, 0.875)])
def test_evaluation_crops_the_centre_only_above_32_pixels(tmp_path, size, seen):
    ramp = np.tile(np.arange(256, dtype=np.uint8), (4, 256, 1))
    pixels, _ = contents(load(write_arrays(tmp_path, x=ramp, y=[0, 0, 1, 1]), image_size=size))
    expected = 127.5 + 256 * seen * ((np.arange(size) + 0.5) / size - 0.5)
    np.testing.assert_allclose(pixels[0, 0, :, 0], expected, atol=1)


def test_the_memory_limit_decides_between_memory_and_streaming(uneven):
    needed = 54 * 8 * 8 * 3
    assert load(uneven, memory_limit=needed).in_memory
    assert not load(uneven, memory_limit=needed - 1).in_memory


@pytest.mark.parametrize(
    "options", [{}, {"classes": 2, "image_size": 12}, {"train_examples": 7, "val_examples": 99}]
)
def test_describe_agrees_with_load(uneven, options):
    dataset = load(uneven, **options)
    assert describe(uneven, **options) == Description(
        len(dataset.train), len(dataset.val), len(dataset.class_names), dataset.image_shape
    )


def test_describe_opens_no_image_when_given_a_size(uneven, tmp_path):
    for path in tmp_path.rglob("*.png"):
        path.write_bytes(b"")
    assert describe(uneven, image_size=16) == (42, 12, 3, (16, 16, 3))


@pytest.mark.parametrize(
    ("data", "options", "expected"),
    [
        ("imagenet", {}, (1_281_167, 50_000, 1000, (224, 224, 3))),
        ("eurosat", {"image_size": 224}, (18_900, 8_100, 10, (224, 224, 3))),
        ("cifar100", {"classes": 10, "val_examples": 50}, (5_000, 50, 10, (32, 32, 3))),
    ],
)
def test_describe_knows_the_papers_data_unprepared(tmp_path, data, options, expected):
    assert describe(data, data_dir=str(tmp_path), **options) == expected


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"image_size": 0}, "--image-size must be 1 or more, not 0"),
        ({"train_examples": -1}, "--train-examples must be 1 or more, not -1"),
        ({"classes": 1}, "--classes must be 2 or more, not 1"),
        ({"classes": 11}, "--classes is 11, but there are 10 in: digits"),
    ],
)
def test_bad_settings(options, message):
    assert refusal("digits", **options) == message


def test_unknown_data():
    assert refusal("cifar11") == (
        "No such data (expected digits, cifar10, cifar100, pets, flowers, stl10, food101, dtd, "
        "svhn, eurosat, imagenet, tfds:NAME, a folder, an .npz file): cifar11"
    )
