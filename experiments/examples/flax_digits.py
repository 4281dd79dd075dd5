"""α-SVRG with AdamW in a Flax `TrainState`, on scikit-learn's digits and all local devices."""

from typing import Any

import flax.linen as nn
import jax
import numpy as np
import optax
from flax.training.train_state import TrainState
from sklearn.datasets import load_digits

import svrg_optax as svrg

EPOCHS, STEPS, BATCH_SIZE = 20, 24, 64
model = nn.Sequential([nn.Dense(128), nn.relu, nn.Dense(10)])


def loss_fn(params: Any, batch: Any) -> jax.Array:
    images, labels = batch
    logits: Any = model.apply(params, images)
    return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()


@jax.jit
def train_step(state: TrainState, batch: Any) -> TrainState:
    grad_fn = lambda params: jax.grad(loss_fn)(params, batch)
    # Like `state.apply_gradients`, but it lets SVRG take this batch's gradient at the snapshot.
    return svrg.apply_gradients(state, grads=grad_fn(state.params), snapshot_grad_fn=grad_fn)


def main() -> None:
    print(f"Training on {jax.local_device_count()} {jax.default_backend()} devices")
    images, labels = load_digits(return_X_y=True)
    images, count = images.astype(np.float32) / 16, STEPS * BATCH_SIZE

    alpha = svrg.schedules.linear(0.75, EPOCHS, STEPS)
    tx = optax.chain(svrg.alpha_svrg(alpha), optax.adamw(3e-3))
    params = model.init(jax.random.key(0), images[:1])
    state = TrainState.create(apply_fn=model.apply, params=params, tx=tx)
    full_grad = svrg.pmap_full_grad(loss_fn)  # The devices share the pass over the data.

    rng = np.random.default_rng(0)
    for epoch in range(1, EPOCHS + 1):
        order = rng.permutation(count).reshape(STEPS, BATCH_SIZE)
        batches = [(images[rows], labels[rows]) for rows in order]
        state = svrg.take_snapshot(state, state.params, full_grad(state.params, batches))
        for batch in batches:
            state = train_step(state, batch)

        loss = loss_fn(state.params, (images[:count], labels[:count]))
        guesses = np.argmax(state.apply_fn(state.params, images[count:]), axis=1)
        accuracy = np.mean(guesses == labels[count:])
        print(f"epoch {epoch}: training loss {loss:.4f}, held-out accuracy {accuracy:.1%}")


if __name__ == "__main__":
    main()
