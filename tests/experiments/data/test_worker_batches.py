"""Workers make the batches that the calling thread does, whatever the source and the passes."""

import gc
import os
import shutil
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from itertools import islice
from pathlib import Path

import jax
import numpy as np
import psutil
import pytest
from PIL import Image

from svrg_experiments.data import Split, Strength, TrainBatches, eval_batches, in_order, load
from svrg_experiments.errors import UsageError
from tests.experiments.data import faulty
from tests.experiments.data.samples import noise, write_arrays, write_image

COUNT = 90
LABELS = np.arange(COUNT) % 3


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """JPEGs of several sizes, in classes whose names are not all ASCII."""
    root = tmp_path_factory.mktemp("photographs")
    for number, pixels in enumerate(noise(COUNT, 48, 60, 3)):
        image = Image.fromarray(pixels[: 40 + number % 9])
        write_image(root / ("cat", "кот", "猫")[number % 3] / f"{number}.jpg", image)
    return str(root)


@pytest.fixture(scope="module")
def streamed(folder):
    return load(folder, image_size=36, memory_limit=0)


@pytest.fixture
def workers():
    """Lists the processes that this test has started, and that have not been waited for."""
    before = set(psutil.Process().children())
    return lambda: sorted(set(psutil.Process().children()) - before, key=lambda child: child.pid)


def assert_same(batches, expected):
    bits = lambda batch: [(k, x.dtype, x.shape, x.tobytes()) for k, x in batch.items()]
    assert expected
    assert list(map(bits, batches)) == list(map(bits, expected))


def one_by_one(batches, epoch):
    """`batch` makes a whole batch at once, and uses no worker."""
    return [batches.batch(epoch, index) for index in range(batches.steps_per_epoch)]


def arrays(x, **options):
    return lambda _, tmp_path: load(write_arrays(tmp_path, x=x, y=LABELS), **options)


def records(_, tmp_path):
    from tests.experiments.data.test_tfds import numbered, prepare

    prepare(str(tmp_path), "numbers", {"train": numbered(0, COUNT)})
    return load("tfds:numbers", data_dir=str(tmp_path), memory_limit=0)


SOURCES = {
    "folder": lambda folder, _: load(folder, image_size=36),
    "streamed folder": lambda folder, _: load(folder, image_size=36, memory_limit=0),
    "tiny images": lambda folder, _: load(folder, image_size=16),
    "digits": lambda *_: load("digits", train_examples=COUNT, val_examples=20),
    "channels first": arrays(noise(COUNT, 3, 40, 34)),
    "mapped": arrays(noise(COUNT, 40, 34), memory_limit=0),
    "mapped, channels first": arrays(noise(COUNT, 3, 9, 8) / 255, memory_limit=0),
    "mapped, Fortran order": arrays(np.asfortranarray(noise(COUNT, 9, 8, 3)), memory_limit=0),
    "table": arrays(noise(COUNT, 50) / 7),
    "mapped table": arrays(noise(COUNT, 5) / 7, memory_limit=0),
    "TFDS": records,
}


@pytest.mark.extra
@pytest.mark.parametrize("source", SOURCES)
def test_every_source_gives_the_same_batches_without_jax(source, folder, tmp_path, workers):
    dataset = SOURCES[source](folder, tmp_path)
    batches = TrainBatches(dataset, 35, seed=2, augment=not dataset.standard, workers=2)
    for epoch in range(2):
        assert_same(batches.epoch(epoch), one_by_one(batches, epoch))
    for split in ("train", "val"):
        assert_same(batches.evaluation(split, 40), list(eval_batches(dataset, split, 40)))
    assert len(workers()) == 2
    if psutil.LINUX:
        libraries = [Path(part.path).parts for w in workers() for part in w.memory_maps()]
        assert any("numpy" in parts for parts in libraries)
        assert not any("jaxlib" in parts for parts in libraries)


