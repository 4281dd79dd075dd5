"""Loaders whose `len` and whose iterator disagree, and those with no end."""

import itertools

import numpy as np
import pytest

import svrg_optax as svrg
from svrg_optax._passes import ends
from tests.library import oracles
from tests.library.oracles import assert_close

PARAMS, BATCHES = oracles.problem(30 * (4,))
PASSES = {
    "full_grad": svrg.full_grad(oracles.loss),
    "pmap_full_grad": svrg.pmap_full_grad(oracles.loss),
    "cached_full_grad": lambda *args: svrg.cached_full_grad(oracles.loss)(*args)[0],
}


class Loader:
    """Like Keras's, it keeps its place from one epoch to the next."""

    def __init__(self, length, batches):
        self.length, self.batches = length, iter(batches)

    def __len__(self):
        return self.length

    def __iter__(self):
        return self.batches


@pytest.mark.parametrize("name", PASSES)
@pytest.mark.parametrize("length", [1, 3, 20])
def test_an_iterator_that_never_stops_is_read_for_its_len(name, length):
    loader = Loader(length, itertools.cycle(BATCHES[:length]))
    with pytest.warns(UserWarning, match=f"the first {length} were used.* `windowed_svrg`"):
        assert_close(PASSES[name](PARAMS, loader), oracles.gradient(PARAMS, *BATCHES[:length]))
    assert next(iter(loader)) is BATCHES[0]


@pytest.mark.parametrize("length", [0, 22, 29, 30, 40])
def test_a_len_that_is_a_little_wrong_drops_nothing(length):
    mean = PASSES["full_grad"](PARAMS, Loader(length, BATCHES))
    assert_close(mean, oracles.gradient(PARAMS, *BATCHES))


def test_a_len_that_is_far_too_small_is_named():
    with pytest.raises(ValueError, match="`len` of 18, but gave 30 batches"):
        PASSES["full_grad"](PARAMS, Loader(18, BATCHES))
    with pytest.raises(ValueError, match="more than `num_batches=29`"):
        PASSES["cached_full_grad"](PARAMS, Loader(29, BATCHES))


@pytest.mark.parametrize("name", PASSES)
@pytest.mark.parametrize("endless", [itertools.cycle, lambda batches: itertools.repeat(batches[0])])
def test_data_with_no_end_are_refused_at_once(name, endless):
    with pytest.raises(ValueError, match=r"has no end.* `windowed_svrg`"):
        PASSES[name](PARAMS, endless(BATCHES))


def test_the_diagnostics_and_the_solver_refuse_them_too():
    endless = itertools.cycle(BATCHES)
    for diagnostic in (svrg.variance_report, svrg.coefficient_statistics):
        with pytest.raises(ValueError, match="has no end"):
            diagnostic(oracles.loss)(PARAMS, PARAMS, endless)
    with pytest.raises(ValueError, match="has no end"):
        svrg.minimize(oracles.loss, PARAMS, lambda: endless)


def test_grain():
    grain = pytest.importorskip("grain")
    finite = grain.MapDataset.source(BATCHES[:3])
    sampler = lambda epochs: grain.samplers.IndexSampler(3, num_epochs=epochs)
    loader = lambda epochs: grain.DataLoader(data_source=BATCHES[:3], sampler=sampler(epochs))
    stream = finite.repeat().to_iter_dataset().map(lambda batch: batch)
    for endless in (finite.repeat(), stream, iter(stream), loader(None)):
        with pytest.raises(ValueError, match="has no end"):
            PASSES["full_grad"](PARAMS, endless)
    limited = grain.experimental.LimitIterDataset(stream, 3)
    for batches in (finite.repeat(2), finite.repeat()[:3], limited, iter(limited), loader(1)):
        assert_close(PASSES["full_grad"](PARAMS, batches), oracles.gradient(PARAMS, *BATCHES[:3]))


@pytest.mark.parametrize("size", [2, 4096])
def test_grain_s_batches_of_repeated_examples(size):
    grain = pytest.importorskip("grain")
    batches = grain.MapDataset.range(5).repeat()[3::64].batch(size)
    stream = batches.to_iter_dataset()
    for endless in (batches, stream, iter(stream), stream.batch(2)):
        with pytest.raises(ValueError, match="has no end"):
            ends.declared_length(endless)


def test_a_huge_data_set_is_believed():
    grain = pytest.importorskip("grain")
    examples = grain.MapDataset.range(6 * 10**9)
    assert ends.declared_length(examples.batch(1000)) == 6 * 10**6
    assert ends.declared_length(examples.to_iter_dataset().batch(1000)) is None


def test_a_long_stream_with_no_len_draws_a_warning(monkeypatch):
    monkeypatch.setattr("svrg_optax._passes.ends._SUSPICIOUS", 10)
    with pytest.warns(UserWarning, match="has given 10 batches, and may have no end"):
        mean = PASSES["full_grad"](PARAMS, iter(BATCHES))
    np.testing.assert_allclose(mean["b"], oracles.gradient(PARAMS, *BATCHES)["b"], atol=1e-5)
