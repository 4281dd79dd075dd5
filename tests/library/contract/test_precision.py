"""Half-precision and complex parameters."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import svrg_optax as svrg
from tests.library.oracles import assert_close, x64


@pytest.mark.parametrize("enable_x64", [False, True])
@pytest.mark.parametrize(
    ("dtype", "wide"),
    [(jnp.bfloat16, jnp.float32), (jnp.float16, jnp.float32), (jnp.complex64, jnp.complex64)],
)
def test_values_and_dtypes_under_scan_and_cond(method, dtype, wide, enable_x64):
    rng = np.random.default_rng(0)

    def draw(*shape, dtype=dtype):
        values = rng.normal(size=shape) + 1j * rng.normal(size=shape)
        return (values if wide == jnp.complex64 else values.real).astype(dtype)

    params, full, h = {"p": draw(16)}, {"p": draw(16, dtype=wide)}, draw(4, 16)
    g = (h.astype(wide) * 0.7 + draw(4, 16).astype(wide) * 0.1).astype(dtype)
    tx = method.tx()

    def body(state, item):
        index, g, h = item
        refresh = lambda s: svrg.take_snapshot(s, params, full)
        state = jax.lax.cond(index == 0, refresh, lambda s: s, state)
        updates, state = tx.update({"p": g}, state, snapshot_grad_fn=lambda _: {"p": h})
        return state, updates["p"]

    with x64(enable_x64), jax.numpy_dtype_promotion("strict"):
        state, updates = jax.lax.scan(body, tx.init(params), (jnp.arange(4), g, h))
    assert (updates.dtype, state.snapshot["p"].dtype) == (dtype, dtype)
    assert state.full_grad["p"].dtype == wide
    oracle = method.oracle()
    oracle.snapshot()
    pairs = zip(g.astype(wide), h.astype(wide), strict=True)
    expected = np.stack([oracle({"p": g}, {"p": h}, full)["p"] for g, h in pairs])
    assert_close(updates, expected, max(float(jnp.finfo(dtype).eps) / 2, 1e-6))


def test_small_full_gradient_survives_large_bfloat16_noise(method):
    tx, noise = method.tx(), jnp.bfloat16(1024)
    state = svrg.take_snapshot(tx.init(noise), noise, jnp.float32(0.125))
    assert tx.update(noise, state, snapshot_grads=noise, coefficient=1.0)[0] == 0.125


def test_complex_least_squares_reaches_the_closed_form(method):
    rng = np.random.default_rng(0)
    x, y = ((rng.normal(size=s) + 1j * rng.normal(size=s)).astype("c8") for s in [(32, 2), 32])
    batches = list(zip(np.split(x, 4), np.split(y, 4), strict=True))
    loss = lambda w, b: jnp.mean(jnp.abs(b[0] @ w - b[1]) ** 2)
    tx, full_grad, w = method.tx(), svrg.full_grad(loss), jnp.zeros(2, "c8")

    @jax.jit
    def step(w, state, batch):
        fn = lambda w: jax.grad(loss)(w, batch)
        updates, state = tx.update(fn(w), state, snapshot_grad_fn=fn, coefficient=1.0)
        return w - 0.05 * updates.conj(), state

    state = tx.init(w)
    for _ in range(30):
        state = svrg.take_snapshot(state, w, full_grad(w, batches))
        for batch in batches:
            w, state = step(w, state, batch)
    assert_close(w, np.linalg.lstsq(x, y)[0])
