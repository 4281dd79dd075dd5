import gc
import re
import weakref

import hypothesis
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import strategies as st
from jax.sharding import AxisType, Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

import svrg_optax as svrg
from svrg_optax import _batches, _kernels
from tests.library import oracles
from tests.library.oracles import assert_close

FOUR = jax.devices()[:4]
MESH = Mesh(np.array(FOUR), ("data",))
EXPLICIT = jax.make_mesh((4, 2), ("batch", "model"))
FORMS = {
    "jit": svrg.full_grad,
    "pmap": svrg.pmap_full_grad,
    "auto": lambda loss, **k: svrg.full_grad(loss, mesh=MESH, **k),
    "explicit": lambda loss, **k: svrg.full_grad(loss, mesh=EXPLICIT, axis_name="batch", **k),
}
COMPILED = {name: form(oracles.loss) for name, form in FORMS.items()}
every_form = pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)


@pytest.mark.parametrize("name", FORMS)
@hypothesis.settings(max_examples=12, derandomize=True, deadline=None, database=None)
@hypothesis.given(sizes=st.lists(st.integers(0, 17), min_size=1, max_size=5).filter(any))
@hypothesis.example(sizes=[16, 16, 3])
@hypothesis.example(sizes=[1, 9])
def test_any_split_gives_the_whole_data_gradient(name, sizes):
    params, batches = oracles.problem(sizes)
    assert_close(COMPILED[name](params, iter(batches)), oracles.gradient(params, *batches))


@every_form
def test_compiles_per_shape_and_not_per_call(form):
    traces = []
    f = form(lambda p, batch, scale: traces.append(1) or scale * oracles.loss(p, batch))
    f(*oracles.problem((16, 16, 3)), 1.0)
    first = len(traces)
    params, batches = oracles.problem((16, 3, 16, 16), seed=1)
    result = f(params, batches, 2.0)
    assert len(traces) == first <= 3  # Two shapes, and the test of whether batches can be cut.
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


@every_form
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
def test_ten_thousand_batches_lose_no_precision(dtype):
    values = np.random.default_rng(0).uniform(100, 101, (10_000, 1, 2)).astype(dtype)
    values[..., 1] = 0.1
    result = svrg.full_grad(lambda p, x: jnp.sum(p * x[0]))(jnp.ones(2, dtype), values)
    assert result.dtype == jnp.float32
    np.testing.assert_allclose(result, values.astype(np.float64).mean((0, 1)), rtol=3e-6)


def local_pass(mesh):
    """The two programs of a data-parallel pass, with their arguments."""
    params, (batch,) = oracles.problem((16,))
    kernel = _kernels.accumulate_locally(_batches.value_and_grad(oracles.loss, False), mesh, "data")
    stack = _kernels.stacked_zeros(params, mesh, "data")
    rows = jax.tree.map(lambda x: x.reshape(8, 2, -1), batch), np.ones(8, "f4"), np.zeros(8, "i4")
    rows = jax.device_put(rows, NamedSharding(mesh, P("data")))
    return (kernel, (stack, *rows, (params, (), None))), (_kernels.sum_rows(mesh), (stack,))


@pytest.mark.parametrize("axis_type", [AxisType.Auto, AxisType.Explicit])
def test_only_the_last_program_communicates(axis_type):
    collective = re.compile(r" (all-reduce|all-gather|reduce-scatter|all-to-all|collective-\w+)\(")
    programs = local_pass(jax.make_mesh((8,), ("data",), (axis_type,)))
    per_batch, per_pass = (collective.findall(f.lower(*a).compile().as_text()) for f, a in programs)
    assert (per_batch, per_pass) == ([], ["all-reduce"])


@pytest.mark.parametrize("name", ["pmap", "auto", "explicit"])
def test_a_data_parallel_pass_runs_that_reduction_once(name, monkeypatch):
    reductions, original = [], _kernels.sum_rows
    monkeypatch.setattr(_kernels, "sum_rows", lambda mesh: reductions.append(1) or original(mesh))
    COMPILED[name](*oracles.problem(5 * (16,)))
    assert reductions == [1]


@pytest.mark.parametrize("platform", ["tpu", "cuda"])
def test_data_parallel_kernels_lower_for_accelerators(platform):
    for program, args in local_pass(jax.make_mesh((8,), ("data",), (AxisType.Auto,))):
        exported = jax.export.export(program, platforms=[platform])(*args)
        assert (exported.platforms, exported.nr_devices) == ((platform,), 8)


@every_form
@pytest.mark.parametrize(
    ("batches", "error", "message"),
    [
        (iter([]), ValueError, "generator is spent"),
        ([{"x": np.ones((0, 8))}], ValueError, "no examples"),
        ([{"x": np.ones((2, 8)), "y": np.ones((1, 4))}], ValueError, r"\(1, 4\) at \['y'\]"),
        ([{"x": np.ones((2, 8)), "rate": 0.1}], ValueError, r"through `\*args`"),
        ({"x": np.ones((2, 8))}, TypeError, "single batch in a list"),
        (lambda: [], TypeError, "must be an iterable"),
    ],
)
def test_bad_batches(form, batches, error, message):
    with pytest.raises(error, match=message):
        form(oracles.loss)(oracles.problem()[0], batches)


def test_bad_arguments():
    with pytest.raises(ValueError, match="`axis_name`"):
        svrg.full_grad(oracles.loss, mesh=Mesh(np.array(FOUR), ("x",)))
    with pytest.raises(TypeError, match="`has_aux=True` if and only if"):
        svrg.full_grad(lambda p, b: (oracles.loss(p, b), 0))(*oracles.problem())
    with pytest.raises(TypeError, match="cannot be traced"):
        jax.jit(COMPILED["pmap"])(*oracles.problem())


@pytest.mark.parametrize("name", ["jit", "auto", "explicit"])
def test_inside_jit(name):
    params, batches = oracles.problem((8, 8, 3))
    with jax.set_mesh(EXPLICIT if name == "explicit" else None):
        assert_close(jax.jit(COMPILED[name])(params, batches), oracles.gradient(params, *batches))


@pytest.mark.parametrize("name", ["pmap", "auto", "explicit"])
def test_a_loader_may_compute_on_a_device_of_its_own(name):
    params, batches = oracles.problem()
    placed = jax.device_put(batches, jax.devices()[5])
    loader = (jax.tree.map(lambda x: x * 1, batch) for batch in placed)
    assert_close(COMPILED[name](params, loader), oracles.gradient(params, *batches))
