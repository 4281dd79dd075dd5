import logging

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import svrg_optax as svrg
from tests.library import oracles, tables
from tests.library.oracles import assert_close

PARAMS, BATCHES = oracles.problem((8, 8, 3))
SGD = optax.sgd(0.05, 0.9)


@pytest.mark.parametrize("host", [False, True])
def test_trajectory_equals_the_recomputed_one(method, host):
    tx, fill = optax.chain(method.tx(), SGD), svrg.cached_full_grad(oracles.loss, host=host)

    @jax.jit
    def step(params, state, batch, cached):
        updates, state = tx.update(oracles.grad_fn(batch)(params), state, snapshot_grads=cached)
        return optax.apply_updates(params, updates), state

    params, state = PARAMS, tx.init(PARAMS)
    for _ in range(2):
        full, cache = fill(params, BATCHES)
        state = svrg.take_snapshot(state, params, full)
        for batch, cached in zip(BATCHES, cache, strict=True):
            params, state = step(params, state, batch, cached)
    assert_close(params, oracles.run(tx, PARAMS, BATCHES)[0], 1e-6)
    assert all(isinstance(x, np.ndarray if host else jax.Array) for x in jax.tree.leaves(cache))


@pytest.mark.parametrize("host", [False, True])
def test_bfloat16_rounds_the_cache_but_not_the_full_gradient(host):
    full, cache = svrg.cached_full_grad(oracles.loss, dtype=jnp.bfloat16, host=host)(
        PARAMS, BATCHES
    )
    assert_close(full, oracles.gradient(PARAMS, *BATCHES))
    assert_close(cache, [oracles.gradient(PARAMS, batch) for batch in BATCHES], 2**-8)
    size = sum(leaf.nbytes for leaf in jax.tree.leaves(cache))
    assert size == 3 * 36 * 2 == svrg.cache_bytes(PARAMS, 3, dtype=jnp.bfloat16)


@pytest.mark.parametrize("host", [False, True])
@pytest.mark.parametrize(("dtype", "levels"), [(jnp.int8, 127), (jnp.int4, 7)])
def test_a_quantised_cache_has_the_mean_of_what_it_stores(dtype, levels, host):
    shapes = [(), (1,), (5,), (3, 7), (3, 6), (2, 3, 5), (0, 2)]
    rng, params = np.random.default_rng(0), [np.zeros(shape, "f4") for shape in shapes]
    grads = [[rng.standard_normal(shape, "f4") for shape in shapes] for _ in range(3)]
    grads[0][3][:, 0] = 0
    loss = lambda p, batch: optax.tree.vdot(p, batch[0])
    fill = svrg.cached_full_grad(loss, weight_fn=lambda batch: batch[1], dtype=dtype, host=host)
    full, cache = fill(params, list(zip(grads, (1, 2, 5), strict=True)))
    stored = [[tables.rounded(g, levels) if g.size else g for g in row] for row in grads]
    mean = jax.tree.map(lambda a, b, c: (a + 2 * b + 5 * c) / 8, *stored)
    assert_close(full, mean)
    assert sum(x.nbytes for x in jax.tree.leaves(cache)) == svrg.cache_bytes(params, 3, dtype=dtype)

    tx = svrg.alpha_svrg(1.0)
    state = svrg.take_snapshot(tx.init(params), params, full)
    for entry, row in zip(cache, stored, strict=True):
        updates, _ = jax.jit(tx.update)(params, state, snapshot_grads=entry)
        assert_close(updates, optax.tree.sub(mean, row))


def test_complex_gradients_are_never_cast_to_a_real_dtype():
    fill = svrg.cached_full_grad(lambda p, b: jnp.mean(jnp.abs(p - b) ** 2), dtype=jnp.bfloat16)
    assert_close(fill(jnp.array(1 + 2j), [jnp.zeros(2, "c8")])[1], [2 - 4j])


def test_keys_match_full_grad_s():
    loss = lambda p, batch, key: p * jax.random.normal(key)
    _, cache = svrg.cached_full_grad(loss)(1.0, BATCHES, key=jax.random.key(1))
    expected = [jax.random.normal(jax.random.fold_in(jax.random.key(1), i)) for i in range(3)]
    assert_close(cache, expected)


