"""Every pass over a stack, against NumPy."""

import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx
from jax.experimental import sparse

import svrg_optax as svrg
from svrg_optax import nnx as svrg_nnx
from tests.library import oracles
from tests.library.oracles import assert_close, stacked
from tests.library.passes.forms import EXPLICIT, MESH, every_exact_form, every_form

PARAMS, BATCHES = oracles.problem(11 * (8,))
SNAPSHOT, STACK = oracles.problem(seed=1)[0], stacked(BATCHES)
COUNTS = [0, 3, 8, 1, 0, 5, 8, 2, 7, 0, 4]
MASKED = STACK | {"mask": np.arange(8) < np.reshape(COUNTS, (-1, 1))}
KEPT = [jax.tree.map(lambda x, n=n: x[:n], b) for b, n in zip(BATCHES, COUNTS, strict=True) if n]
unmasked = lambda batch: batch["mask"].sum()

# Each gives a function of the parameters and a stack.
PASSES = {
    "full_grad": svrg.full_grad,
    "cached_full_grad": svrg.cached_full_grad,
    "variance_report": lambda *a, **k: at_the_snapshot(svrg.variance_report(*a, **k)),
    "coefficient_statistics": lambda *a, **k: at_the_snapshot(svrg.coefficient_statistics(*a, **k)),
}
every_pass = pytest.mark.parametrize("make", PASSES.values(), ids=PASSES)


def at_the_snapshot(f):
    return lambda params, batches, **keywords: f(params, SNAPSHOT, batches, **keywords)


def masked_loss(params, batch):
    residual = batch["x"] @ params["w"] + params["b"][None] - batch["y"]
    return jnp.sum(batch["mask"][:, None] * residual**2) / unmasked(batch) / 2


def dropped(batch, key):
    return batch | {"x": batch["x"] * jax.random.bernoulli(key, 0.5, batch["x"].shape)}


def rows(params, batches):
    grads = [oracles.gradient(params, batch) for batch in batches]
    return np.stack([np.append(g["b"], g["w"]) for g in grads])


def variances(grads):
    units, count = grads / np.linalg.norm(grads, axis=1, keepdims=True), len(grads)
    covariance = np.cov(grads.T, bias=True)
    directional = np.sum(1 - units @ units.T) / 2 / (count * (count - 1))
    return directional, np.trace(covariance), np.linalg.eigvalsh(covariance)[-1]


@every_form
def test_the_full_gradient_with_keys_and_arguments(form):
    loss = lambda p, batch, scale, key: (scale * oracles.loss(p, dropped(batch, key)), batch)
    key = jax.random.key(3)
    seen = [dropped(batch, jax.random.fold_in(key, i)) for i, batch in enumerate(BATCHES)]
    expected = jax.tree.map(lambda g: 2 * g, oracles.gradient(PARAMS, *seen))
    assert_close(form(loss, has_aux=True, stacked=True)(PARAMS, STACK, 2.0, key=key), expected)


@every_exact_form
def test_weights(form):
    f = form(masked_loss, weight_fn=unmasked, stacked=True)
    assert_close(f(PARAMS, MASKED), oracles.gradient(PARAMS, *KEPT))
    with pytest.raises(ValueError, match="none with a weight above 0"):
        f(PARAMS, MASKED | {"mask": np.zeros((11, 8), bool)})
    negative = lambda batch: jnp.where(batch["x"][0, 0] == STACK["x"][9, 0, 0], -1, 1)
    with pytest.raises(ValueError, match=r"gave -1\.0 for batch 9"):
        form(oracles.loss, weight_fn=negative, stacked=True)(PARAMS, STACK)


