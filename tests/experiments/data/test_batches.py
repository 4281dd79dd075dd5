import threading
import time

import numpy as np
import pytest

from svrg_experiments.data import Strength, TrainBatches, eval_batches, load
from svrg_experiments.data.sources.arrays import ArrayExamples
from svrg_experiments.errors import UsageError
from tests.experiments.data.samples import DEVIATION, MEAN, noise, write_arrays

X = noise(26, 12, 12, 3)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    """Every example is its own class, so a label tells which example a row holds."""
    ids = np.arange(len(X))
    folder = tmp_path_factory.mktemp("batches")
    return write_arrays(folder, x_train=X, y_train=ids, x_val=X[:13], y_val=ids[:13])


@pytest.fixture
def decoded(monkeypatch):
    """The rows that have been decoded."""
    rows, image = [], ArrayExamples.image
    monkeypatch.setattr(ArrayExamples, "image", lambda s, row: (rows.append(row), image(s, row))[1])
    return rows


def joined(batches):
    batches = list(batches)
    return {name: np.concatenate([batch[name] for batch in batches]) for name in batches[0]}


def test_an_epoch_holds_distinct_examples_with_their_own_labels(path):
    batches = TrainBatches(load(path), 8, seed=0, augment=False)
    epoch = joined(batches.epoch(0))
    ids = epoch["label"].argmax(axis=1)
    assert (batches.steps_per_epoch, len(set(ids))) == (3, 24)
    assert epoch["image"].dtype == epoch["label"].dtype == np.float32
    np.testing.assert_array_equal(epoch["label"], np.eye(26)[ids])
    np.testing.assert_allclose(epoch["image"], (X[ids] / 255 - MEAN) / DEVIATION, atol=1e-6)


@pytest.mark.parametrize("augment", [False, True])
def test_seeds_and_epochs_give_different_batches(path, augment):
    dataset = load(path)
    images = {
        TrainBatches(dataset, 8, seed=seed, augment=augment).batch(epoch, 0)["image"].tobytes()
        for seed in range(3)
        for epoch in range(3)
    }
    assert len(images) == 9


@pytest.mark.parametrize("group", [None, 4])
def test_each_draw_has_the_epoch_s_examples_under_other_augmentation(path, group):
    def draws(**strength):
        strength = Strength(mix_group=group, **strength)
        source = TrainBatches(load(path), 8, seed=0, augment=True, strength=strength)
        return [joined(source.epoch(1, draw=draw)) for draw in (None, 0, 1)]

    own, *others = unmixed = draws(mixup=0, cutmix=0)
    assert all(np.array_equal(other["label"], own["label"]) for other in others)
    assert len({epoch["image"].tobytes() for epoch in unmixed}) == 3
    assert len({epoch["label"].tobytes() for epoch in draws()}) == 3


@pytest.mark.parametrize("size", [12, 40])
@pytest.mark.parametrize("augment", [False, True])
def test_a_batch_is_the_same_however_it_is_reached(path, augment, size):
    kept, streamed = (
        TrainBatches(load(path, image_size=size, memory_limit=limit), 4, seed=3, augment=augment)
        for limit in (2**20, 0)
    )
    expected = [kept.batch(2, index) for index in reversed(range(6))][::-1]
    for batches in (kept, streamed):
        batches.batch(2, 0)["image"][:] = 0
        np.testing.assert_equal(list(batches.epoch(2)), expected)
        np.testing.assert_equal(list(batches.epoch(2, 2, 5)), expected[2:5])
        np.testing.assert_equal(list(batches.epoch(2, 4, 99)), expected[4:])
        assert not list(batches.epoch(2, 6))


@pytest.mark.parametrize("size", [12, 40])
@pytest.mark.parametrize("augment", [False, True])
@pytest.mark.parametrize(("batch_size", "count"), [(8, 2), (6, 2), (9, 3), (4, 4)])
def test_the_processes_rows_make_up_the_whole_batch(path, size, augment, batch_size, count):
    dataset = load(path, image_size=size)
    whole = TrainBatches(dataset, batch_size, seed=1, augment=augment)
    shares = [
        TrainBatches(
            dataset, batch_size, seed=1, augment=augment, process_index=i, process_count=count
        )
        for i in range(count)
    ]
    for epoch in range(6):
        np.testing.assert_equal(joined(s.batch(epoch, 1) for s in shares), whole.batch(epoch, 1))


