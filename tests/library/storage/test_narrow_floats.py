"""Floats of 16 bits and fewer, as formats, as parameters and under a loss scale."""

import pickle
from pathlib import Path

import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import svrg_optax as svrg
from tests.library import windows
from tests.library.oracles import assert_close, assert_identical

GRADS = 1 + np.random.default_rng(0).normal(size=(3, 16, 8)).astype("f4")
linear = lambda params, batch: jnp.sum(batch * params)


def at_the_snapshot(store, grads, dtype):
    """The updates for each batch, with the parameters standing still and a coefficient of 1."""
    params = np.zeros_like(grads[0])
    if store == "cache":
        mean, cache = svrg.cached_full_grad(linear, dtype=dtype)(params, list(grads))
        tx, calls = svrg.alpha_svrg(1.0), [{"snapshot_grads": entry} for entry in cache]
        state = svrg.take_snapshot(tx.init(params), params, mean)
    else:
        tx = windows.tx(optax.identity(), 1.0, dtype=dtype)
        tx = svrg.alpha_saga(1.0, 3, dtype=dtype) if store == "table" else tx
        order = windows.calls(range(3))
        state, calls = tx.init(params), [{"batch_index": index} for index in order]
        grads = grads[order]
    update, updates = jax.jit(tx.update), []
    for grad, keywords in zip(grads, calls, strict=True):
        result, state = update(grad, state, **keywords)
        updates.append(result)
    return np.stack(updates[-3:])


@pytest.mark.parametrize("store", ["cache", "table", "window"])
@pytest.mark.parametrize("dtype", [jnp.float8_e4m3fn, jnp.float8_e5m2])
@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_float8_holds_gradients_of_any_size_without_bias(store, dtype, scale):
    updates = at_the_snapshot(store, GRADS * np.float32(scale), dtype) / scale
    assert_close(updates.mean(axis=0), GRADS.mean(axis=0))
    error = np.linalg.norm(updates - GRADS.mean(axis=0)) / np.linalg.norm(GRADS)
    assert 0 < error < float(jnp.finfo(dtype).eps) / 2


@pytest.mark.parametrize(("scale", "cause"), [(2.0**16, "overflow"), (1e-8, "underflow")])
def test_a_float16_cache_refuses_what_it_cannot_hold(scale, cause):
    with pytest.raises(ValueError, match=f"{cause} `dtype=float16`. Use `jnp.bfloat16`"):
        at_the_snapshot("cache", GRADS * np.float32(scale), jnp.float16)


@pytest.mark.parametrize("store", ["cache", "table", "window"])
def test_values_that_float16_flushes_are_not_biased(store):
    scales = np.float32([[1e-9] + 7 * [1]])[None]
    updates = at_the_snapshot(store, GRADS * scales, jnp.float16) / scales
    assert_close(updates.mean(axis=0), GRADS.mean(axis=0), 2e-3)


def test_under_jit_a_float16_cache_that_overflows_is_a_rejected_snapshot():
    fill = jax.jit(lambda p: svrg.cached_full_grad(linear, dtype=jnp.float16)(p, [1e6 * GRADS[0]]))
    with pytest.warns(RuntimeWarning, match="Snapshot rejected"):
        svrg.take_snapshot(svrg.alpha_svrg(1.0).init(GRADS[0]), GRADS[0], fill(GRADS[0])[0])


def test_a_format_with_no_sign_is_refused():
    with pytest.raises(TypeError, match="signed floating type"):
        svrg.alpha_saga(1.0, 3, dtype=jnp.float8_e8m0fnu)


@pytest.mark.parametrize("dtype", ["float16", "float8_e4m3fn"])
def test_a_stored_table_with_no_scales_opens_and_continues(dtype):
    """Its rows are 1, 2 and 6. The target for float8 is made as CHANGELOG.md says."""
    path = Path(__file__).parents[1] / "data" / "narrow_saga-v1.pickle"
    stored, tx = pickle.loads(path.read_bytes())[dtype], svrg.alpha_saga(1.0, 3, dtype=dtype)
    target = tx.init(np.zeros(2, "f4"))
    if dtype != "float16":
        target = target._replace(table=tuple(rows and rows.codes for rows in target.table))
    restored = flax.serialization.from_bytes(target, flax.serialization.to_bytes(stored))
    assert_identical(restored, stored)
    updates, state = tx.update(np.float32([4, 4]), restored, batch_index=1)
    assert_close((updates, state.mean), (np.full(2, 5), np.full(2, 11 / 3)))


@pytest.mark.parametrize(
    ("tx", "expected"),
    [
        (svrg.alpha_svrg(1.0), 5),
        (svrg.adaptive_svrg(), 5),
        (svrg.alpha_saga(1.0, 2), 4),
        (svrg.windowed_svrg(optax.identity(), 1.0, 2, dtype=None), 4),
        (svrg.mars(1.0, 0.5, clip=None, min_ndim=0), 10),
        (svrg.exact_mars(1.0, 0.5, clip=None, min_ndim=0), 10),
    ],
    ids=["alpha_svrg", "adaptive_svrg", "alpha_saga", "windowed_svrg", "mars", "exact_mars"],
)
def test_a_float8_parameter(tx, expected):
    """The gradients are 2, 6, 2 and 6. At a snapshot they are 2, and their mean is 1."""
    tree = lambda x: {"narrow": jnp.full(2, x, jnp.float8_e4m3fn), "wide": jnp.full(2, x, "f4")}
    state = tx.init(tree(0))
    update = jax.jit(lambda g, s, i: tx.update(g, s, tree(0), **keywords(i)))
    keywords = lambda index: {"batch_index": index, "snapshot_grad_fn": lambda _: tree(2)}
    is_window = isinstance(state, svrg.WindowedSVRGState)  # It records backwards.
    for index, value in enumerate([6, 2, 2, 6] if is_window else [2, 6, 2, 6]):
        if hasattr(state, "snapshot"):
            state = svrg.take_snapshot(state, tree(0), tree(1))
        updates, state = update(tree(value), state, index % 2)
    assert_identical(updates, tree(expected))


def test_a_pass_over_float8_parameters():
    loss = lambda params, batch: jnp.sum(batch * params.astype("f4"))
    params, batches = jnp.zeros(2, jnp.float8_e4m3fn), [np.float32([1, 3]), np.float32([2, 4])]
    mean, cache = svrg.cached_full_grad(loss)(params, iter(batches), num_batches=2)
    assert_close((mean, cache), (np.float32([1.5, 3.5]), batches), 0)
    assert_close(svrg.full_grad(loss)(params, iter(batches)), mean, 0)
