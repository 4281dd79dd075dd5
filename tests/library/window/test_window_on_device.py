"""A window on the default device, of any kind. These need no other file of the tests."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import svrg_optax as svrg

WORDS, TOKENS, WIDTH, WINDOW = 512, 16_384, 32, 4


def skewed_tokens(rng, batches):
    """By Zipf's law, so that the commonest word has over 2,000 terms in each gradient."""
    frequencies = 1 / np.arange(1, WORDS + 1)
    return rng.choice(WORDS, (batches, TOKENS), p=frequencies / frequencies.sum())


@pytest.mark.extra
@pytest.mark.parametrize("dtype", [jnp.float32, jnp.int8])
def test_a_bfloat16_embedding_s_unordered_sums_spoil_no_window(dtype):
    rng = np.random.default_rng(0)
    meanings = jnp.asarray(rng.normal(size=(WORDS, WIDTH)), jnp.float32)
    tx = svrg.windowed_svrg(optax.adam(0.05), 0.5, WINDOW, dtype=dtype)

    def loss(table, tokens, key):
        # The gradient of this lookup is a scatter-add in bfloat16.
        embedded = table.astype(jnp.bfloat16)[tokens].astype(jnp.float32)
        targets = meanings[tokens] + jax.random.normal(key, embedded.shape)
        return jnp.mean((embedded - targets) ** 2)

    @jax.jit
    def step(table, state, tokens):
        key = jax.random.fold_in(jax.random.key(0), svrg.window_status(state).step)
        value, grads = jax.value_and_grad(loss)(table, tokens, key)
        updates, state = tx.update(grads, state, table)
        return optax.apply_updates(table, updates), state, value

    table, losses = jnp.zeros((WORDS, WIDTH)), []
    state = tx.init(table)
    for tokens in svrg.replay(skewed_tokens(rng, 8 * WINDOW), WINDOW):
        table, state, value = step(table, state, tokens)
        losses.append(float(value))
    assert state.rejected == 0
    assert optax.tree.get(state, "count") == 8 * WINDOW
    assert losses[-1] < 1.3 < 1.7 < losses[0]  # The targets' noise alone gives 1.


def test_the_error_from_inside_jit_names_its_cause():
    tx = svrg.windowed_svrg(optax.adamw(0.01), 0.5, WINDOW)
    grads = np.random.default_rng(0).normal(size=(8 * WINDOW, 64)).astype("f4")
    update = jax.jit(tx.update)

    def train(calls):
        state = tx.init(grads[0])
        for grad in calls:
            _, state = jax.block_until_ready(update(grad, state, grads[0]))
        return state

    # JAX wraps the error in one of these, by whether the step has run before.
    with pytest.raises((jax.errors.JaxRuntimeError, ValueError), match=r"svrg\.replay\(batches"):
        train(grads)
    assert train(svrg.replay(grads, WINDOW)).rejected == 0  # The device still works.
