"""Agreement with numbers from the paper's official code. See data/README.md."""

from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import svrg_optax as svrg

pytestmark = pytest.mark.usefixtures("x64")

RUN = dict(np.load(Path(__file__).parents[1] / "data" / "reference-run.npz"))
PARAMS = [RUN[name] for name in ("w0", "b0", "w1", "b1", "w2", "b2")]
BATCHES = list(zip(RUN["x"], RUN["y"], strict=True))
DECAY = float(RUN["weight_decay"])
BASES = {
    "adamw": optax.adamw(float(RUN["lr_adamw"]), weight_decay=DECAY),
    "sgd": optax.chain(optax.add_decayed_weights(DECAY), optax.sgd(float(RUN["lr_sgd"]), 0.9)),
}


def loss(params, batch):
    h, labels = batch
    for layer in range(3):
        h = (jnp.tanh(h) if layer else h) @ params[2 * layer] + params[2 * layer + 1][None]
    return optax.softmax_cross_entropy_with_integer_labels(h, labels).mean()


grad = jax.jit(jax.grad(loss))
full_grad = svrg.full_grad(loss)


def trajectory(tx, keywords):
    params, state, flat = PARAMS, tx.init(PARAMS), []
    for _ in range(4):
        state = svrg.take_snapshot(state, params, full_grad(params, BATCHES))
        for index, batch in enumerate(BATCHES):
            extra = keywords(params, svrg.snapshot_params(state), batch, index)
            updates, state = tx.update(grad(params, batch), state, params, **extra)
            params = optax.apply_updates(params, updates)
            flat.append(np.concatenate([np.ravel(p) for p in params]))
    return np.stack(flat)


@pytest.mark.parametrize("base", BASES)
@pytest.mark.parametrize(
    "keywords",
    [
        lambda p, snapshot, batch, i: {"snapshot_grad_fn": lambda q: grad(q, batch)},
        lambda p, snapshot, batch, i: {"snapshot_grads": grad(snapshot, batch)},
    ],
    ids=["function", "tree"],
)
def test_every_step(base, keywords):
    tx = optax.chain(svrg.alpha_svrg(lambda step: jnp.asarray(RUN["alpha"])[step]), BASES[base])
    np.testing.assert_allclose(trajectory(tx, keywords), RUN[f"params_{base}"], rtol=0, atol=1e-9)


@pytest.mark.parametrize("base", BASES)
def test_every_step_with_a_window_of_one_epoch(base):
    alpha = lambda step: jnp.asarray(RUN["alpha"])[step]
    tx = svrg.windowed_svrg(BASES[base], alpha, len(BATCHES), dtype=jnp.float64)
    params, state, flat, update = PARAMS, tx.init(PARAMS), {}, jax.jit(tx.update)
    for batch in svrg.replay(4 * BATCHES, len(BATCHES)):
        step = int(svrg.window_status(state).step)
        updates, state = update(grad(params, batch), state, params)
        params = optax.apply_updates(params, updates)
        flat[step] = np.concatenate([np.ravel(p) for p in params])
    steps = [flat[step] for step in sorted(flat)]
    np.testing.assert_allclose(steps, RUN[f"params_{base}"], rtol=0, atol=1e-9)


@pytest.mark.parametrize("base", BASES)
@pytest.mark.parametrize("cached", [False, True], ids=["recomputed", "cached"])
def test_every_step_of_train_epoch(base, cached):
    tx = optax.chain(svrg.alpha_svrg(lambda step: jnp.asarray(RUN["alpha"])[step]), BASES[base])
    train_epoch = svrg.train_epoch(loss, tx, cached=cached, dtype=jnp.float64)
    ends = np.cumsum([p.size for p in PARAMS])[:-1]
    as_tree = lambda flat: [
        x.reshape(p.shape) for x, p in zip(np.split(flat, ends), PARAMS, strict=True)
    ]
    expected = [PARAMS, *map(as_tree, RUN[f"params_{base}"])]
    params, state = PARAMS, tx.init(PARAMS)
    for start in range(0, 20, 5):
        params, state, losses = train_epoch(params, state, (RUN["x"], RUN["y"]))
        chex.assert_trees_all_close(params, expected[start + 5], rtol=0, atol=1e-9)
        np.testing.assert_allclose(losses, list(map(loss, expected[start:], BATCHES)), atol=1e-9)


def test_official_schedule_is_linear_over_one_epoch_less():
    values = jax.vmap(svrg.schedules.linear(0.75, 3, 5))(jnp.arange(20))
    np.testing.assert_allclose(values, RUN["alpha"], rtol=0, atol=1e-15)


@pytest.mark.parametrize("form", ["stacked", "streamed"])
def test_training_with_the_optimal_coefficient(form):
    stack = jax.jit(lambda p: jax.vmap(grad, (None, 0))(p, (RUN["x"], RUN["y"])))
    stream = svrg.coefficient_statistics(loss)

    def keywords(params, snapshot, batch, index):
        if index == 0:
            coefficient = 1.0
        elif form == "stacked":
            coefficient = svrg.optimal_coefficient(stack(params), stack(snapshot))
        else:
            coefficient = stream(params, snapshot, BATCHES).coefficient
        return {"snapshot_grads": grad(snapshot, batch), "coefficient": coefficient}

    actual = trajectory(optax.chain(svrg.alpha_svrg(0.0), BASES["sgd"]), keywords)
    np.testing.assert_allclose(actual, RUN["params_optimal_sgd"], rtol=0, atol=1e-9)


def test_diagnostics():
    as_tree = lambda flat: {"a": flat[:, :48].reshape(5, 6, 8), "b": flat[:, 48:]}
    grads, snapshot_grads = as_tree(RUN["grads"]), as_tree(RUN["snapshot_grads"])
    np.testing.assert_allclose(jax.jit(svrg.gradient_variance)(grads), RUN["metrics"], rtol=1e-9)
    alpha = jax.jit(svrg.optimal_coefficient)(grads, snapshot_grads)
    np.testing.assert_allclose(np.append(alpha["a"], alpha["b"]), RUN["optimal_alpha"], atol=1e-9)
