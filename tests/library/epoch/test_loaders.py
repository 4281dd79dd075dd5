"""`train_epoch` on a loader, against NumPy and a loop by hand."""

import itertools
import weakref

import grain
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import NamedSharding
from jax.sharding import PartitionSpec as P

import svrg_optax as svrg
from tests.cases import extra
from tests.library import oracles
from tests.library.epoch.test_train_epoch import (
    SGD,
    TX,
    both_modes,
    by_hand,
    linen_problem,
    nnx_problem,
    numbers,
    two_epochs,
)
from tests.library.oracles import assert_close
from tests.library.passes.forms import EXPLICIT, MESH

PARAMS, BATCHES = oracles.problem((8, 8, 5))
EXPECTED = oracles.expected_run(oracles.Fixed(0.6), SGD, PARAMS, BATCHES)


class OneBuffer:
    """Has no `len`, and writes every batch over the last."""

    def __init__(self):
        self.walks, self._buffer = 0, jax.tree.map(np.copy, BATCHES[0])

    def __iter__(self):
        self.walks += 1
        for batch in BATCHES:
            for name, values in batch.items():
                self._buffer[name][: len(values)] = values
            yield {name: self._buffer[name][: len(values)] for name, values in batch.items()}


def from_grain():
    rows = [{"x": x, "y": y} for b in BATCHES for x, y in zip(b["x"], b["y"], strict=True)]
    return grain.MapDataset.source(rows).batch(8).to_iter_dataset()


@both_modes
@pytest.mark.parametrize(
    "make", [lambda: BATCHES, OneBuffer, from_grain], ids=["list", "own", "grain"]
)
def test_a_short_last_batch_follows_numpy(make, cached):
    assert_close(two_epochs(TX, PARAMS, make(), stacked=False, cached=cached)[0], EXPECTED)


@pytest.mark.parametrize(
    ("tx", "cached", "walks"), [(TX, False, 2), (TX, True, 1), (SGD, False, 1)]
)
def test_how_often_a_loader_is_walked(tx, cached, walks):
    two_epochs(tx, PARAMS, loader := OneBuffer(), stacked=False, cached=cached)
    assert loader.walks == 2 * walks


def test_a_generator_will_do_only_if_it_is_walked_once():
    make = lambda **options: svrg.train_epoch(oracles.loss, TX, stacked=False, **options)
    expected = oracles.expected_run(oracles.Fixed(0.6), SGD, PARAMS, BATCHES, epochs=1)
    start, generator = (PARAMS, TX.init(PARAMS)), (batch for batch in BATCHES)
    with pytest.raises(TypeError, match=r"read only once.*`cached=True`"):
        make()(*start, generator)
    assert_close(make(cached=True)(*start, generator)[0], expected)  # The refusal read none.
    assert_close(make()(*start, iter(BATCHES), snapshot_batches=iter(BATCHES))[0], expected)
    with pytest.raises(ValueError, match="A generator is spent after one pass"):
        make()(*start, (generator := iter(BATCHES)), snapshot_batches=generator)


@pytest.mark.parametrize("sized", [True, False])
def test_a_cache_stops_at_its_limit(sized):
    seen, entry = [], svrg.cache_bytes(PARAMS, 1)
    endless = (seen.append(i) or BATCHES[0] for i in itertools.count())
    f = svrg.train_epoch(oracles.loss, TX, stacked=False, cached=True, max_bytes=2 * entry)
    with pytest.raises(ValueError, match=r"3 batch gradients take .* over `max_bytes"):
        f(PARAMS, TX.init(PARAMS), BATCHES if sized else endless)
    assert len(seen) == (0 if sized else 3)


def test_it_holds_few_batches_and_keeps_the_device_ahead_of_no_more():
    held, most, finished, leads = weakref.WeakValueDictionary(), [], [], []

    def loss(w, batch):
        jax.debug.callback(lambda index: finished.append(int(index)), batch[0])
        return jax.lax.fori_loop(0, 8, lambda _, x: jnp.tanh(x @ w), w * batch.mean()).mean()

    def loader():
        for index in range(48):
            most.append(len(held))
            leads.append(index - 1 - max(finished, default=-1))
            held[index] = batch = jnp.full(4, index, "f4")
            yield batch

    w = np.eye(128, dtype="f4")
    svrg.train_epoch(loss, SGD, stacked=False)(w, SGD.init(w), loader())
    assert max(finished) == 47
    assert max(most) <= 3
    assert max(leads) <= 2


@both_modes
def test_it_donates_nothing_and_makes_no_implicit_transfer(cached):
    params, batches = jax.device_put((PARAMS, BATCHES))
    f, state = svrg.train_epoch(oracles.loss, TX, stacked=False, cached=cached), TX.init(params)
    with jax.transfer_guard("disallow"):
        first, second = (f(params, state, each)[0] for each in (batches, BATCHES))
    assert not any(x.is_deleted() for x in jax.tree.leaves((params, state, batches)))
    oracles.assert_identical(first, second)


