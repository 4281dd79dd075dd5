import random

import numpy as np
import pytest
from PIL import Image

from svrg_experiments.data import Strength, TrainBatches, load
from svrg_experiments.data.augmentation import randaugment, recipe
from svrg_experiments.data.augmentation.mixing import mix
from tests.experiments.data.samples import as_pixels, noise, write_arrays


def test_the_padded_crop_takes_every_shift_up_to_four_pixels():
    pixels, rng = noise(10, 12, 3), random.Random(0)
    padded = np.pad(pixels, [(4, 4), (4, 4), (0, 0)])
    expected = {padded[y : y + 10, x : x + 12].tobytes() for y in range(9) for x in range(9)}
    assert {recipe.padded_crop(pixels, rng).tobytes() for _ in range(1000)} == expected


def test_the_resized_crop_spans_its_range_of_areas_and_aspects():
    y, x = np.mgrid[:200, :200].astype(np.uint8)
    image, rng = Image.fromarray(np.dstack([x, y, x])), random.Random(0)
    crops = np.array([recipe.resized_crop(image, (50, 50, 3), rng) for _ in range(300)])
    width, height, _ = np.ptp(crops, axis=(1, 2)).T * (50 / 49)
    area, aspect = width * height / 200**2, width / height
    np.testing.assert_allclose([area.min(), area.max()], [0.08, 1], atol=0.04)
    np.testing.assert_allclose([aspect.min(), aspect.max()], [3 / 4, 4 / 3], atol=0.04)


def test_a_sliver_falls_back_to_its_centre():
    image = Image.new("L", (1000, 2))
    image.paste(200, (490, 0, 510, 2))
    assert recipe.resized_crop(image, (40, 40, 1), random.Random(0)).getextrema() == (200, 200)


def test_erasing_puts_a_box_of_unit_noise_in_a_quarter_of_images():
    images, rng = np.zeros((1000, 32, 32, 1), np.float32), random.Random(0)
    for image in images:
        recipe.erase(image, rng, 0.25)
    erased = images[images.any(axis=(1, 2, 3)), ..., 0] != 0
    areas = erased.sum(axis=(1, 2))
    assert len(erased) == pytest.approx(250, abs=40)
    np.testing.assert_array_equal(areas, erased.any(1).sum(1) * erased.any(2).sum(1))
    np.testing.assert_allclose([areas.min() / 1024, areas.max() / 1024], [0.02, 1 / 3], atol=0.02)
    assert images[images != 0].std() == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("shape", [(20, 24), (20, 24, 3)])
@pytest.mark.parametrize("name", randaugment.OPERATIONS)
def test_each_operation_returns_a_changed_copy(name, shape):
    pixels = noise(*shape) // 2 + 40
    image = Image.fromarray(pixels)
    result = np.asarray(randaugment.OPERATIONS[name](image, -0.9))
    assert result.shape == shape
    assert np.array_equal(result, pixels) == (name == "colour" and len(shape) == 2)
    np.testing.assert_array_equal(image, pixels)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("invert", [245, 155, 55]),
        ("posterize", [0, 0, 128]),
        ("solarize", [10, 155, 55]),
        ("solarize_add", [109, 199, 200]),
        ("brightness", [18, 181, 255]),
    ],
)
def test_values_at_magnitude_nine(name, expected):
    image = Image.fromarray(np.array([[10, 100, 200]], np.uint8))
    assert np.asarray(randaugment.OPERATIONS[name](image, 0.9))[0].tolist() == expected


def test_randaugment_draws_around_magnitude_nine(monkeypatch):
    strengths, rng = [], random.Random(0)
    monkeypatch.setattr(randaugment, "OPERATIONS", {"spy": lambda _, s: strengths.append(s)})
    for _ in range(4000):
        randaugment.rand_augment(None, rng, 9)
    assert len(strengths) == pytest.approx(4000, rel=0.05)
    assert np.mean(strengths) == pytest.approx(0, abs=0.05)
    assert np.abs(strengths).max() == 1
    assert np.abs(strengths).mean() == pytest.approx(0.9, abs=0.005)
    assert np.abs(strengths).std() == pytest.approx(0.05, abs=0.005)


def test_mixed_labels_are_the_shares_of_the_pixels():
    mixup_shares = []
    for seed in range(1000):
        # Image i is 1 in channel i alone, so a channel's mean is that image's share.
        labels = np.eye(5, dtype=np.float32)
        images = np.tile(labels[:, None, None], (1, 9, 7, 1))
        mix(images, labels, np.random.default_rng(seed), 0.8, 1.0)
        np.testing.assert_allclose(images.mean(axis=(1, 2)), labels, atol=1e-5)
        np.testing.assert_allclose(labels.sum(axis=1), 1, atol=1e-6)
        assert labels[4, 4] == 1
        if not np.isin(images, (0, 1)).all():
            mixup_shares.append(labels[0, 1])
    assert len(mixup_shares) == pytest.approx(500, abs=50)
    assert np.var(mixup_shares) == pytest.approx(1 / (4 * (2 * 0.8 + 1)), abs=0.008)