@pytest.mark.parametrize("mesh", [{}, {"mesh": MESH}, {"mesh": EXPLICIT, "axis_name": "batch"}])
@pytest.mark.parametrize(("dtype", "error"), [(None, 1e-5), ("bfloat16", 2**-8), ("int4", 1 / 14)])
def test_the_cache_is_a_stack_that_a_scan_can_take(mesh, dtype, error):
    fill = svrg.cached_full_grad(
        oracles.loss, stacked=True, dtype=dtype and jnp.dtype(dtype), **mesh
    )
    full, cache = jax.device_get(fill(PARAMS, STACK))
    tx, zeros = svrg.alpha_svrg(-1.0), jax.tree.map(np.zeros_like, PARAMS)
    read = lambda state, entry: tx.update(zeros, state, snapshot_grads=entry)[::-1]
    _, values = jax.lax.scan(read, svrg.take_snapshot(tx.init(zeros), zeros, zeros), cache)
    expected = stacked([oracles.gradient(PARAMS, batch) for batch in BATCHES])
    for name, exact in expected.items():
        np.testing.assert_allclose(values[name], exact, atol=error * np.abs(exact).max())
    summed = values if dtype == "int4" else expected
    assert_close(full, jax.tree.map(lambda x: x.mean(0), summed))


@pytest.mark.parametrize("cached", [False, True], ids=["recomputed", "cached"])
def test_the_diagnostics_leave_out_batches_of_weight_0(cached):
    options, keywords = {"weight_fn": unmasked, "stacked": True}, {}
    if cached:
        keywords["snapshot_grads"] = svrg.cached_full_grad(masked_loss, **options)(
            SNAPSHOT, MASKED
        )[1]
    g, h = rows(PARAMS, KEPT), rows(SNAPSHOT, KEPT)
    noise = h - np.average(h, axis=0, weights=[n for n in COUNTS if n])
    report = svrg.variance_report(masked_loss, **options)
    found = report(PARAMS, SNAPSHOT, MASKED, coefficient=0.5, **keywords)
    assert_close(tuple(map(tuple, found)), (variances(g), variances(g - noise / 2)))
    statistics = svrg.coefficient_statistics(masked_loss, **options)
    found = statistics(PARAMS, SNAPSHOT, MASKED, **keywords).coefficient
    slopes = np.mean((g - g.mean(0)) * (h - h.mean(0)), axis=0) / h.var(0)
    assert_close(np.append(found["b"], found["w"]), np.clip(slopes, -2, 2))


@every_pass
@pytest.mark.parametrize("under", ["jit", "vmap", "scan"])
def test_under_a_transformation_it_gives_what_the_stream_does(make, under):
    f, both = make(oracles.loss, stacked=True), stacked([PARAMS, SNAPSHOT])
    one = lambda params: f(params, STACK)
    if under == "jit":
        found = jax.jit(f)(PARAMS, STACK)
    else:
        found = jax.vmap(one)(both) if under == "vmap" else jax.lax.map(one, both)
        found = jax.tree.map(lambda x: x[0], found)
    expected = make(oracles.loss)(PARAMS, BATCHES)
    if make is svrg.cached_full_grad:
        expected = expected[0], stacked(expected[1])
    assert_close(found, expected)


@every_pass
def test_the_program_does_not_grow_with_the_data(make):
    def size(count):
        stack = jax.tree.map(lambda x: jax.ShapeDtypeStruct((count, *x.shape[1:]), x.dtype), STACK)
        text = jax.jit(make(oracles.loss, stacked=True)).lower(PARAMS, stack).as_text()
        return len(re.sub(r"\d+", "0", text))

    assert size(200) == size(2000)


@pytest.mark.parametrize("cached", [False, True])
def test_a_long_sum_keeps_its_digits(cached):
    f = (svrg.cached_full_grad if cached else svrg.full_grad)(
        lambda p, x: p * x.mean(), stacked=True
    )
    found = jax.tree.leaves(f(1.0, np.full((10_001, 1), 0.1, "f4")))[0]
    np.testing.assert_allclose(found, 0.1, rtol=2e-6)


def test_an_nnx_model():
    model = nnx.Linear(8, 4, rngs=nnx.Rngs(0))
    loss = lambda model, batch: jnp.mean(jnp.sum((model(batch["x"]) - batch["y"]) ** 2, axis=1)) / 2
    found = svrg_nnx.full_grad(loss, stacked=True)(model, STACK)
    expected = oracles.gradient({"w": model.kernel[...], "b": model.bias[...]}, *BATCHES)
    assert_close(found["kernel"][...], expected["w"])