@pytest.mark.parametrize(
    ("count", "options"),
    [
        (1, {"augment": False}),
        (3, {"fixed": True}),
        (2, {"strength": Strength(mix_group=6)}),
        (2, {"process_index": 0, "process_count": 2}),
        (2, {"process_index": 1, "process_count": 2, "strength": Strength(mix_group=4)}),
        (0, {"process_index": 1, "process_count": 2}),
    ],
)
def test_every_option_gives_the_same_batches(streamed, count, options):
    options = {"seed": 1, "augment": True, **options}
    batches = TrainBatches(streamed, 34, workers=count, **options)
    expected = one_by_one(TrainBatches(streamed, 34, **options), 2**32)
    assert_same(batches.epoch(2**32), expected)
    assert_same(batches.epoch(2**32, 1), expected[1:])
    assert_same(batches.epoch(2**32, 0, 1), expected[:1])
    assert not list(batches.epoch(0, 2))
    share = {name: value for name, value in options.items() if name.startswith("process")}
    # The second process's rows of the last batch are all padding.
    assert_same(batches.evaluation("train", 66), list(eval_batches(streamed, "train", 66, **share)))


def test_a_single_pass_has_workers_of_its_own(streamed, workers):
    noisy = streamed.train.mislabelled(0.5, 3)
    assert_same(in_order(noisy, 20, workers=1), list(in_order(noisy, 20)))
    batches = eval_batches(streamed, "val", 7, workers=2)
    first = next(batches)
    assert len(workers()) == 2
    assert_same([first, *batches], list(eval_batches(streamed, "val", 7)))
    assert not workers()


def test_passes_that_are_nested_or_abandoned_share_the_same_workers(streamed, workers):
    batches = TrainBatches(streamed, 18, seed=0, augment=True, workers=2)
    assert not workers()
    outer, seen = [], set()
    for index, batch in enumerate(batches.epoch(0)):
        assert_same(islice(batches.epoch(10 + index), 1), [batches.batch(10 + index, 0)])
        assert_same(batches.epoch(0), one_by_one(batches, 0))
        assert_same(batches.evaluation("val", 18), list(eval_batches(streamed, "val", 18)))
        outer.append(batch)
        seen |= set(workers())
    assert_same(outer, one_by_one(batches, 0))
    assert len(seen) == 2


def test_several_threads_may_each_make_a_pass(streamed, workers):
    batches = TrainBatches(streamed, 4, seed=0, augment=True, workers=2)
    with ThreadPoolExecutor(3) as threads:
        passes = list(threads.map(lambda epoch: list(batches.epoch(epoch)), range(6)))
    for epoch, made in enumerate(passes):
        assert_same(made, one_by_one(batches, epoch))
    assert len(workers()) == 2


@pytest.mark.parametrize("keep", [lambda x: x[1:], memoryview, jax.device_put])
def test_whatever_is_kept_of_a_batch_is_never_overwritten(streamed, keep):
    batches = TrainBatches(streamed, 3, seed=0, augment=True, workers=1)
    kept = [keep(batch["image"]) for batch in batches.epoch(0)]
    for batch in batches.epoch(1):
        batch["image"][:] = 0
    batches.close()
    for image, batch in zip(kept, one_by_one(batches, 0), strict=True):
        np.testing.assert_array_equal(image, keep(batch["image"]))


@pytest.mark.extra
def test_memory_is_used_again_and_many_kept_batches_hold_few_files(streamed):
    gc.collect()
    files = psutil.Process().num_fds
    before = files()
    batches = TrainBatches(streamed, 1, seed=0, augment=False, workers=1)
    places = {batch["image"].ctypes.data for epoch in range(3) for batch in batches.epoch(epoch)}
    assert len(places) <= 5
    kept = list(batches.epoch(0))
    assert files() - before < 20 < len(kept)
    del kept
    batches.close()
    assert files() == before


@pytest.mark.extra
@pytest.mark.skipif(not psutil.LINUX, reason="It reads Linux's account of a process's memory")
@pytest.mark.parametrize("memory_limit", [0, 2**30])
def test_workers_hold_no_copy_of_the_data_and_nothing_in_dev_shm(tmp_path, workers, memory_limit):
    x = np.resize(noise(1001), (400, 3, 320, 320))
    path = write_arrays(tmp_path, x=x, y=np.arange(400) % 2)
    dataset = load(path, image_size=8, memory_limit=memory_limit)
    in_dev_shm = lambda process: {p.path for p in process.memory_maps() if "/dev/shm" in p.path}
    of_other_libraries = in_dev_shm(psutil.Process())
    batches = TrainBatches(dataset, 4, seed=0, augment=True, workers=1)
    next(batches.epoch(0))
    (worker,) = workers()
    mapped = worker.memory_maps()
    assert sum(part.anonymous for part in mapped) < x.nbytes / 2
    assert (path in [part.path for part in mapped]) == (memory_limit == 0)
    assert not in_dev_shm(worker)
    assert in_dev_shm(psutil.Process()) <= of_other_libraries


