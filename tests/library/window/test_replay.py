import collections
import dataclasses
import itertools
import sys
import threading
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import svrg_optax as svrg

TWO_RUNS = [2, 1, 0, 0, 1, 2, 5, 4, 3, 3, 4, 5]


def test_each_run_comes_backwards_and_forwards_from_an_iterator_with_no_end():
    batches = svrg.replay(itertools.count(), 3)
    assert [next(batches), *itertools.islice(batches, 11)] == TWO_RUNS
    assert list(itertools.islice(batches, 2)) == [8, 7]
    assert list(svrg.replay([], 3)) == []
    assert list(svrg.replay([None, None], 1)) == 4 * [None]


class Rewinding:
    """A loader that is its own iterator, and starts again in each epoch."""

    def __iter__(self):
        self.rest = iter(range(6))
        return self

    def __next__(self):
        return next(self.rest)


@pytest.mark.parametrize("loader", [list(range(6)), range(7), Rewinding()])
def test_it_can_be_walked_in_each_epoch(loader):
    batches = svrg.replay(loader, 3, drop_remainder=True)
    assert [list(batches) for _ in range(3)] == 3 * [TWO_RUNS]


def test_each_walk_of_a_list_starts_at_its_beginning():
    batches = svrg.replay(list(range(6)), 3)
    assert next(iter(batches)) == 2
    assert list(batches) == TWO_RUNS


def test_it_has_a_len_if_the_loader_has_a_true_one():
    assert len(svrg.replay(range(6), 3)) == len(svrg.replay(range(8), 3, drop_remainder=True)) == 12
    for endless in (itertools.count(), range(sys.maxsize // 32), range(2**70)):
        batches = svrg.replay(endless, 3)
        assert not hasattr(batches, "__len__")
        assert list(itertools.islice(batches, 12)) == TWO_RUNS


def test_it_holds_one_run_at_a_time():
    given, held = [], []

    def loader():
        for _ in range(12):
            held.append(sum(batch() is not None for batch in given))
            yield np.zeros(2)

    given.extend(map(weakref.ref, svrg.replay(loader(), 4)))
    assert (len(given), max(held)) == (24, 0)


@pytest.mark.parametrize(
    ("length", "drop", "cause"),
    [(5, False, "has 2 of `window=3` .* `drop_remainder=True`"), (2, True, "nothing would be")],
)
def test_a_length_that_cannot_work_is_refused_as_soon_as_it_is_known(length, drop, cause):
    with pytest.raises(ValueError, match=cause):
        svrg.replay(range(length), 3, drop_remainder=drop)
    seen = []
    with pytest.raises(ValueError, match=cause):
        seen.extend(svrg.replay(iter(range(length)), 3, drop_remainder=drop))
    assert seen == TWO_RUNS[: length // 3 * 6]


@dataclasses.dataclass(frozen=True)
class Record:
    x: object


class Holder:
    def __init__(self, x):
        self.x = x


class Tensor(Holder):
    """Like PyTorch's, whose `deepcopy` would copy all the data that it is a view of."""

    __module__ = "torch"

    def clone(self):
        return Tensor(self.x.copy())

    def __deepcopy__(self, memo):
        raise AssertionError("The whole storage was copied")


BOXES = {
    "array": (lambda x: x, lambda batch: batch),
    "dict": (lambda x: {"x": [x]}, lambda batch: batch["x"][0]),
    "dataclass": (Record, lambda batch: batch.x),
    "object": (Holder, lambda batch: batch.x),
    "tensor in a dataclass": (lambda x: Record(Tensor(x)), lambda batch: batch.x.x),
}


@pytest.mark.parametrize("buffers", [1, 2])
@pytest.mark.parametrize(("box", "unbox"), BOXES.values(), ids=BOXES)
def test_the_loader_may_reuse_its_buffers_and_the_loop_may_edit_them(box, unbox, buffers):
    def loader():
        slots = [box(np.zeros(2)) for _ in range(buffers)]
        for number, batch in zip(range(6), itertools.cycle(slots)):
            unbox(batch)[:] = number
            yield batch

    seen = []
    for batch in svrg.replay(loader(), 3):
        seen.append(unbox(batch)[0])
        unbox(batch)[:] = -1
    assert seen == TWO_RUNS


def test_a_device_array_may_be_a_view_of_the_loader_s_buffer():
    def loader():
        memory = np.zeros(2**16 + 16, "f4")
        aligned = memory[-memory.ctypes.data % 64 // 4 :][: 2**16]  # JAX then makes no copy.
        for number in range(6):
            aligned[:] = number
            yield jax.device_put(aligned, may_alias=True)

    assert [batch[-1] for batch in svrg.replay(loader(), 3)] == TWO_RUNS


def test_the_loop_may_donate_a_batch_and_take_it_apart():
    split = NamedSharding(Mesh(np.array(jax.devices()[:2]), ("data",)), PartitionSpec("data"))
    step, seen = jax.jit(lambda x: x + 0, donate_argnums=0), []
    loader = ({"y": n, "x": jax.device_put(jnp.full(2, n), split)} for n in range(6))
    for batch in svrg.replay(loader, 3):
        assert (list(batch), batch["x"].sharding) == (["y", "x"], split)
        seen.append((step(batch["x"])[0], batch.pop("y")))
    assert seen == [(n, n) for n in TWO_RUNS]


def test_containers_keep_their_types():
    pair = collections.namedtuple("Pair", "key names")(jax.random.key(0), ["a", None])
    for batch in svrg.replay([collections.defaultdict(list, pair=pair)], 1):
        assert (batch["pair"].key, batch["pair"].names, batch["other"]) == (*pair, [])


def test_bad_arguments_are_refused():
    with pytest.raises(ValueError, match="`window` must be a positive"):
        svrg.replay([1], 0)
    with pytest.raises(TypeError, match="not iterable"):
        svrg.replay(3, 1)
    with pytest.raises(TypeError, match="cannot copy the lock"):
        next(svrg.replay([{"x": threading.Lock()}], 1))
