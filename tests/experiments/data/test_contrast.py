"""Images that a plain conversion would leave nearly blank, and tables that it would round."""

import numpy as np
import pytest
from PIL import Image

from svrg_experiments.data import eval_batches, load
from tests.experiments.data.samples import contents, noise, refusal, write_arrays, write_image
from tests.experiments.data.test_decoding import png

GREY, Y = noise(10, 8, 8), np.arange(10) // 5
GREY[0, 0, :2] = 0, 255
FULL = np.full_like(GREY, 255)


def folder(root, arrays, extension):
    for index, array in enumerate(arrays):
        for split in ("train", "val"):
            write_image(
                root / split / "ab"[Y[index]] / f"{index}.{extension}", Image.fromarray(array)
            )
    return str(root)


@pytest.mark.parametrize(
    ("stored", "extension", "expected", "note"),
    [
        (GREY.astype("u2"), "png", GREY, "255 as white"),
        (GREY.astype("u2") * 16, "tif", GREY, "4095 as white"),
        (GREY.astype("u2") + 30_000, "png", GREY, "30000 as black"),
        (GREY.astype("i4") * 8 - 1000, "tif", GREY, "-1000 as black"),
        (GREY.astype("f4"), "tif", GREY, "from 0 to 255"),
        (GREY.astype("f4") / 255e3, "tif", GREY, "0.001 as white"),
        (np.stack([FULL, GREY], -1), "png", GREY, "laid on black"),
        (np.stack([GREY] * 3 + [0 * GREY], -1), "png", GREY, "fourth channel"),
        (np.stack([GREY] * 3 + [GREY[::-1]], -1), "tif", GREY, "fourth channel"),
        (GREY // 128, "png", GREY // 128 * 255, "nearly black"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_files_keep_their_contrast(tmp_path, stored, extension, expected, note):
    dataset = load(folder(tmp_path, stored, extension))
    np.testing.assert_allclose(contents(dataset)[0][..., 0], expected, atol=1)
    assert note in dataset.notes[0]


def test_ordinary_transparency_stays_on_white_and_a_user_may_insist_on_that(tmp_path):
    dark = load(folder(tmp_path / "a", np.stack([0 * GREY, GREY], -1), "png"))
    np.testing.assert_array_equal(contents(dark)[0][..., 0], 255 - GREY)
    light = folder(tmp_path / "b", np.stack([FULL, GREY], -1), "png")
    assert (contents(load(light, reading="plain"))[0] == 255).all()


def test_colour_that_is_lost_in_decoding_stops_with_the_cause(tmp_path):
    for index, grey in enumerate(GREY):
        rows = b"".join(b"\0" + np.repeat(row, 3).astype(">u2").tobytes() for row in grey)
        (tmp_path / "ab"[Y[index]]).mkdir(exist_ok=True)
        (tmp_path / "ab"[Y[index]] / f"{index}.png").write_bytes(png(8, 8, 16, 2, rows))
    assert "blank colour. Colour files of 16 bits" in refusal(tmp_path)


@pytest.mark.parametrize(
    "stored",
    [
        np.stack([GREY] * 3 + [0 * GREY], -1),
        np.stack([GREY] * 3 + [GREY[::-1]], 1),
        GREY + 30_000.0,
        GREY / 255e3,
    ],
)
def test_arrays_keep_their_contrast(tmp_path, stored):
    dataset = load(write_arrays(tmp_path, x=stored, y=Y, x_val=stored, y_val=Y))
    np.testing.assert_array_equal(contents(dataset)[0][..., 0], GREY)


@pytest.mark.parametrize("memory_limit", [0, 2**20])
def test_a_table_is_standardised_by_its_training_rows_and_not_rounded(tmp_path, memory_limit):
    x = np.random.default_rng(0).normal(size=(10, 40)) * np.geomspace(1e-9, 1e9, 40)
    x[:, 0], x[:, 1] = 0.1, 1e9 + np.arange(10)
    path = write_arrays(tmp_path, x=x, y=2 * Y - 1, x_test=2 * x[:4], y_test=[1, -1, 1, 1])
    dataset = load(path, memory_limit=memory_limit)
    (batch,) = eval_batches(dataset, "val", 4)
    expected = (2 * x[:4] - x.mean(0)) / np.r_[1, x.std(0)[1:]]
    np.testing.assert_allclose(batch["image"][:, 0, :, 0], expected, rtol=1e-6)
    assert (dataset.class_names, batch["label"].tolist()) == (("-1", "1"), [1, 0, 1, 1])
    assert "rows of features" in refusal(path, image_size=8)


@pytest.mark.parametrize("labels", [{}, {"y_test": [-1, -1]}])
def test_arrays_without_test_labels_get_a_hold_out(tmp_path, labels):
    dataset = load(write_arrays(tmp_path, x_train=GREY, y_train=Y, x_test=GREY[:2], **labels))
    assert (len(dataset.train), len(dataset.val)) == (8, 2)
    assert "no labels, and are not used: test" in dataset.notes[0]
