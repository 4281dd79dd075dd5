import tracemalloc

import numpy as np
import pytest

from svrg_experiments.data import TrainBatches, load
from tests.experiments.data.samples import contents, noise, refusal, write_arrays

X, Y = noise(6, 5, 7, 3), np.array([0, 1, 2, 2, 1, 0])


def both_splits(folder, x=X, y=Y, **others):
    return write_arrays(folder, **{"x_train": x, "y_train": y, "x_test": x, "y_test": y, **others})


@pytest.mark.parametrize(
    "keys",
    [
        "x_train y_train x_test y_test",
        "X_train Y_train X_val Y_val",
        "train_images train_labels val_images val_labels",
        "trainX trainY validX validY",
        "train_data train_targets validation_data validation_targets",
        "x y x_test y_test",
    ],
)
def test_usual_names(tmp_path, keys):
    arrays = dict(zip(keys.split(), (X, Y, X[4:], Y[4:]), strict=True))
    dataset = load(write_arrays(tmp_path, **arrays))
    np.testing.assert_equal(contents(dataset), (X, Y))
    np.testing.assert_equal(contents(dataset, "val"), (X[4:], Y[4:]))


def test_two_splits_for_validation_need_a_flag(tmp_path):
    path = write_arrays(tmp_path, x=X, y=Y, x_val=X[4:], y_val=Y[4:], x_eval=X[:2], y_eval=Y[:2])
    assert "val, eval are alike. Pass --val-split" in refusal(path)
    np.testing.assert_equal(contents(load(path, val_split="eval"), "val"), (X[:2], Y[:2]))


def test_arrays_with_no_split(tmp_path):
    dataset = load(write_arrays(tmp_path, images=X, labels=Y, ids=Y))
    assert (len(dataset.train), len(dataset.val)) == (5, 1)
    assert dataset.notes[0] == "These arrays are not used: ids."
    assert "held out" in dataset.notes[1]


@pytest.mark.parametrize("memory_limit", [0, 2**20])
@pytest.mark.parametrize(
    ("stored", "expected"),
    [
        (X, X),
        (X.transpose(0, 3, 1, 2), X),
        (np.asfortranarray(X), X),
        (X[..., 0], X[..., :1]),
        (X[..., :1], X[..., :1]),
        (X[..., 0] > 99, 255 * (X[..., :1] > 99)),
        (np.concatenate([X, np.full_like(X[..., :1], 255)], axis=-1), X),
        (np.zeros((6, 5, 7, 4), np.uint8), np.full(X.shape, 255)),
        (X.astype(np.int64), X),
        (X.astype(">f4"), X),
        (X / 255, X),
        (X / 127.5 - 1, X),
        (X.astype(np.uint16) * 257, X),
    ],
)
def test_layouts_and_ranges(tmp_path, stored, expected, memory_limit):
    dataset = load(both_splits(tmp_path, x=stored), memory_limit=memory_limit)
    np.testing.assert_array_equal(contents(dataset, "val")[0], expected)


def test_a_rescaling_is_reported(tmp_path):
    dataset = load(both_splits(tmp_path, x=X / 127.5 - 1))
    assert dataset.notes[0] == "Pixel values are read with -1 as black and 1 as white."


@pytest.mark.parametrize(
    ("stored", "others", "names"),
    [
        (Y[:, None], {}, "0 1 2"),
        (np.eye(3)[Y], {}, "0 1 2"),
        (Y.astype(float), {}, "0 1 2"),
        (Y - 1, {}, "-1 0 1"),
        (Y * 5 + 1, {}, "1 6 11"),
        (np.array(["ant", "bee", "猫"])[Y], {}, "ant bee 猫"),
        (np.array([b"ant", b"bee", b"cow"])[Y], {}, "ant bee cow"),
        (Y, {"class_names": ["z", "y", "x", "w"]}, "z y x w"),
    ],
)
def test_forms_of_labels(tmp_path, stored, others, names):
    dataset = load(both_splits(tmp_path, y=stored, **others))
    assert contents(dataset)[1] == Y.tolist()
    assert dataset.class_names == tuple(names.split())


