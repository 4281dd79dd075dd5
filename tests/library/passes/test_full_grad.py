import contextlib
import gc
import re
import weakref

import chex
import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

import svrg_optax as svrg
from svrg_optax._passes import local, rounds
from svrg_optax._passes.loss import Inputs, Loss
from tests.library import oracles
from tests.library.oracles import assert_close
from tests.library.passes.forms import EXPLICIT, FORMS, MESH, every_exact_form, every_form

COMPILED = {name: form(oracles.loss) for name, form in FORMS.items()}


SPLITS = [
    np.random.default_rng(seed).integers(18, size=1 + seed % 5).tolist() for seed in range(12)
]


@pytest.mark.parametrize("name", FORMS)
def test_a_short_last_batch_weighs_less(name):
    params, batches = oracles.problem([16, 16, 3])
    assert_close(COMPILED[name](params, iter(batches)), oracles.gradient(params, *batches))


@pytest.mark.parametrize("name", FORMS)
@pytest.mark.parametrize("sizes", [[1, 9], [0, 3, 0, 17], *SPLITS], ids=str)
def test_any_split_gives_the_whole_data_gradient(name, sizes):
    params, batches = oracles.problem(sizes)
    assert_close(COMPILED[name](params, iter(batches)), oracles.gradient(params, *batches))


@every_form
def test_compiles_per_shape_and_not_per_call(form):
    chex.clear_trace_counter()
    f = form(chex.assert_max_traces(lambda p, batch, scale: scale * oracles.loss(p, batch), n=2))
    f(*oracles.problem((16, 16, 3)), 1.0)
    params, batches = oracles.problem((16, 3, 16, 16), seed=1)
    result = f(params, batches, 2.0)
    assert_close(result, jax.tree.map(lambda g: 2 * g, oracles.gradient(params, *batches)))


@every_form
@pytest.mark.parametrize("make_key", [jax.random.key, jax.random.PRNGKey])
def test_keys_are_folded_in_by_batch_on_any_device_count(form, make_key):
    drop = lambda b, key: {**b, "x": b["x"] * jax.random.bernoulli(key, 0.5, b["x"].shape)}
    loss = lambda p, batch, *, key: (oracles.loss(p, drop(batch, key)), batch)
    params, batches = oracles.problem((8, 8, 5))
    dropped = [drop(b, jax.random.fold_in(make_key(3), i)) for i, b in enumerate(batches)]
    actual = form(loss, has_aux=True)(params, batches, key=make_key(3))
    assert_close(actual, oracles.gradient(params, *dropped))


@every_exact_form
@pytest.mark.parametrize("scale", [1, 0], ids=["trained", "zero_head"])
def test_batch_norm_is_not_cut_into_pieces(form, scale):
    norm = lambda b: {**b, "x": b["x"] - b["x"].mean(0, keepdims=True)}
    params, batches = oracles.problem((8, 8, 5))
    params = jax.tree.map(lambda p: scale * p, params)
    actual = form(lambda p, batch: oracles.loss(p, norm(batch)))(params, batches)
    assert_close(actual, oracles.gradient(params, *map(norm, batches)))


@every_form
def test_a_batch_may_carry_a_key_for_each_example(form):
    loss = lambda p, keys: p * jax.vmap(jax.random.normal)(keys).mean()
    keys = jax.random.split(jax.random.key(0), 10)
    assert_close(form(loss)(1.0, [keys[:9], keys[9:]]), jax.vmap(jax.random.normal)(keys).mean())


@pytest.mark.extra
@every_form
def test_streams_and_tolerates_a_reused_buffer(form):
    class Marker(dict):
        pass

    jax.tree_util.register_pytree_node(
        Marker, lambda m: ([m["x"]], None), lambda _, leaves: Marker(x=leaves[0])
    )
    alive, buffer, most = weakref.WeakValueDictionary(), np.zeros((8, 64), "f4"), [0]

    def batches():
        for index in range(200):
            buffer[:] = index
            alive[index] = batch = Marker(x=buffer)
            most[0] = max(most[0], len(alive) + len(jax.live_arrays()))
            yield batch

    gc.collect()
    before = len(jax.live_arrays())
    assert_close(form(lambda p, b: p * b["x"].mean())(1.0, batches()), 99.5)
    assert most[0] - before < 30


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16, jnp.float32])
@pytest.mark.extra
def test_ten_thousand_batches_lose_no_precision(dtype):
    values = np.random.default_rng(0).uniform(100, 101, (10_000, 1, 2)).astype(dtype)
    values[..., 1] = 0.1
    result = svrg.full_grad(lambda p, x: jnp.sum(p * x[0]))(jnp.ones(2, dtype), values)
    assert result.dtype == jnp.float32
    np.testing.assert_allclose(result, values.astype(np.float64).mean((0, 1)), rtol=3e-6)


def local_pass(mesh):
    """The two programs of a data-parallel pass, with their arguments."""
    params, (batch,) = oracles.problem((16,))
    rows = NamedSharding(mesh, P("data"))
    kernel = local.mesh_kernel(Loss(oracles.loss, False, None), rows)
    stack = jax.tree.map(lambda p: np.zeros((8, *p.shape), "f4"), params)
    pieces = jax.tree.map(lambda x: x.reshape(8, 2, -1), batch)
    item = rounds.Round(pieces, np.zeros(8, "i4"), np.ones(8, bool))
    stack, item = jax.device_put((stack, item), rows)
    return (kernel, (stack, item, Inputs(params, (), None))), (local.sum_rows(mesh), (stack,))


