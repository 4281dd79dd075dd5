"""Times the loader on photographs, with threads, with workers and against timm's.

It prints experiments/results/loader/table.md.
"""

import collections
import contextlib
import importlib.util
import itertools
import json
import tempfile
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
import tyro
from PIL import Image
from sklearn.datasets import load_sample_images

from benchmarks.speed import machine
from benchmarks.timing import Race, Result
from svrg_experiments import data
from svrg_experiments.studies.report import as_markdown

SIDE, BATCH_SIZE, CLASSES = 224, 64, 8
# ImageNet's commonest size, and a quality that gives files of about the size of its own.
_WIDTH, _HEIGHT, _QUALITY = 500, 375, 96
_THREADS, _WORKERS, _BYTES_ONLY = "threads", "workers", "timm, bytes only"

Epoch = Callable[[], Iterable[Any]]


def write_photographs(root: Path, count: int) -> float:
    """Cuts JPEGs from scikit-learn's two photographs. Returns a file's mean size in bytes."""
    rng, photographs = np.random.default_rng(0), load_sample_images().images
    for number in range(count):
        whole = photographs[rng.integers(len(photographs))]
        top, left = rng.integers(np.subtract(whole.shape[:2], (_HEIGHT, _WIDTH)))
        path = root / str(number % CLASSES) / f"{number}.jpg"
        path.parent.mkdir(parents=True, exist_ok=True)
        part = Image.fromarray(whole[top : top + _HEIGHT, left : left + _WIDTH])
        part.save(path, quality=_QUALITY)
    return float(np.mean([path.stat().st_size for path in root.glob("*/*.jpg")]))


def _our_epochs(batches: data.TrainBatches) -> Epoch:
    numbers = itertools.count()
    return lambda: (batch["image"] for batch in batches.epoch(next(numbers)))


def _timm_epochs(folder: Path, workers: int) -> dict[str, Epoch]:
    """timm's three ways to apply the recipe, and the part that its host does beside a GPU."""
    import timm.data
    import torch

    torch.set_num_threads(1)  # More would take the workers' cores.
    recipe = data.RECIPE
    mixing = {"mixup_alpha": recipe.mixup, "cutmix_alpha": recipe.cutmix, "num_classes": CLASSES}
    mix = timm.data.Mixup(**mixing)

    def loader(**options: Any) -> Any:
        images = timm.data.ImageDataset(str(folder))
        result = timm.data.create_loader(
            images,
            (3, SIDE, SIDE),
            BATCH_SIZE,
            is_training=True,
            auto_augment=f"rand-m{recipe.rand_augment:g}-mstd0.5-inc1",
            interpolation="bicubic",
            re_prob=recipe.erase,
            re_mode="pixel",
            num_workers=workers,
            persistent_workers=True,
            device=torch.device("cpu"),
            **options,
        )
        # At the full magnitude timm's posterize keeps no bit, which recent Pillow refuses.
        for step in images.transform.transforms:
            for operation in getattr(step, "ops", ()):
                if operation.name.startswith("Posterize"):
                    operation.magnitude_max = recipe.rand_augment
        return result

    collating = loader(collate_fn=timm.data.FastCollateMixup(**mixing))
    prefetching, plain = loader(), loader(use_prefetcher=False)
    return {
        "timm, prefetcher, mixing in its workers": lambda: (x for x, _ in collating),
        "timm, prefetcher, mixing afterwards": lambda: (mix(x, y)[0] for x, y in prefetching),
        "timm, no prefetcher": lambda: (mix(x, y)[0] for x, y in plain),
        _BYTES_ONLY: lambda: (x for x, _ in collating.loader),
    }


