"""What a pass moves between the host and the devices, and how far ahead it reads."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

import svrg_optax as svrg
from tests.library import oracles
from tests.library.oracles import assert_close
from tests.library.passes.forms import EXPLICIT, FORMS, MESH

PARAMS, BATCHES = oracles.problem((16, 16, 12))
EXPECTED = oracles.gradient(PARAMS, *BATCHES)
KEYED = lambda p, batch, scale, key=None: scale * oracles.loss(p, batch)
OTHER = Mesh(np.array(jax.devices()[:5:-1]), ("rows",))
PLACES = {
    "host": lambda batches: batches,
    "device": jax.device_put,
    "sharded": lambda batches: jax.device_put(batches, NamedSharding(MESH, P("data"))),
    "replicated": lambda batches: jax.device_put(batches, NamedSharding(MESH, P())),
    "explicit": lambda batches: jax.device_put(batches, NamedSharding(EXPLICIT, P("batch"))),
    "other_mesh": lambda batches: jax.device_put(batches, NamedSharding(OTHER, P("rows"))),
}


@pytest.fixture
def fetched(monkeypatch):
    """The shapes of the arrays that reach the host, which no transfer guard reports on CPU."""
    shapes, kind = [], type(jnp.zeros(()))
    value = kind._value.fget
    monkeypatch.setattr(kind, "_value", property(lambda x: shapes.append(x.shape) or value(x)))

    def spied(convert):
        def spy(x, *args, **keywords):
            shapes.extend([x.shape] if isinstance(x, kind) else [])
            return convert(x, *args, **keywords)

        return spy

    for name in ("array", "asarray"):
        monkeypatch.setattr(np, name, spied(getattr(np, name)))
    return shapes


@pytest.mark.parametrize("name", FORMS)
def test_no_implicit_transfer_and_no_batch_through_the_host(name, fetched):
    f, key = FORMS[name](KEYED), None if "separable" in name else jax.random.key(0)
    for where, place in PLACES.items():
        if (name, where) == ("jit", "explicit"):
            continue  # Like a step, that needs the mesh to be set.
        batches = place(BATCHES)
        with jax.transfer_guard("disallow"):
            fetched.clear()
            result = f(PARAMS, batches, 1.0, key=key)
        assert set(fetched) <= {(), (4,), (8,), (8, 4)}  # Weights, and pmap's result.
        assert_close(result, EXPECTED)


@pytest.mark.extra
@pytest.mark.parametrize("place", ["host", "device", "sharded"])
@pytest.mark.parametrize("weight_fn", [None, lambda batch: jnp.sum(batch["y"][:, 0] < 99)])
def test_the_other_passes_make_no_implicit_transfer(place, weight_fn):
    batches, key, options = PLACES[place](BATCHES), jax.random.key(0), {"weight_fn": weight_fn}
    params = PLACES["replicated" if place == "sharded" else place](PARAMS)
    state = svrg.alpha_svrg(1.0).init(params)
    state = PLACES["replicated" if place == "sharded" else "device"](state)
    with jax.transfer_guard("disallow"):
        full, _ = svrg.cached_full_grad(KEYED, host=True, **options)(params, batches, 1.0, key=key)
        state = svrg.take_snapshot(state, state.snapshot, full)
        report = svrg.variance_report(KEYED, **options)(params, params, batches, 1.0, key=key)
        best = svrg.coefficient_statistics(KEYED, **options)(params, params, batches, 1.0, key=key)
    assert_close((state.full_grad, report.corrected.total), (EXPECTED, 0))
    assert_close(best.coefficient, jax.tree.map(np.ones_like, PARAMS))


def diagnostic(function):
    return lambda loss: lambda params, batches: function(loss)(params, params, batches)


AHEAD = {
    "jit": (FORMS["jit"], 1),
    "auto": (FORMS["auto"], 1),
    "auto-separable": (FORMS["auto-separable"], 1),
    "pmap": (FORMS["pmap"], 8),
    "cached": (lambda loss: lambda *args: svrg.cached_full_grad(loss)(*args, num_batches=48), 1),
    "statistics": (diagnostic(svrg.coefficient_statistics), 1),
    "report": (diagnostic(svrg.variance_report), 1),
}


@pytest.mark.extra
@pytest.mark.parametrize("name", AHEAD)
def test_the_loader_stays_within_two_batches_of_each_device(name):
    form, width = AHEAD[name]
    finished, leads = [], []

    def loss(w, batch):
        jax.debug.callback(lambda index: finished.append(int(index)), batch[0])
        return jax.lax.fori_loop(0, 8, lambda _, x: jnp.tanh(x @ w), w * batch.mean()).mean()

    def loader():
        for index in range(48):
            leads.append(index - 1 - max(finished, default=-1))
            yield np.full(4, index, "f4")

    form(loss)(np.eye(128, dtype="f4"), loader())
    assert max(finished) == 47
    assert max(leads) < 2 * width + 1
