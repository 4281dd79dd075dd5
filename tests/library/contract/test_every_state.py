"""What `optax.adamw` accepts of a state, every transformation accepts too."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import svrg_optax as svrg
from tests.cases import extra, named
from tests.library import oracles, tables, windows
from tests.library.oracles import assert_close, assert_identical

PARAMS, BATCHES = oracles.problem()
SGD = optax.sgd(0.01, 0.5)
LINKS = {
    "alpha_svrg": svrg.alpha_svrg(0.6),
    "adaptive_svrg": svrg.adaptive_svrg(),
    "alpha_saga": svrg.alpha_saga(0.6, 3),
    "adaptive_saga-int4": svrg.adaptive_saga(3, dtype=jnp.int4),
    "mars": svrg.mars(),
    "exact_mars": svrg.exact_mars(),
}
EVERY = {name: optax.chain(link, SGD) for name, link in LINKS.items()}
EVERY["windowed_svrg-int8"] = optax.chain(windows.tx(SGD, dtype=jnp.int8))
every_transformation = pytest.mark.parametrize("tx", EVERY.values(), ids=EVERY)


def train(tx, state, wrap=jax.jit):
    @wrap
    def step(params, state, batch, index):
        fn = oracles.grad_fn(batch)
        keywords = {"snapshot_grad_fn": fn, "batch_index": index}
        updates, state = tx.update(fn(params), state, params, **keywords)
        return optax.apply_updates(params, updates), state

    params = PARAMS
    if hasattr(state[0], "snapshot"):
        state = svrg.take_snapshot(state, params, oracles.FULL_GRAD(params, BATCHES))
    for index in [0, 1, 2, 2, 1, 0, 0, 1, 2]:  # An order that suits a window too.
        params, state = step(params, state, BATCHES[index], index)
    return params, state


@every_transformation
def test_init_on_shapes_alone(tx):
    abstract = jax.tree.map(lambda p: jax.ShapeDtypeStruct(p.shape, p.dtype), PARAMS)
    assert_close(train(tx, tx.init(abstract)), train(tx, tx.init(PARAMS)), 0)


@every_transformation
def test_tree_map_params_reaches_the_momentum_and_not_the_rows(tx):
    _, state = train(tx, tx.init(PARAMS))
    doubled = optax.tree_map_params(tx, lambda leaf: 2 * leaf, state)
    trace = lambda state: optax.tree.get(state, "trace")
    assert_identical(trace(doubled), optax.tree.scale(2, trace(state)))
    assert_identical(getattr(doubled[0], "table", ()), getattr(state[0], "table", ()))


@every_transformation
@pytest.mark.parametrize("wrap", named({"jit": jax.jit, "eager": lambda f: f}, quick=["jit"]))
@pytest.mark.parametrize("platform", ["cpu", extra("tpu"), extra("cuda")], indirect=True)
def test_a_state_in_the_host_s_memory(platform, tx, wrap):
    mesh = Mesh(np.array(jax.devices()[:1]), ("data",))
    host = NamedSharding(mesh, PartitionSpec(), memory_kind="pinned_host")
    link, *others = tx.init(PARAMS)
    params, state = train(tx, (jax.device_put(link, host), *others), wrap)
    expected = train(tx, tx.init(PARAMS))
    assert_close((params, state), expected)
    if not isinstance(link, svrg.MARSState | svrg.ExactMARSState):
        assert_close(*(svrg.applied_coefficient(x) for x in (state, expected[1])))
    if jax.__version_info__ >= (0, 8):  # Before, a CPU's results are never in the host's memory.
        assert {x.sharding.memory_kind for x in jax.tree.leaves(state[0])} == {"pinned_host"}


def test_a_large_leaf_s_coefficient_comes_from_all_its_values():
    grads = np.zeros((3, 768, 256), "f4")
    grads[:, 1::3] = np.random.default_rng(0).normal(size=(3, 256, 256))
    tx = svrg.adaptive_saga(3)
    state, update = tx.init(grads[0]), jax.jit(tx.update)
    for index in tables.ORDER:
        updates, state = update(grads[index], state, batch_index=index)
    assert_close((svrg.applied_coefficient(state), updates), (1, grads.mean(axis=0)), 1e-4)