def compare(epochs: dict[str, Epoch], images: int, rounds: int) -> dict[str, Result]:
    """For each loader and round, the images a second and this process's CPU time for an image."""
    cpu_seconds = collections.defaultdict(list)

    def consumer(name: str) -> Callable[[], None]:
        def consume() -> None:
            start = time.process_time()  # Counts every thread, and no child process.
            made = sum(map(len, epochs[name]()))
            cpu_seconds[name].append(time.process_time() - start)
            if made != images:
                raise RuntimeError(f"{name} made {made} images, and not {images}")

        return consume

    race = Race({name: consumer(name) for name in epochs}, rounds)
    return {
        name: {
            "images_a_second": [images / seconds for seconds in race.times[name]],
            "cpu_ms_an_image": [1000 * seconds / images for seconds in cpu_seconds[name][1:]],
        }
        for name in epochs
    }


def measure(images: int, workers: int, rounds: int) -> Result:
    with tempfile.TemporaryDirectory() as name:
        root = Path(name)
        file_bytes = write_photographs(root / "train", images)
        write_photographs(root / "val", CLASSES)
        dataset = data.load(name, image_size=SIDE, memory_limit=0)
        threaded, in_workers = (
            data.TrainBatches(dataset, BATCH_SIZE, seed=0, augment=True, workers=count)
            for count in (0, workers)
        )
        # timm forks its workers, which is best done before any other thread has started.
        epochs = _timm_epochs(root / "train", workers) if importlib.util.find_spec("timm") else {}
        if not epochs:
            print('Not comparing with timm. That needs: pip install -e ".[peers]"')
        epochs |= {_THREADS: _our_epochs(threaded), _WORKERS: _our_epochs(in_workers)}
        with contextlib.closing(in_workers):
            loaders = compare(epochs, images, rounds)
    return {
        "machine": machine({"numpy", "pillow", "timm", "torch", "torchvision"}),
        "images": images,
        "batch_size": BATCH_SIZE,
        "mean_file_bytes": round(file_bytes),
        "workers": workers,
        "loaders": loaders,
    }


def table(record: Result) -> str:
    """Each ratio is the median of the rounds' ratios, and has their quartiles."""
    loaders = record["loaders"]
    rate, cpu = "images_a_second", "cpu_ms_an_image"

    def ratio(name: str, bottom: str | None, key: str, style: str) -> str:
        if bottom is None:
            return ""
        ratios = np.divide(loaders[name][key], loaders[bottom][key])
        low, median, high = (f"{x:{style}}" for x in np.quantile(ratios, [0.25, 0.5, 0.75]))
        return "1" if name == bottom else f"{median} ({low} to {high})"

    rivals = [name for name in loaders if name not in (_THREADS, _WORKERS, _BYTES_ONLY)]
    best = max(rivals, key=lambda name: np.median(loaders[name][rate]), default=None)
    rows = [["loader", "images a second", "over timm's best", "CPU ms an image", "over threads'"]]
    for name in sorted(loaders, key=lambda name: name.startswith("timm")):
        rows.append(
            [
                f"{record['workers']} workers" if name == _WORKERS else name,
                f"{np.median(loaders[name][rate]):,.0f}",
                ratio(name, best, rate, ".2f"),
                f"{np.median(loaders[name][cpu]):.3f}",
                ratio(name, _THREADS, cpu, ".3f"),
            ]
        )
    return as_markdown(rows)


def main(
    images: int = 2048, workers: int = 2, rounds: int = 9, out: Path = Path("runs/loader.json")
) -> None:
    """Times ROUNDS epochs of IMAGES photographs with each loader, and writes the record to OUT."""
    if images < BATCH_SIZE or images % BATCH_SIZE:
        raise SystemExit(f"--images must be a positive multiple of {BATCH_SIZE}, not {images}")
    if min(workers, rounds) < 1:
        raise SystemExit("--workers and --rounds must be 1 or more")
    out.parent.mkdir(parents=True, exist_ok=True)
    record = measure(images, workers, rounds)
    out.write_text(json.dumps(record, indent=1) + "\n")
    print(table(record), end="")


if __name__ == "__main__":
    tyro.cli(main)
