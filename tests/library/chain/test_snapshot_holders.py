"""`take_snapshot` on a state that an `nnx.Optimizer` owns, or that is placed on several devices."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import jax_utils, nnx
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

import svrg_optax as svrg
from tests.library.oracles import assert_close

TX = optax.chain(svrg.alpha_svrg(1.0), optax.sgd(1.0))


class Trainer(nnx.Module):
    def __init__(self, model, optimizer):
        self.model, self.optimizer = model, optimizer


HOLDERS = {
    "alone": lambda model, optimizer: optimizer,
    "its state": lambda model, optimizer: optimizer.opt_state,
    "in a dict": lambda model, optimizer: {"model": model, "optimizers": [optimizer]},
    "in a module": Trainer,
}


def linear():
    model = nnx.Linear(3, 2, kernel_init=nnx.initializers.ones, rngs=nnx.Rngs(0))
    return model, nnx.Optimizer(model, TX, wrt=nnx.Param), nnx.state(model, nnx.Param)


@pytest.mark.parametrize("holder", HOLDERS.values(), ids=HOLDERS)
@pytest.mark.parametrize("wrap", [lambda f: f, nnx.jit], ids=["eager", "jit"])
def test_an_nnx_optimizer_is_updated_in_place(holder, wrap):
    model, optimizer, params = linear()
    full = lambda value: optax.tree.full_like(params, value)

    @wrap
    def snapshot(model, optimizer, full_grad):
        held = holder(model, optimizer)
        assert svrg.take_snapshot(held, nnx.state(model, nnx.Param), full_grad) is held

    snapshot(model, optimizer, full(2))
    optimizer.update(model, full(5), snapshot_grads=full(4))
    assert_close(model.kernel[...], np.full((3, 2), 1 - (5 - 4 + 2)))


def test_an_nnx_optimizer_counts_a_rejected_snapshot():
    _, optimizer, params = linear()
    with pytest.warns(RuntimeWarning, match="Snapshot rejected"):
        svrg.take_snapshot(optimizer, params, optax.tree.full_like(params, np.nan))
    assert svrg.snapshot_status(optimizer) == (False, 1)


def test_a_plain_state_of_nnx_parameters_is_left_as_it_was():
    *_, params = linear()
    state = TX.init(params)
    new = svrg.take_snapshot(state, optax.tree.full_like(params, 7), params)
    kernel = lambda state: svrg.snapshot_params(state)["kernel"][...]
    assert_close((kernel(state), kernel(new)), (np.ones((3, 2)), np.full((3, 2), 7)))


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "jit"])
@pytest.mark.parametrize("given", ["replicated", "numpy"])
@pytest.mark.parametrize("factory", [lambda: svrg.alpha_svrg(1.0), svrg.adaptive_svrg])
def test_pmapped_steps_go_on_after_a_snapshot(factory, given, wrap):
    """The first snapshot is of a state from `replicate`, and the second of one from `pmap`."""
    tx, count = factory(), jax.local_device_count()
    step = jax.pmap(lambda g, state: tx.update(g, state, snapshot_grads=g))
    stack = lambda value: np.full((count, 3), value, "f4")
    place = {"replicated": lambda x: jax_utils.replicate(x[0]), "numpy": lambda x: x}[given]
    state = jax_utils.replicate(tx.init(jnp.zeros(3)))
    for mean in (2, 3):
        state = wrap(svrg.take_snapshot)(state, place(stack(1)), place(stack(mean)))
        updates, state = step(stack(5), state)
        assert_close(updates, stack(mean))


def test_a_replicated_state_asks_for_a_replicated_gradient():
    params = jax_utils.replicate(jnp.zeros(3))
    with pytest.raises(ValueError, match=r"`full_grad` has shape \(3,\).* replicate or stack"):
        svrg.take_snapshot(jax.pmap(TX.init)(params), params, jnp.ones(3))


@pytest.mark.parametrize("spec", [P(), P(None, "data")], ids=["whole", "split otherwise"])
def test_a_step_with_fixed_shardings_takes_a_spread_state(spec):
    mesh, tx = Mesh(np.array(jax.devices()), ("data",)), svrg.alpha_svrg(1.0)
    ours, theirs = NamedSharding(mesh, P("data")), NamedSharding(mesh, spec)
    params = jax.device_put(np.arange(64, dtype="f4").reshape(8, 8), theirs)
    state = tx.init(params)
    shardings = jax.tree.map(lambda _: NamedSharding(mesh, P()), state)
    shardings = shardings._replace(snapshot=ours, full_grad=ours)
    state = svrg.take_snapshot(jax.device_put(state, shardings), params, 2 * params)
    step = lambda state: tx.update(jnp.ones((8, 8)), state, snapshot_grads=jnp.ones((8, 8)))[0]
    assert_close(jax.jit(step, in_shardings=(shardings,))(state), 2 * np.arange(64).reshape(8, 8))