@pytest.mark.parametrize(
    ("arrays", "cause"),
    [
        ({"y": Y.astype(object)}, "Array y_train holds Python objects, and pickle is never loaded"),
        ({"x": X.ravel()}, "Array x_train is uint8 of shape (630,), but images are"),
        ({"x_train": X.reshape(6, -1)}, "Array x_test has shape (6, 5, 7, 3), where rows of 105"),
        ({"x": X[:0], "y": Y[:0]}, "Array x_train is uint8 of shape (0, 5, 7, 3)"),
        ({"x": np.where(X > 250, np.nan, X)}, "Array x_train holds NaN or infinite values"),
        ({"y": Y[:5]}, "Array y_train has shape (5,), but 6 images need one label"),
        ({"y": np.ones((6, 3))}, "Array y_train has shape (6, 3), but 6 images need one label"),
        ({"y": Y / 2}, "Array y_train must hold strings or whole numbers"),
        ({"y_test": Y - 1}, "Array y_test has the class -1, which is not in y_train"),
        ({"y_test": Y + 1}, "Array y_test has the class 3, which is not in y_train"),
        ({"class_names": ["a", "b"]}, "Array y_train has the class 2, which is not in class_names"),
        ({"y_val": Y}, "Array y_val has no array of images"),
        ({"x_test": X[..., 0]}, "One split is grey and the other is in colour"),
        ({"x_test": X / 255}, "The splits have different pixel ranges, 0 to 255 and 0 to 1"),
    ],
)
def test_bad_arrays(tmp_path, arrays, cause):
    path = both_splits(tmp_path, **arrays)
    message = refusal(path)
    assert message.startswith(cause)
    assert message.endswith(f": {path}")


def test_unknown_names(tmp_path):
    path = write_arrays(tmp_path, foo=X, bar=Y)
    assert refusal(path) == (
        f"Expected arrays named x_train and y_train, or x and y, but found foo, bar: {path}"
    )


def test_missing_and_damaged_files(tmp_path):
    path = tmp_path / "data.npz"
    assert refusal(path) == f"Cannot read the .npz file (No such file or directory): {path}"
    both_splits(tmp_path)
    whole = path.read_bytes()
    path.write_bytes(whole[:500])
    assert refusal(path) == f"Cannot read the .npz file (File is not a zip file): {path}"
    path.write_bytes(whole.replace(X.tobytes()[:9], bytes(9)))
    assert refusal(path).startswith("Cannot read the .npz file (Bad CRC-32")


def test_a_compressed_file_must_fit_in_memory(tmp_path):
    path = tmp_path / "data.npz"
    np.savez_compressed(path, x_train=X, y_train=Y, x_test=X, y_test=Y)
    np.testing.assert_equal(contents(load(str(path))), (X, Y))
    assert refusal(path, memory_limit=100).startswith("Array x_train is compressed and too large")


def test_a_large_file_streams_in_a_fraction_of_its_size(tmp_path):
    images = np.zeros((400, 128, 128, 3), np.uint8)
    path = write_arrays(tmp_path, x=images, y=np.arange(400) % 2)

    def run(stop):
        dataset = load(path, image_size=32, memory_limit=2**20)
        return sum(1 for _ in TrainBatches(dataset, 8, seed=0, augment=True).epoch(0, stop=stop))

    run(1)  # Imports are not part of the measure.
    tracemalloc.start()
    try:
        assert run(None) == 40
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < images.nbytes / 10


def test_the_fingerprint_follows_pixels_and_labels(tmp_path):
    variants = [{}, {}, {"x": X[::-1]}, {"y": np.roll(Y, 1)}]
    first, again, *others = (load(both_splits(tmp_path, **v)).fingerprint for v in variants)
    assert first == again
    assert len({first, *others}) == 3