@pytest.mark.parametrize("axis_type", [AxisType.Auto, AxisType.Explicit])
@pytest.mark.devices(8)
def test_only_the_last_program_communicates(axis_type):
    collective = re.compile(r" (all-reduce|all-gather|reduce-scatter|all-to-all|collective-\w+)\(")
    programs = local_pass(jax.make_mesh((8,), ("data",), (axis_type,)))
    per_batch, per_pass = (collective.findall(f.lower(*a).compile().as_text()) for f, a in programs)
    assert (per_batch, per_pass) == ([], ["all-reduce"])


@pytest.mark.parametrize("name", ["pmap", "pmap-separable", "auto-separable", "explicit-separable"])
def test_a_data_parallel_pass_runs_that_reduction_once(name, monkeypatch):
    reductions, original = [], local.sum_rows
    monkeypatch.setattr(local, "sum_rows", lambda mesh: reductions.append(1) or original(mesh))
    COMPILED[name](*oracles.problem(5 * (16,)))
    assert reductions == [1]


@every_form
@pytest.mark.parametrize(
    ("batches", "error", "message"),
    [
        (iter([]), ValueError, "generator is spent"),
        ([{"x": np.ones((0, 8))}], ValueError, "no examples"),
        ([{"x": np.ones((2, 8)), "y": np.ones((1, 4))}], ValueError, r"\(1, 4\) at \['y'\]"),
        ([{"x": np.ones((2, 8)), "rate": 0.1}], ValueError, r"`weight_fn`.* through `\*args`"),
        ({"x": np.ones((2, 8))}, TypeError, "single batch in a list"),
        (lambda: [], TypeError, "must be an iterable"),
    ],
)
def test_bad_batches(form, batches, error, message):
    with pytest.raises(error, match=message):
        form(oracles.loss)(oracles.problem()[0], batches)


def test_bad_arguments():
    with pytest.raises(ValueError, match="`axis_name`"):
        svrg.full_grad(oracles.loss, mesh=Mesh(MESH.devices, ("x",)))
    with pytest.raises(TypeError, match="`has_aux=True` if and only if"):
        svrg.full_grad(lambda p, b: (oracles.loss(p, b), 0))(*oracles.problem())
    with pytest.raises(TypeError, match="cannot be traced"):
        jax.jit(COMPILED["pmap"])(*oracles.problem())


@pytest.mark.parametrize("name", ["jit", "auto", "explicit", "explicit-separable"])
def test_inside_jit(name):
    params, batches = oracles.problem((8, 8, 3))
    with jax.set_mesh(EXPLICIT) if "explicit" in name else contextlib.nullcontext():
        assert_close(jax.jit(COMPILED[name])(params, batches), oracles.gradient(params, *batches))


@pytest.mark.parametrize("name", list(FORMS)[1:])
@pytest.mark.devices(8)
def test_a_loader_may_compute_on_a_device_of_its_own(name):
    params, batches = oracles.problem()
    placed = jax.device_put(batches, jax.devices()[5])
    loader = (jax.tree.map(lambda x: x * 1, batch) for batch in placed)
    assert_close(COMPILED[name](params, loader), oracles.gradient(params, *batches))


@pytest.mark.parametrize(
    ("name", "options", "seen"),
    [
        ("pmap", {}, {18}),
        ("auto", {}, {18}),
        ("pmap-separable", {}, {2, 1}),
        ("auto-separable", {}, {4, 1}),
        ("auto-separable", {"weight_fn": len}, {18}),
    ],
)
@pytest.mark.devices(8)
def test_a_batch_is_cut_only_on_a_promise(name, options, seen):
    lengths = set()
    f = FORMS[name](lambda p, x: lengths.add(len(x)) or p * x.mean(), **options)
    assert_close(f(1.0, [np.arange(18.0)]), 8.5)
    assert lengths == seen


@pytest.mark.devices(8)
def test_a_loss_may_state_explicit_shardings():
    mesh = jax.make_mesh((8,), ("data",), (AxisType.Explicit,))
    table = jax.device_put(np.arange(8.0, dtype="f4"), NamedSharding(mesh, P("data")))
    loss = lambda table, ids: jnp.mean(table.at[ids].get(out_sharding=P("data")) ** 2)
    result = svrg.full_grad(loss, mesh=mesh)(table, [np.arange(16) % 4])
    assert_close(result, np.array([0, 0.5, 1, 1.5, 0, 0, 0, 0]))
    assert result.sharding.is_equivalent_to(table.sharding, 1)


@every_form
def test_the_loader_keeps_the_mesh_that_is_set(form):
    params, batches = oracles.problem()
    loader = (jax.device_put(batch, P("batch")) for batch in batches)
    with jax.set_mesh(EXPLICIT):
        result = form(oracles.loss)(jax.device_put(params, P()), loader)
    assert_close(result, oracles.gradient(params, *batches))


@every_form
def test_integer_leaves_get_zeros(form):
    params, batches = oracles.problem()
    frozen = {"steps": np.int32(3), "mask": np.ones(3, bool), "key": jax.random.key(0)}
    result = form(lambda p, batch: p["steps"] * oracles.loss(p, batch))(params | frozen, batches)
    expected = {name: 3 * g for name, g in oracles.gradient(params, *batches).items()}
    assert_close(result, expected | {"steps": 0, "mask": np.zeros(3), "key": 0})