@pytest.mark.parametrize(("mixup", "cutmix"), [(0.2, 0), (0, 4.0), (0, 0)])
def test_one_kind_of_mixing_alone_or_neither(mixup, cutmix):
    shares, blended = [], False
    for seed in range(500):
        labels = np.eye(2, dtype=np.float32)
        images = np.tile(labels[:, None, None], (1, 9, 7, 1))
        mix(images, labels, np.random.default_rng(seed), mixup, cutmix)
        shares.append(labels[0, 1])
        blended |= not np.isin(images, (0, 1)).all()
    assert blended == bool(mixup)
    assert np.mean(np.array(shares) > 0) == pytest.approx(float(mixup + cutmix > 0), abs=0.05)
    if mixup:
        assert np.var(shares) == pytest.approx(1 / (4 * (2 * mixup + 1)), abs=0.015)


def test_with_every_strength_at_zero_only_crops_and_flips_remain(tmp_path):
    grey = np.full((40, 16, 16), 200, np.uint8)
    dataset = load(write_arrays(tmp_path, x=grey, y=np.arange(40) % 4))
    batch = TrainBatches(dataset, 32, seed=0, augment=True, strength=Strength(0, 0, 0, 0)).batch(
        0, 0
    )
    assert np.unique(np.round(as_pixels(batch["image"]))).tolist() == [0, 200]
    assert np.unique(batch["label"]).tolist() == [0, 1]


@pytest.mark.parametrize("size", [16, 40])
def test_the_recipe_flips_half_of_the_images(tmp_path, monkeypatch, size):
    monkeypatch.setattr(recipe, "rand_augment", lambda image, *_: image)
    monkeypatch.setattr(recipe, "erase", lambda *_: None)
    ramps = np.tile(np.arange(16, dtype=np.uint8) * 16, (2, 16, 1))
    dataset = load(
        write_arrays(tmp_path, x=ramps, y=[0, 1], x_val=ramps, y_val=[0, 1]), image_size=size
    )
    rows = as_pixels(recipe.augmented(dataset.train, np.zeros(400, int), range(400)))[:, 8, :, 0]
    assert np.mean(rows[:, 5] > rows[:, -6]) == pytest.approx(0.5, abs=0.07)


@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("shape", [(1, 1), (8, 6), (36, 48)])
def test_augmented_batches_have_the_models_shape_and_mixed_labels(tmp_path, shape, channels):
    dataset = load(write_arrays(tmp_path, x=noise(40, *shape, channels), y=np.arange(40) % 4))
    batches = [TrainBatches(dataset, 16, seed=0, augment=True).batch(e, 0) for e in range(6)]
    images, labels = (np.stack([batch[name] for batch in batches]) for name in ("image", "label"))
    assert images.shape == (6, 16, *shape, channels)
    assert images.dtype == labels.dtype == np.float32
    assert np.isfinite(images).all()
    assert ((labels > 0) & (labels < 1)).any()
    np.testing.assert_allclose(labels.sum(axis=-1), 1, atol=1e-6)


def test_posterize_may_keep_no_bit(monkeypatch):
    monkeypatch.setattr(randaugment, "OPERATIONS", {"": randaugment.OPERATIONS["posterize"]})
    image, rng = Image.new("L", (1, 1), 255), random.Random(0)
    seen = lambda bits: {
        randaugment.rand_augment(image, rng, 9, bits).getpixel((0, 0)) for _ in range(2000)
    }
    assert seen(0) - seen(1) == {0}
    assert seen(2) == {192, 255}


@pytest.mark.parametrize("size", [16, 40])
@pytest.mark.parametrize("flip", [0, 1])
def test_without_crops_an_image_is_whole_and_flipped_as_asked(tmp_path, size, flip):
    x = noise(2, size, size, 3)
    dataset = load(write_arrays(tmp_path, x=x, y=[0, 1], x_val=x, y_val=[0, 1]))
    strength = Strength(0, 0, 0, 0, crop=0, flip=flip)
    images = recipe.augmented(dataset.train, np.zeros(20, int), range(20), strength)
    assert (as_pixels(images) == x[0, :, :: -1 if flip else 1]).all()


@pytest.mark.parametrize("size", [8, 40])  # Larger images are made in pieces of 16 rows.
def test_each_group_of_rows_has_its_own_draw_however_the_batch_is_shared(tmp_path, size):
    x, y = noise(60, size, size, 1), np.arange(60)
    dataset = load(write_arrays(tmp_path, x=x, y=y, x_val=x, y_val=y))
    options = {"seed": 0, "augment": True, "strength": Strength(cutmix=0, mix_group=6)}
    (whole,) = TrainBatches(dataset, 60, **options).epoch(0)
    shares = whole["label"].max(axis=1).reshape(10, 6)
    np.testing.assert_allclose(shares, np.tile(shares[:, :1], 6), atol=1e-6)
    assert len(np.unique(shares[:, 0].round(4))) == 10
    for count in (4, 12):
        parts = [
            TrainBatches(dataset, 60, **options, process_index=i, process_count=count).batch(0, 0)
            for i in range(count)
        ]
        for name, array in whole.items():
            np.testing.assert_array_equal(np.concatenate([part[name] for part in parts]), array)
