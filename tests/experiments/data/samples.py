"""Writes small data sets for the tests, and reads batches back as pixels."""

import numpy as np
import pytest
from PIL import Image

from svrg_experiments.data import eval_batches, load
from svrg_experiments.errors import UsageError

MEAN, DEVIATION = np.array([0.485, 0.456, 0.406]), np.array([0.229, 0.224, 0.225])


def write_image(path, image=(10, 20, 30), size=(8, 8), **options):
    """Saves an image, or a flat one if given a colour."""
    path.parent.mkdir(parents=True, exist_ok=True)
    if isinstance(image, tuple):
        image = Image.new("RGB", size, image)
    image.save(path, **options)
    return path


def write_classes(root, counts):
    """Flat images whose red is their class's place in `counts`, and green their own number."""
    for label, (name, count) in enumerate(counts.items()):
        for number in range(count):
            write_image(root / name / f"{number:03}.png", (label, number, 0))
    return str(root)


def write_arrays(folder, **arrays):
    np.savez(folder / "data.npz", **arrays)
    return str(folder / "data.npz")


def noise(*shape):
    return np.random.default_rng(0).integers(0, 256, shape, np.uint8)


def as_pixels(images):
    mean, deviation = (MEAN, DEVIATION) if images.shape[-1] == 3 else (0.5, 0.5)
    return np.rint((images * deviation + mean) * 255).astype(int)


def contents(dataset, split="train"):
    """All the pixels and labels of a split, as evaluation sees them."""
    (batch,) = eval_batches(dataset, split, len(getattr(dataset, split)))
    return as_pixels(batch["image"]), batch["label"].tolist()


def refusal(data, **options):
    """The message with which `load` refuses the data."""
    with pytest.raises(UsageError) as caught:
        load(str(data), **options)
    assert len(str(caught.value).splitlines()) == 1
    return str(caught.value)
