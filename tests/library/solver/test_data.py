"""Weights, sparse inputs, streams and meshes give the solution of plain arrays."""

import sys
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental import sparse
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import svrg_optax as svrg
from svrg_optax._solver.sparse import Rows
from tests.library.solver.problems import (
    ROWS,
    WEIGHTS,
    assert_solved,
    flat,
    newton,
    predict,
    sample,
    squared,
    zeros,
)
from tests.processes import run_together

pytestmark = pytest.mark.usefixtures("x64")
X, Y = sample(squared)
W = np.random.default_rng(1).exponential(size=ROWS) * (np.arange(ROWS) % 7 < 2) * (Y + 9)
THIN = np.where(np.abs(X) > 1, X, 0)
BEST = newton(squared, X, Y)


def errors(params, batch):
    return (predict(params, batch[0]) - batch[1]) ** 2


def weighted_mean(params, batch):
    return batch[2] @ errors(params, batch) / batch[2].sum()


def cut(*arrays, size=50):
    return lambda: ([a[i : i + size] for a in arrays] for i in range(0, ROWS, size))


@pytest.mark.parametrize(
    ("loss", "weight_fn"),
    [
        (lambda p, batch: jnp.mean(batch[2] * errors(p, batch)), None),
        (lambda p, batch: jnp.sum(batch[2] * errors(p, batch)), None),
        (weighted_mean, None),
        (weighted_mean, lambda batch: batch[2].sum()),
    ],
    ids=["mean", "sum", "weighted mean", "with weight_fn"],
)
def test_sample_weights_however_the_loss_reduces_them(loss, weight_fn):
    """A quarter of the batches have no weight at all."""
    result = svrg.minimize(loss, zeros(), (X, Y, W), weight_fn=weight_fn)
    assert_solved(result, newton(squared, X, Y, weights=W))
    assert result.epochs < 80


def test_the_objective_is_the_loss_of_all_the_data_even_if_batches_disagree():
    loss = lambda w, batch: jnp.var(batch[0] @ w - batch[1])
    assert_solved(svrg.minimize(loss, np.zeros(8), (X, Y)), BEST[:-1])


@pytest.mark.parametrize("batch_size", [1, 600, 10**6])
def test_the_last_example_counts(batch_size):
    y = np.r_[Y[:-1], 100]
    result = svrg.minimize(squared, zeros(), (X, y), batch_size=batch_size)
    assert_solved(result, newton(squared, X, y))
    assert result.batch_size == min(batch_size, ROWS)


SPARSE = {
    "scipy": scipy.sparse.csc_array,
    "padded": lambda x: sparse.BCOO.fromdense(x, nse=x.size),
    "by rows": lambda x: sparse.BCOO.fromdense(x, n_batch=1),
    "BCSR": sparse.BCSR.fromdense,
}


@pytest.mark.extra
@pytest.mark.parametrize("make", SPARSE.values(), ids=SPARSE)
def test_sparse_inputs(make):
    with jax.numpy_rank_promotion("allow"):
        matrix = make(THIN)
    result = svrg.minimize(squared, zeros(), (matrix, Y))
    assert_solved(result, newton(squared, THIN, Y))
    assert result.epochs < 40


@pytest.mark.extra
def test_sparse_rows_are_the_dense_ones():
    dense = THIN * (np.arange(ROWS) % 3 > 0)[:, None]
    rows = jax.device_put(Rows.of(scipy.sparse.coo_array(dense), 1))
    for picked in ([0, 1, 602, 3, 3, 5], [7, 7, 8, 9, 300, 0], [0, 3, 6, 9, 12, 15]):
        np.testing.assert_array_equal(rows.take(jnp.array(picked)).todense(), dense[picked])


@pytest.mark.extra
def test_each_part_of_a_sparse_matrix_gives_its_own_rows():
    rows = jax.device_put(Rows.of(scipy.sparse.csr_array(THIN), 4))
    padded = np.r_[THIN, np.zeros((1, 8))].reshape(4, 151, 8)
    np.testing.assert_array_equal(rows.whole().todense(), THIN)
    found = rows.take(jnp.array([150, 2])).todense()
    np.testing.assert_array_equal(found, padded[:, [150, 2]].reshape(8, 8))


