import itertools
import weakref

import jax.numpy as jnp
import numpy as np
import pytest

import svrg_optax as svrg


def test_each_run_comes_twice_from_an_iterator_with_no_end():
    batches = svrg.replay(itertools.count(), 3)
    assert list(itertools.islice(batches, 14)) == [0, 1, 2, 0, 1, 2, 3, 4, 5, 3, 4, 5, 6, 7]
    assert list(svrg.replay([], 3)) == []
    assert list(svrg.replay([None, None], 1)) == 4 * [None]


def test_it_holds_one_run_at_a_time():
    made, held = [], []

    def loader():
        for _ in range(12):
            held.append(sum(batch() is not None for batch in made))
            made.append(weakref.ref(batch := np.zeros(2)))
            yield batch

    assert sum(map(len, svrg.replay(loader(), 4))) == 2 * 12 * 2
    assert max(held) == 3


def test_a_short_last_run_is_refused_before_any_of_it_is_given():
    seen = []
    with pytest.raises(ValueError, match=r"has 2 of `window=3` .* `drop_remainder=True`"):
        seen.extend(svrg.replay(range(5), 3))
    assert seen == list(svrg.replay(range(5), 3, drop_remainder=True)) == [0, 1, 2, 0, 1, 2]


@pytest.mark.parametrize("reused", ["array", "dict"])
def test_a_loader_that_overwrites_its_batches_is_refused(reused):
    def loader():
        batch = {"x": np.zeros(2)}
        for value in range(4):
            if reused == "array":
                batch["x"][:] = value
            else:
                batch["x"] = jnp.full(2, value)
            yield batch

    with pytest.raises(ValueError, match="overwrote a batch"):
        next(svrg.replay(loader(), 2))
    assert len(list(svrg.replay(itertools.repeat({"x": np.full(2, np.nan)}, 4), 2))) == 8


def test_bad_arguments_are_refused_at_the_call():
    with pytest.raises(ValueError, match="`window` must be a positive"):
        svrg.replay([1], 0)
    with pytest.raises(TypeError, match="not iterable"):
        svrg.replay(3, 1)
