"""Every pass against `jax.grad` on one device, for drawn losses, batches and devices."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import AxisType, Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

import svrg_optax as svrg
from tests.cases import exhaustive, named
from tests.library.oracles import assert_close


def errors(w, b):
    return (b["x"] @ w - b["y"]) ** 2


def contrastive(w, b):
    z = b["x"] @ w
    return -jnp.mean(jnp.diag(jax.nn.log_softmax(z @ b["y"].T)))


def recurrent(w, b):
    cell = lambda h, x: (jnp.tanh(h + x @ w), None)
    return jnp.mean(jax.lax.scan(cell, jnp.zeros(len(b["x"])), b["x"].swapaxes(0, 1))[0] ** 2)


def ctc(w, b):
    labels = 1 + (b["y"][:, :1] > 0)
    logits = b["x"] * w[None, None]
    return optax.ctc_loss(logits, jnp.zeros(b["y"].shape), labels, jnp.zeros(labels.shape)).mean()


def branching(w, b):
    return jax.lax.cond(b["mask"].any(), lambda: errors(w, b).mean(), lambda: 0.0)


def class_weighted(w, b):
    return jnp.average(errors(w, b), weights=jnp.where(b["y"] > 1.2, 19.0, 1.0))


class Kind(NamedTuple):
    loss: Callable
    weight_fn: Callable | None = None
    separable: bool = False


masked = lambda w, b: jnp.sum(b["mask"] * errors(w, b)) / b["mask"].sum()
KINDS = {
    "mean": Kind(lambda w, b: errors(w, b).mean() + w @ w, separable=True),
    "masked": Kind(masked),
    "tokens": Kind(masked, lambda b: b["mask"].sum(), separable=True),
    "class_weighted": Kind(class_weighted),
    "summed": Kind(lambda w, b: errors(w, b).sum() / 16),
    "penalty_over_length": Kind(lambda w, b: (errors(w, b).sum() + 9 * w @ w) / len(b["x"])),
    "normalised": Kind(lambda w, b: errors(w, b | {"x": b["x"] - b["x"].mean(0)[None]}).mean()),
    "contrastive": Kind(contrastive),
    "recurrent": Kind(recurrent, separable=True),
    "ctc": Kind(ctc, separable=True),
    "branching": Kind(branching),
}


def draw(rng, count):
    """Batches of two lengths, of which the first divides among the devices."""
    steps, lengths = rng.integers(2, 5), [count * rng.integers(1, 4), rng.integers(2, 14)]

    def batch(n):
        mask = rng.random((n, steps)) < rng.uniform(0.1, 0.9)
        mask[0, 0] = True
        x, y = rng.normal(size=(n, steps, 3)), rng.normal(size=(n, steps))
        return {"x": x.astype("f4"), "y": y.astype("f4"), "mask": mask}

    return [batch(n) for n in rng.permutation([*lengths, *rng.choice(lengths, rng.integers(1, 9))])]


def placed(rng, batch, mesh):
    """On the host, on one device, or sharded as a step would get it."""
    where, divides = rng.integers(3), len(batch["x"]) % mesh.size == 0
    if where == 2 and divides:
        return jax.device_put(batch, NamedSharding(mesh, P("data")))
    return jax.device_put(batch) if where else batch


@pytest.mark.parametrize("seed", [0, *map(exhaustive, (1, 2, 3))])
@pytest.mark.parametrize("name", named(list(KINDS), quick=["tokens", "normalised"]))
def test_every_pass_equals_one_device(name, seed, monkeypatch):
    loss, weight_fn, separable = KINDS[name]
    index = list(KINDS).index(name)
    rng = np.random.default_rng([seed, index])
    count = int(rng.choice([2, 3, 4, 8]))
    batches, (w, snapshot) = draw(rng, count), rng.normal(0, 0.5, size=(2, 3)).astype("f4")
    grad = jax.jit(jax.grad(loss))
    g, h = (np.array([grad(point, b) for b in batches], float) for point in (w, snapshot))
    weights = [weight_fn(b) if weight_fn else len(b["x"]) for b in batches]
    expected, options = np.average(g, axis=0, weights=weights), {"weight_fn": weight_fn}

    assert_close(svrg.full_grad(loss, **options)(w, batches), expected)
    full, cache = svrg.cached_full_grad(loss, **options)(w, batches)
    assert_close((full, np.array(cache)), (expected, g))
    raw, corrected = svrg.variance_report(loss, **options)(w, snapshot, batches)
    np.testing.assert_allclose(
        [raw.total, corrected.total], [g.var(0).sum(), (g - h).var(0).sum()], 1e-4
    )
    slope = ((g - g.mean(0)) * (h - h.mean(0))).mean(0) / h.var(0)
    statistics = svrg.coefficient_statistics(loss, **options)(w, snapshot, batches)
    assert_close(statistics.coefficient, slope.clip(-2, 2), 1e-4)

    some = jax.devices()[:count]
    for function in ("devices", "local_devices"):  # What pmap runs on.
        monkeypatch.setattr(jax, function, lambda: some)
    for promise in {False, separable}:
        for axis_type in (AxisType.Auto, AxisType.Explicit):
            mesh = Mesh(np.array(some), ("data",), (axis_type,))
            f = svrg.full_grad(loss, mesh=mesh, separable=promise, **options)
            assert_close(f(w, [placed(rng, b, mesh) for b in batches]), expected)
        f = svrg.pmap_full_grad(loss, separable=promise, **options)
        assert_close(f(w, [placed(rng, b, mesh) for b in batches]), expected)