def test_a_loader_is_a_stream():
    class Loader:
        def __iter__(self):
            return cut(X, Y)()

    assert_solved(svrg.minimize(squared, zeros(), Loader()), BEST)


def test_a_stream_with_a_short_last_batch_and_a_penalty():
    prox = svrg.prox.l1(0.15, mask=WEIGHTS)
    expected = flat(svrg.minimize(squared, zeros(), (X, Y), prox=prox).params)
    result = svrg.minimize(squared, zeros(), cut(X, Y), prox=prox)
    assert_solved(result, expected)
    assert result.batch_size is None


def test_a_sorted_stream():
    order = np.argsort(Y)
    assert_solved(svrg.minimize(squared, zeros(), cut(X[order], Y[order])), BEST)


def test_a_stream_s_weighted_means_are_joined_by_weight_fn():
    w = W * (np.arange(ROWS) >= 50)
    result = svrg.minimize(weighted_mean, zeros(), cut(X, Y, w), weight_fn=lambda b: b[2].sum())
    assert_solved(result, newton(squared, X, Y, weights=w))


def test_a_stream_holds_few_batches():
    alive, most = weakref.WeakValueDictionary(), []

    def stream():
        for x, y in cut(X, Y)():
            most.append(len(alive))
            x = jax.device_put(x)
            alive[id(x)] = x
            yield x, y

    assert_solved(svrg.minimize(squared, zeros(), stream), BEST)
    assert max(most) <= 2


@pytest.mark.extra
@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
@pytest.mark.parametrize("form", ["arrays", "sparse", "stream"])
def test_a_mesh(form, kind):
    mesh = jax.make_mesh((2, 4), ("model", "rows"), (kind, kind))
    data = {
        "arrays": (THIN, Y),
        "sparse": (SPARSE["scipy"](THIN), Y),
        "stream": cut(THIN, Y, size=100),
    }
    start = zeros() | {"w": jax.device_put(np.zeros(8), NamedSharding(mesh, P("model")))}
    with jax.set_mesh(mesh), jax.transfer_guard("disallow"):
        result = svrg.minimize(squared, start, data[form], mesh=mesh, axis_name="rows")
    assert_solved(result, newton(squared, THIN, Y))
    assert result.params["w"].sharding == start["w"].sharding


@pytest.mark.extra
def test_sharded_arrays_stay_on_their_mesh():
    sharding = NamedSharding(jax.make_mesh((8,), ("x",)), P("x"))
    data = jax.device_put((X[:600], Y[:600]), sharding)
    result = svrg.minimize(squared, zeros(), data, prox=svrg.prox.box(-9.0, 9.0))
    assert_solved(result, newton(squared, X[:600], Y[:600]))
    assert result.batch_size == 8


@pytest.mark.parametrize("make", [np.asarray, scipy.sparse.csr_array], ids=["dense", "sparse"])
@pytest.mark.extra
def test_each_device_of_a_mesh_holds_only_its_share(make):
    x, y = sample(squared, rows=8001)
    mesh, held = jax.make_mesh((8,), ("data",)), []

    def note(_):
        large = [a for a in jax.live_arrays() if a.size >= x.size and a.sharding.num_devices == 8]
        held.extend(a.addressable_shards[0].data.size / a.size for a in large)

    result = svrg.minimize(squared, zeros(), (make(x), y), mesh=mesh, callback=note)
    assert_solved(result, newton(squared, x, y))
    assert set(held) == {1 / 8}


def in_one_of_two_processes(address, index):
    local = {"cluster_detection_method": "deactivate", "coordinator_bind_address": address}
    jax.distributed.initialize(address, 2, int(index), **local)
    mesh = jax.make_mesh((4,), ("data",))
    for data in [(X, Y), (scipy.sparse.csr_array(X), Y), cut(X, Y, size=300)]:
        prox = svrg.prox.box(-9.0, 9.0)
        assert_solved(svrg.minimize(squared, zeros(), data, prox=prox, mesh=mesh), BEST, 1e-4)
    print("solved")


@pytest.mark.slow
def test_two_processes():
    outputs = run_together(lambda address, index: ["-m", __name__, address, index])
    assert all("solved" in output for output in outputs)


if __name__ == "__main__":
    in_one_of_two_processes(*sys.argv[1:])