@every_pass
@pytest.mark.parametrize(
    "stack", [STACK, (STACK["x"], STACK["y"][..., 0]), 2 * (STACK["x"], STACK["y"][..., 0])]
)
def test_a_stack_without_the_keyword_is_told_of_it(make, stack):
    with pytest.raises((TypeError, ValueError), match="`stacked=True`"):
        make(oracles.loss)(PARAMS, stack)


@every_pass
@pytest.mark.parametrize(
    ("batches", "message"),
    [
        (BATCHES, "must be a stack, got a list"),
        (iter(BATCHES), "must be a stack, got a list_iterator"),
        (STACK | {"y": STACK["y"][1:]}, "must share one leading length"),
        ({"x": STACK["x"][0], "y": STACK["y"][0, :, 0]}, "each batch in the stack"),
        (jax.tree.map(lambda x: x[:0], STACK), "no batches"),
        ({"x": sparse.BCOO.fromdense(STACK["x"], n_batch=1)}, "sparse"),
    ],
)
def test_what_is_no_stack_is_refused(make, batches, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make(oracles.loss, stacked=True)(PARAMS, batches)


def test_what_a_stack_cannot_do():
    with pytest.raises(ValueError, match="For `host=True`, pass a loader"):
        svrg.cached_full_grad(oracles.loss, stacked=True, host=True)
    with pytest.raises(ValueError, match="over `max_bytes=1,000`"):
        svrg.cached_full_grad(oracles.loss, stacked=True, max_bytes=1000)(PARAMS, STACK)
    report = svrg.variance_report(masked_loss, weight_fn=unmasked, stacked=True)
    report, lone = partial(report, PARAMS, SNAPSHOT), jax.tree.map(lambda x: x[:2], MASKED)
    with pytest.raises(ValueError, match="at least two batches"):
        report(lone)
    assert np.isnan(jax.jit(report)(lone)).all()


@pytest.mark.extra
@pytest.mark.parametrize(
    ("order", "kernel", "maps"),
    [
        (("NHWC", "HWIO", "NHWC"), (3, 2, 4, 4), (5, 12, 8, 4)),
        (("NCHW", "OIHW", "NCHW"), (4, 4, 3, 2), (5, 4, 12, 8)),
        (("WCHN", "HOIW", "WCHN"), (3, 4, 4, 2), (8, 4, 12, 5)),
    ],
)
@pytest.mark.parametrize("wrap", [jax.jit, jax.checkpoint])
def test_convolutions_are_right_and_in_the_order_that_is_fast_on_a_cpu(order, kernel, maps, wrap):
    options = {"window_strides": (2, 1), "padding": "SAME", "dimension_numbers": order}
    convolve = wrap(partial(jax.lax.conv_general_dilated, **options))
    loss = lambda p, x: jnp.tanh(convolve(jnp.tanh(convolve(x, p)), p) / 9).mean()
    rng = np.random.default_rng(0)
    kernel, stack = rng.normal(size=kernel).astype("f4"), rng.normal(size=(2, *maps)).astype("f4")
    f = svrg.full_grad(loss, stacked=True)
    assert_close(f(kernel, stack), np.mean([jax.grad(loss)(kernel, x) for x in stack], axis=0))

    def in_a_branch(state, x):
        return tx.update(kernel, state, snapshot_grad_fn=lambda p: jax.grad(loss)(p, x))[0]

    tx = svrg.alpha_svrg(1.0)
    state = svrg.take_snapshot(tx.init(kernel), kernel, 0 * kernel)
    assert_close(jax.jit(in_a_branch)(state, stack[0]), kernel - jax.grad(loss)(kernel, stack[0]))
    for program in jax.jit(f).lower(kernel, stack), jax.jit(in_a_branch).lower(state, stack[0]):
        orders = set(re.findall(r"dim_labels=([\w>-]+)", program.compile().as_text()))
        assert jax.default_backend() != "cpu" or orders == {"b01f_01io->b01f"}