@pytest.mark.skipif(jax.__version_info__ < (0, 8), reason="A CPU's results stay off the host")
def test_a_snapshot_in_the_host_s_memory_stays_there():
    state, here = TX.init(PARAMS), NamedSharding(MESH, P())
    places = jax.tree.map_with_path(
        lambda path, _: here.with_memory_kind("pinned_host") if "snapshot" in str(path) else here,
        state,
    )
    params, state = two_epochs(
        TX, jax.device_put(PARAMS, here), BATCHES, jax.device_put(state, places), stacked=False
    )
    assert_close(params, EXPECTED)
    assert state[0].snapshot["w"].sharding.memory_kind == "pinned_host"


def test_later_epochs_trace_nothing():
    calls = []
    f = svrg.train_epoch(lambda p, b: calls.append(1) or oracles.loss(p, b), TX, stacked=False)
    carry = PARAMS, TX.init(PARAMS)
    for _ in range(3):
        carry = f(*carry, BATCHES)[:2]
    assert len(calls) == 2  # One for each size of batch.


@pytest.mark.extra
@both_modes
@pytest.mark.parametrize("mesh", [MESH, EXPLICIT], ids=["auto", "explicit"])
@pytest.mark.parametrize("by_keyword", [True, False], ids=["mesh=", "placed"])
def test_a_spread_state_stays_so_and_the_parameters_whole(mesh, by_keyword, cached):
    rng, axis = np.random.default_rng(0), mesh.axis_names[0]
    draw = lambda *shape: rng.normal(size=shape).astype("f4")
    start = {"w": draw(32, 32) / 10, "b": draw(32)}
    batches = [{"x": draw(n, 32), "y": draw(n, 32)} for n in (8, 8, 3)]
    params = jax.device_put(start, NamedSharding(mesh, P()))
    state = jax.device_put(TX.init(start), svrg.state_shardings(TX.init(start), mesh, axis))
    options = {"mesh": mesh, "axis_name": axis} if by_keyword else {}
    with jax.set_mesh(mesh):
        after = two_epochs(TX, params, batches, state, stacked=False, cached=cached, **options)
    assert_close(after[0], oracles.expected_run(oracles.Fixed(0.6), SGD, start, batches))
    parts = lambda tree: [x.addressable_data(0).shape for x in jax.tree.leaves(tree)]
    assert parts(after) == parts((params, state))


@pytest.mark.devices(4)
def test_a_mesh_gives_each_device_a_part_of_a_batch_that_it_divides():
    parts = set()

    def loss(params, batch):
        shape = batch["x"].shape
        note = lambda sharding: parts.add(sharding.shard_shape(shape)[0])
        jax.debug.inspect_array_sharding(batch["x"], callback=note)
        return oracles.loss(params, batch)

    svrg.train_epoch(loss, TX, stacked=False, mesh=MESH)(PARAMS, TX.init(PARAMS), BATCHES)
    assert parts == {2, 5}


@both_modes
@pytest.mark.parametrize("problem", [extra(linen_problem), nnx_problem])
@pytest.mark.parametrize(
    "options",
    [extra({}), extra({"mesh": MESH}), {"mesh": EXPLICIT, "axis_name": "batch"}],
    ids=["one", "auto", "explicit"],
)
def test_a_cnn_with_dropout_batch_norm_and_metrics(problem, cached, options):
    rng = np.random.default_rng(0)
    batches = [
        (rng.normal(size=(n, 6, 6, 2)).astype("f4"), rng.integers(3, size=n)) for n in (8, 8, 5)
    ]
    (loss, params, model_state), keys = problem(batches[0][0]), jax.random.split(jax.random.key(1))
    expected = by_hand(loss, params, model_state, batches, keys)

    def with_metrics(*args, key):
        value, model_state = loss(*args, key=key)
        return value, (model_state, {"twice": 2 * value, "examples": len(args[1][1])})

    options = options | {"stacked": False, "stateful": True, "has_aux": True, "cached": cached}
    f, state, losses = svrg.train_epoch(with_metrics, TX, **options), TX.init(params), []
    for key in keys:
        params, state, model_state, (new, metrics) = f(params, state, batches, model_state, key=key)
        assert_close(metrics, {"twice": 2 * new, "examples": np.array([8, 8, 5])})
        losses.extend(np.asarray(new))
    assert_close(numbers((params, model_state, np.array(losses))), numbers(expected))


def test_metrics_for_each_example_cannot_be_stacked_with_a_short_batch():
    loss = lambda p, batch: (oracles.loss(p, batch), {"first": batch["y"][:, 0]})
    with pytest.raises(ValueError, match=r"shapes \[\(5,\), \(8,\)\] at \['first'\].*Reduce it"):
        svrg.train_epoch(loss, TX, stacked=False, has_aux=True)(PARAMS, TX.init(PARAMS), BATCHES)


def test_inside_jit_a_list_is_unrolled():
    assert_close(jax.jit(lambda b: two_epochs(TX, PARAMS, b, stacked=False)[0])(BATCHES), EXPECTED)


@pytest.mark.parametrize(
    ("batches", "message"),
    [
        ([], "held no examples"),
        (oracles.stacked(BATCHES[:2]), "`stacked=True`"),
        (itertools.cycle(BATCHES), "has no end"),
    ],
)
@pytest.mark.parametrize("tx", [TX, SGD], ids=["svrg", "baseline"])
def test_what_is_no_loader_is_refused(tx, batches, message):
    with pytest.raises((TypeError, ValueError), match=message):
        two_epochs(tx, PARAMS, batches, stacked=False)
