import numpy as np
import optax
import pytest

import svrg_optax as svrg

tf = pytest.importorskip("tensorflow")

RNG = np.random.default_rng(0)
X = RNG.standard_normal((100, 4), "f4")
Y = X @ np.arange(4, dtype="f4") + RNG.standard_normal(100, "f4")


def loss(w, batch):
    return ((batch["x"] @ w - batch["y"]) ** 2).mean() / 2


@pytest.fixture
def dataset():
    return tf.data.Dataset.from_tensor_slices({"x": X, "y": Y}).shuffle(100, seed=0).batch(32)


def test_a_tf_data_set_is_a_stream(dataset):
    result = svrg.minimize(loss, np.zeros(4, "f4"), dataset)
    assert result.converged, result.message
    np.testing.assert_allclose(result.params, np.linalg.lstsq(X, Y)[0], atol=1e-4)


def test_it_gives_a_pass_its_batches(dataset):
    found = svrg.full_grad(loss)(np.zeros(4, "f4"), dataset)
    np.testing.assert_allclose(found, -X.T @ Y / len(X), rtol=1e-5)


@pytest.mark.parametrize("cached", [False, True])
def test_it_is_a_loader_for_an_epoch(dataset, cached):
    tx, start = optax.chain(svrg.alpha_svrg(1.0), optax.sgd(0.2)), np.zeros(4, "f4")
    epoch, carry = svrg.train_epoch(loss, tx, stacked=False, cached=cached), (start, tx.init(start))
    for _ in range(30):
        carry = epoch(*carry, dataset)[:2]
    np.testing.assert_allclose(carry[0], np.linalg.lstsq(X, Y)[0], atol=1e-4)
