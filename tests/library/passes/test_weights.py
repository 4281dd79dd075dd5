"""Batches whose weight is not the length of axis 0."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.experimental import sparse

import svrg_optax as svrg
from tests.library.oracles import assert_close
from tests.library.passes.forms import EXACT, FORMS, every_exact_form, every_form

RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(40, 3)).astype("f4"), RNG.normal(size=40).astype("f4")
X[20:] *= abs(X[20:]) > 1
W = np.float32([0.5, 0.1, -0.3])


def cached(loss, **options):
    return lambda *args: svrg.cached_full_grad(loss, **options)(*args)[0]


every_pass = pytest.mark.parametrize("form", [*EXACT.values(), cached], ids=[*EXACT, "cached"])
squares = lambda w, b: jnp.mean((b[0] @ w - b[1]) ** 2)
masked = lambda w, b: jnp.sum(b[2] * (b[0] @ w - b[1]) ** 2) / jnp.sum(b[2])
tokens = lambda batch: batch[2].sum()


def exact(x, y, w=W):
    return 2 * x.T.astype(float) @ (x @ w.astype(float) - y) / len(y)


def graphs(rows, count):
    return {"nodes": X[rows], "graph": np.arange(len(X[rows])) % count, "labels": Y[rows][:count]}


def pooled(w, b):
    return jnp.mean(
        (jax.ops.segment_sum(b["nodes"] @ w, b["graph"], len(b["labels"])) - b["labels"]) ** 2
    )


def layouts():
    """Each gives a loss, its batches, their weight and the gradient over all the data."""
    x, y = X.reshape(4, 10, 3), Y.reshape(4, 10)
    mask = np.arange(10) < np.array([[1], [2], [9], [10]])
    sums = np.r_[X[:8].reshape(4, 2, 3).sum(0), X[8:].reshape(4, 8, 3).sum(0)]
    return {
        "tokens": (
            masked,
            [(x[s], y[s], mask[s]) for s in np.s_[:2, 2:]],
            tokens,
            exact(x[mask], y[mask]),
        ),
        "time_major": (
            squares,
            [(x[:, s], y[:, s]) for s in np.s_[:8, 8:]],
            lambda b: b[1].shape[1],
            exact(X, Y),
        ),
        "graphs": (
            pooled,
            [graphs(np.s_[:8], 2), graphs(np.s_[8:], 8)],
            lambda b: len(b["labels"]),
            exact(sums, Y[np.r_[:2, 8:16]]),
        ),
        "scalars": (
            lambda w, b: b[2] * squares(w, b),
            [(X[:20], Y[:20], 0.5, 1), (X[20:], Y[20:], np.float32(2), 3)],
            lambda b: b[3],
            (0.5 * exact(X[:20], Y[:20]) + 3 * 2 * exact(X[20:], Y[20:])) / 4,
        ),
    }


@every_pass
@pytest.mark.parametrize("name", layouts())
def test_layouts(form, name):
    loss, batches, weight_fn, expected = layouts()[name]
    assert_close(form(loss, weight_fn=weight_fn)(W, batches), expected)


@pytest.mark.extra
@every_form
@pytest.mark.parametrize("kind", [sparse.BCOO, sparse.BCSR])
def test_a_sparse_matrix_weighs_its_rows(form, kind):
    batches = [kind.fromdense(X[rows]) for rows in np.s_[:16, 16:]]
    loss = lambda w, x: jnp.mean((x @ w - 1) ** 2)
    assert_close(form(loss)(W, batches), exact(X, np.ones(40)))


@every_pass
def test_sparse_rows_beside_labels_with_a_weight(form):
    batches = [(sparse.BCOO.fromdense(X[rows]), Y[rows]) for rows in np.s_[:16, 16:]]
    assert_close(form(squares, weight_fn=lambda b: b[0].shape[0])(W, batches), exact(X, Y))


def padded():
    """The first and last batches are all padding, so their loss is 0 / 0."""
    lengths = np.array([[0], [8], [3], [5], [0]])
    mask = np.arange(8) < lengths
    return list(zip(X.reshape(5, 8, 3), Y.reshape(5, 8), mask, strict=True)), mask.ravel()


@every_pass
def test_a_batch_of_weight_zero_adds_nothing(form):
    batches, mask = padded()
    assert np.isnan(jax.grad(masked)(W, batches[0])).all()
    f = form(masked, weight_fn=tokens)
    assert_close(f(W, batches), exact(X[mask], Y[mask]))
    with pytest.raises(ValueError, match="none with a weight above 0"):
        f(W, batches[::4])


def test_the_cache_keeps_the_place_of_a_batch_of_weight_zero():
    batches, _ = padded()
    _, cache = svrg.cached_full_grad(masked, weight_fn=tokens)(W, batches)
    assert_close(cache, [exact(x[m], y[m]) if m.any() else np.zeros(3) for x, y, m in batches])


def test_diagnostics_leave_out_batches_of_weight_zero():
    batches, mask = padded()
    g, h = (np.array([exact(x[m], y[m], w) for x, y, m in batches[1:4]]) for w in (W, -W))
    report = svrg.variance_report(masked, weight_fn=tokens)(W, -W, batches)
    expected = svrg.gradient_variance(g - (h - exact(X[mask], Y[mask], -W)))
    assert_close((report.raw.total, report.corrected), (g.var(0).sum(), expected))
    statistics = svrg.coefficient_statistics(masked, weight_fn=tokens)(W, -W, batches)
    assert_close(statistics.deviation_ratio, g.std(0) / h.std(0))


@pytest.mark.parametrize("name", ["jit", "auto"])
def test_weights_inside_jit(name):
    batches, mask = padded()
    f = jax.jit(FORMS[name](masked, weight_fn=tokens))
    assert_close(f(W, batches), exact(X[mask], Y[mask]))
    negative = jax.jit(FORMS[name](squares, weight_fn=lambda b: tokens(b) - 1))
    assert np.isnan(negative(W, batches)).all()  # Which `take_snapshot` rejects.


@every_exact_form
@pytest.mark.parametrize(
    ("weight_fn", "error", "message"),
    [
        (lambda b: 4 - tokens(b), ValueError, "gave -4.0 for batch 1 in `batches`"),
        (lambda b: 1 / tokens(b), ValueError, "gave inf for batch 0"),
        (lambda b: b[2], ValueError, r"bool of shape \(8,\). Sum it"),
        (lambda b: int(tokens(b)), TypeError, "`weight_fn` runs under `jit`"),
        (3, TypeError, "`weight_fn` must be a function"),
    ],
)
def test_bad_weights(form, weight_fn, error, message):
    with pytest.raises(error, match=message):
        form(squares, weight_fn=weight_fn)(W, padded()[0])


@pytest.mark.parametrize("alpha", [0.25, 1.0])
def test_alpha_mixes_the_weighted_objective_with_the_unweighted(alpha):
    """At the minimum of that mixture, an epoch's corrected gradients cancel."""
    batches = padded()[0][1:4]
    shares = [alpha * m.sum() / 16 + (1 - alpha) / 3 for *_, m in batches]
    scales = np.concatenate(
        [m * np.sqrt(s / m.sum()) for s, (*_, m) in zip(shares, batches, strict=True)]
    )
    w = np.linalg.lstsq(scales[:, None] * X[8:32], scales * Y[8:32])[0].astype("f4")
    tx = svrg.alpha_svrg(alpha)
    state = svrg.take_snapshot(tx.init(w), w, svrg.full_grad(masked, weight_fn=tokens)(w, batches))
    grads = [jax.grad(masked)(w, batch) for batch in batches]
    updates = [tx.update(g, state, snapshot_grads=g)[0] for g in grads]
    assert_close(sum(updates), np.zeros(3))
    assert optax.tree.norm(sum(grads)) > 0.01