def test_workers_work_without_memfd(streamed, monkeypatch):
    monkeypatch.delattr(os, "memfd_create", raising=False)
    batches = TrainBatches(streamed, 20, seed=0, augment=True, workers=1)
    assert_same(batches.epoch(0), one_by_one(batches, 0))


def test_closing_ends_the_workers_and_their_passes(streamed, workers):
    batches = TrainBatches(streamed, 4, seed=0, augment=False, workers=2)
    batches.close()
    epoch = batches.epoch(0)
    next(epoch)
    batches.close()
    batches.close()
    assert not workers()
    with pytest.raises(ValueError, match="have been closed"):
        next(epoch)
    assert_same(batches.epoch(1), one_by_one(batches, 1))


def test_workers_end_when_nothing_refers_to_them(streamed, workers):
    epoch = TrainBatches(streamed, 4, seed=0, augment=False, workers=2).epoch(0)
    batch = next(epoch)
    assert len(workers()) == 2
    del epoch
    assert not workers()
    assert_same([batch], [TrainBatches(streamed, 4, seed=0, augment=False).batch(0, 0)])


def test_a_corrupt_image_is_reported_in_its_turn_as_threads_report_it(folder, tmp_path):
    shutil.copytree(folder, tmp_path / "copy")
    dataset = load(str(tmp_path / "copy"), image_size=36, memory_limit=0)
    for path in (tmp_path / "copy" / "猫").iterdir():
        path.write_bytes(path.read_bytes()[:-200])
    outcomes = []
    for count in (0, 2):
        made = []
        with pytest.raises(UsageError, match=r"^Corrupt image .*猫.*jpg") as caught:
            made.extend(eval_batches(dataset, "train", 20, workers=count))
        outcomes.append((len(made), str(caught.value)))
    assert outcomes[0] == outcomes[1]
    assert outcomes[0][0] == 2


@pytest.mark.parametrize("busy", [False, True])
def test_a_killed_worker_is_reported_and_ends_the_others(streamed, workers, busy):
    batches = TrainBatches(streamed, 4, seed=0, augment=True, workers=2)
    list(batches.epoch(0))
    victim = workers()[1]
    if busy:
        victim.suspend()
        threading.Timer(0.3, victim.kill).start()
    else:
        victim.kill()
    with pytest.raises(
        ChildProcessError, match=rf"\(process {victim.pid}\) was killed by signal 9"
    ):
        list(batches.epoch(1))
    assert not workers()


def test_workers_leave_ctrl_c_to_their_parent(streamed, workers):
    batches = TrainBatches(streamed, 4, seed=0, augment=True, workers=1)
    next(batches.epoch(0))
    workers()[0].send_signal(signal.SIGINT)
    time.sleep(0.1)
    assert_same(batches.epoch(1), one_by_one(batches, 1))
    assert signal.SIGINT not in signal.pthread_sigmask(signal.SIG_BLOCK, ())


@pytest.mark.parametrize(
    ("fault", "kind", "message"),
    [
        (faulty.divide_by_zero, ZeroDivisionError, "(?s)In a data worker.*in divide_by_zero"),
        (faulty.raise_unpicklable, RuntimeError, "(?s)Unpicklable.*in raise_unpicklable"),
        (faulty.leave, ChildProcessError, "ended with status 3$"),
    ],
)
def test_a_fault_in_a_source_reaches_the_caller(workers, fault, kind, message):
    split = Split(faulty.Examples(fault), np.arange(4), (8, 8, 3), in_memory=False)
    with pytest.raises(kind, match=message):
        next(in_order(split, 2, workers=1))
    assert not workers()


def test_a_negative_number_of_workers(streamed):
    with pytest.raises(UsageError, match="--workers must be 0 or more, not -1"):
        TrainBatches(streamed, 4, seed=0, augment=False, workers=-1)
    with pytest.raises(UsageError, match="--workers must be 0 or more, not -2"):
        eval_batches(streamed, "val", 4, workers=-2)