@pytest.mark.parametrize("axis_type", [AxisType.Auto, AxisType.Explicit])
@pytest.mark.devices(8)
def test_cache_is_sharded_like_the_parameters(axis_type):
    mesh = jax.make_mesh((2, 4), ("data", "model"), (axis_type, axis_type))
    specs = {"w": NamedSharding(mesh, P(None, "model")), "b": NamedSharding(mesh, P("model"))}
    batches = jax.device_put(BATCHES[:2], NamedSharding(mesh, P("data")))
    with jax.set_mesh(mesh):
        full, cache = svrg.cached_full_grad(oracles.loss)(jax.device_put(PARAMS, specs), batches)
    assert_close(full, oracles.gradient(PARAMS, *BATCHES[:2]))
    assert all(tree["w"].sharding.is_equivalent_to(specs["w"], 2) for tree in [full, *cache])


@pytest.mark.parametrize("axis_type", [AxisType.Auto, AxisType.Explicit], ids=["auto", "explicit"])
@pytest.mark.parametrize(("dtype", "levels"), [(None, None), (jnp.int4, 7)], ids=["f32", "int4"])
@pytest.mark.devices(8)
def test_a_cache_that_fits_only_when_spread_is_accepted(axis_type, dtype, levels):
    rng, mesh = np.random.default_rng(0), jax.make_mesh((8,), ("data",), (axis_type,))
    draw = lambda *shape: rng.normal(size=shape).astype("f4")
    params = {"w": draw(64, 48) / 10, "b": draw(48)}
    batches = [{"x": draw(n, 64), "y": draw(n, 48)} for n in (16, 16, 3)]
    limit = svrg.cache_bytes(params, 3, dtype=dtype) // 4
    with pytest.raises(ValueError, match="spread it over a `mesh`"):
        svrg.cached_full_grad(oracles.loss, dtype=dtype, max_bytes=limit)(params, batches)
    fill = svrg.cached_full_grad(oracles.loss, dtype=dtype, max_bytes=limit, mesh=mesh)
    with jax.transfer_guard("disallow"):
        full, cache = fill(params, batches)
    rounded = lambda g: tables.rounded(g, levels)
    stored = [jax.tree.map(rounded, oracles.gradient(params, batch)) for batch in batches]
    assert_close(full, jax.tree.map(lambda *g: np.average(g, 0, (16, 16, 3)), *stored))
    held = sum(x.addressable_data(0).nbytes for x in jax.tree.leaves(cache))
    svrg.cached_full_grad(oracles.loss, dtype=dtype, max_bytes=held, mesh=mesh)(params, batches)
    with pytest.raises(ValueError, match=f"take {held:,} bytes"):
        svrg.cached_full_grad(oracles.loss, dtype=dtype, max_bytes=held - 1, mesh=mesh)(
            params, batches
        )


@pytest.mark.devices(8)
def test_a_cache_follows_sharded_parameters_within_the_limit_of_a_device():
    mesh = jax.make_mesh((4,), ("model",), (AxisType.Auto,))
    specs = {"w": P(None, "model"), "b": P("model")}
    params = jax.device_put(PARAMS, {k: NamedSharding(mesh, spec) for k, spec in specs.items()})
    full, _ = svrg.cached_full_grad(oracles.loss, max_bytes=432 // 4)(params, BATCHES)
    assert_close(full, oracles.gradient(PARAMS, *BATCHES))


def test_size_is_reported_and_refused_before_any_batch_is_read(caplog):
    def batches():
        assert "432 bytes" in caplog.text
        yield from BATCHES

    with pytest.raises(ValueError, match=r"432 bytes .* over `max_bytes=431`"):
        svrg.cached_full_grad(oracles.loss, max_bytes=431)(PARAMS, batches(), num_batches=3)
    with caplog.at_level(logging.INFO, "svrg_optax"):
        svrg.cached_full_grad(oracles.loss, max_bytes=432)(PARAMS, batches(), num_batches=3)


def test_misuse():
    fill = svrg.cached_full_grad(oracles.loss)
    with pytest.raises(TypeError, match="Pass `num_batches`"):
        fill(PARAMS, iter(BATCHES))
    with pytest.raises(ValueError, match="more than `num_batches=2`"):
        fill(PARAMS, iter(BATCHES), num_batches=2)
    with pytest.raises(ValueError, match="generator is spent"):
        fill(PARAMS, iter([]), num_batches=2)
    with pytest.raises(ValueError, match="Batch 1 has no examples"):
        fill(*oracles.problem((8, 0, 8)))
    with pytest.raises(TypeError, match="`dtype` must be a signed floating type"):
        svrg.cached_full_grad(oracles.loss, dtype=jnp.int16)