@pytest.mark.parametrize("augment", [False, True])
@pytest.mark.parametrize("process", [0, 1])
def test_a_large_batch_made_in_pieces_is_the_same(tmp_path, augment, process):
    path = write_arrays(tmp_path, x=noise(180, 4, 4), y=np.arange(180) % 3)
    kept, streamed = (load(path, image_size=33, memory_limit=limit) for limit in (2**20, 0))
    share = {"process_index": process, "process_count": 2}
    batches = TrainBatches(streamed, 70, seed=0, augment=augment, **share)
    np.testing.assert_equal(list(batches.epoch(0)), [batches.batch(0, 0), batches.batch(0, 1)])
    np.testing.assert_equal(
        *(list(eval_batches(d, "train", 70, **share)) for d in (kept, streamed))
    )


@pytest.mark.parametrize("augment", [False, True])
def test_a_process_decodes_only_its_rows(path, decoded, augment):
    dataset = load(path, memory_limit=0)
    TrainBatches(dataset, 16, seed=0, augment=augment, process_index=1, process_count=4).batch(0, 0)
    assert len(decoded) == 4


@pytest.mark.parametrize(("spare", "again"), [(2**20, 0), (0, 26)])
def test_full_size_images_are_kept_only_within_the_memory_limit(path, decoded, spare, again):
    dataset = load(path, image_size=40, memory_limit=39 * 40 * 40 * 3 + spare)
    batches = TrainBatches(dataset, 26, seed=0, augment=True)
    batches.batch(0, 0)
    decoded.clear()
    batches.batch(1, 0)
    assert dataset.in_memory
    assert len(decoded) == again


def test_prefetching_is_bounded_and_ends_with_its_iterator(path, decoded):
    before = set(threading.enumerate())
    epoch = TrainBatches(load(path, memory_limit=0), 1, seed=0, augment=False).epoch(0)
    next(epoch)
    time.sleep(0.1)
    threads = [t for t in set(threading.enumerate()) - before if "prefetch" in t.name]
    del epoch
    assert len(threads) == 1
    threads[0].join(timeout=10)
    assert not threads[0].is_alive()
    assert len(decoded) <= 3


@pytest.mark.parametrize("memory_limit", [0, 2**20])
@pytest.mark.parametrize(("batch_size", "count"), [(13, 1), (5, 1), (12, 3), (64, 2)])
def test_evaluation_counts_every_example_once(path, memory_limit, batch_size, count):
    dataset = load(path, memory_limit=memory_limit)
    shares = [
        list(eval_batches(dataset, "val", batch_size, process_index=i, process_count=count))
        for i in range(count)
    ]
    batches = [batch for step in zip(*shares, strict=True) for batch in step]
    assert {len(array) for batch in batches for array in batch.values()} == {batch_size // count}
    rows = joined(batches)
    assert [array.dtype for array in rows.values()] == [np.float32, np.int32, bool]
    assert rows["label"][rows["mask"]].tolist() == list(range(13))
    expected = (X[:13] / 255 - MEAN) / DEVIATION
    np.testing.assert_allclose(rows["image"][rows["mask"]], expected, atol=1e-6)


@pytest.mark.parametrize(
    ("batch_size", "options", "message"),
    [
        (27, {}, "The batch size 27 is larger than the 26 training images in: {path}"),
        (0, {}, "The batch size must be 1 or more, not 0"),
        (8, {"process_count": 3}, "The batch size 8 does not divide evenly among 3 processes"),
        (8, {"process_index": 1}, "There is no process 1 among 1"),
        (8, {"seed": -1}, "The seed must be 0 or more, not -1"),
    ],
)
def test_bad_settings(path, batch_size, options, message):
    with pytest.raises(UsageError) as caught:
        TrainBatches(load(path), batch_size, **{"seed": 0, "augment": False, **options})
    assert str(caught.value) == message.format(path=path)


@pytest.mark.parametrize("index", [-1, 3])
def test_a_batch_outside_the_epoch(path, index):
    with pytest.raises(IndexError, match=f"No batch {index} in an epoch of 3"):
        TrainBatches(load(path), 8, seed=0, augment=False).batch(0, index)
