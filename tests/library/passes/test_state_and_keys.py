"""Each batch of a pass gets draws of its own: from `key`, or from a state that advances."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

import svrg_optax as svrg
from tests.library.oracles import assert_close
from tests.library.passes.forms import EXPLICIT, MESH
from tests.library.passes.test_stacks import variances

ONES, KEY = np.ones((6, 4, 8), "f4"), jax.random.key(0)
W = np.zeros(8, "f4")
GRAPH, REST = nnx.split(nnx.Dropout(0.5, rngs=nnx.Rngs(0)))
either_kind = pytest.mark.parametrize("stacked", [False, True], ids=["stream", "stack"])


def nnx_loss(w, batch, rest):
    """Its gradient is the mean of the batch's masks."""
    model = nnx.merge(GRAPH, rest)
    return jnp.sum(w * model(batch).mean(0)), nnx.state(model)


def masks():
    model = nnx.merge(GRAPH, REST, copy=True)
    return np.array([model(batch).mean(0) for batch in ONES])


@either_kind
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"mesh": MESH},
        {"mesh": MESH, "separable": True},
        {"mesh": EXPLICIT, "axis_name": "batch"},
    ],
    ids=["one", "auto", "separable", "explicit"],
)
def test_the_full_gradient_advances_a_copy_of_the_state(stacked, options):
    f = svrg.full_grad(nnx_loss, stateful=True, stacked=stacked, **options)
    assert_close([f(W, ONES, REST), f(W, ONES, REST)], 2 * [masks().mean(0)])


@either_kind
def test_so_do_a_cache_and_the_diagnostics(stacked):
    options, expected = {"stateful": True, "stacked": stacked}, masks()
    with_metrics = lambda *args: (lambda value, rest: (value, (rest, 1)))(*nnx_loss(*args))
    _, cache = svrg.cached_full_grad(with_metrics, has_aux=True, **options)(W, ONES, REST)
    assert_close(np.array(cache), expected)
    raw, corrected = svrg.variance_report(nnx_loss, **options)(W, W, ONES, REST)
    assert_close((tuple(raw), corrected.total), (variances(expected), 0))
    best = svrg.coefficient_statistics(nnx_loss, **options)(W, W, ONES, REST)
    assert_close(best.coefficient, np.ones(8))


def test_a_state_lasts_from_one_block_of_a_long_sum_to_the_next():
    f = functools.partial(svrg.full_grad, lambda p, x, count: (p * count, count + 1), stateful=True)
    assert [f(stacked=kind)(1.0, np.ones((301, 1)), 0) for kind in (False, True)] == [150, 150]


@pytest.mark.parametrize(
    "make",
    [
        svrg.full_grad,
        svrg.pmap_full_grad,
        svrg.cached_full_grad,
        lambda *a, **k: functools.partial(svrg.variance_report(*a, **k), W),
        lambda *a, **k: functools.partial(svrg.coefficient_statistics(*a, **k), W),
    ],
    ids=["full_grad", "pmap", "cached", "variance", "coefficient"],
)
def test_every_pass_refuses_a_state_whose_keys_it_would_not_advance(make):
    with pytest.raises(ValueError, match=r"`args` has a random key .*\['rngs'\].*`stateful=True`"):
        make(nnx_loss, has_aux=True)(W, ONES, REST)


def in_a_scan(key):
    return jax.lax.scan(lambda _, k: (None, jax.random.normal(k)), None, jax.random.split(key))[1][
        0
    ]


@pytest.mark.parametrize(
    ("draw", "argument"),
    [
        (jax.random.uniform, KEY),
        (jax.random.uniform, jax.random.PRNGKey(0)),
        (lambda seed: jax.random.uniform(jax.random.key(seed)), 3),
        (lambda epoch: jax.random.uniform(jax.random.fold_in(KEY, epoch)), 3),
        (lambda key: jax.random.gamma(key, 2.0), KEY),
        (jax.checkpoint(jax.jit(jax.random.normal)), KEY),
        (lambda key: jax.lax.cond(True, jax.random.normal, lambda _: 0.0, key), KEY),
        (in_a_scan, KEY),
    ],
    ids=["key", "raw key", "seed", "epoch", "gamma", "nested", "cond", "scan"],
)
def test_however_the_draw_is_made(draw, argument):
    with pytest.raises(ValueError, match="never advances"):
        svrg.full_grad(lambda p, x, argument: p * x.mean() * draw(argument))(1.0, ONES, argument)


def test_also_among_the_parameters_and_in_a_state_that_is_returned_as_it_came():
    with pytest.raises(ValueError, match=r"`params` has a random key or seed at \['key'\]"):
        svrg.full_grad(lambda p, x: p["w"] * jax.random.normal(p["key"]))(
            {"w": 1.0, "key": KEY}, ONES
        )
    stuck = lambda p, x, state: (p * jax.random.normal(state[0]), (state[0], state[1] + 1))
    with pytest.raises(ValueError, match=r"model's state has a random key or seed at \[0\]"):
        svrg.full_grad(jax.jit(stuck), stateful=True)(1.0, ONES, (KEY, 0))


def test_a_key_that_is_unused_or_varied_or_bound_is_no_fault():
    batches = np.arange(3).reshape(3, 1)
    draw = lambda key, number: jax.random.uniform(jax.random.fold_in(key, number))
    expected = np.mean([draw(KEY, number) for number in range(3)])
    by_batch = lambda p, x, key: p * draw(key, x[0])
    assert_close(svrg.full_grad(by_batch)(1.0, batches, KEY), expected)
    by_name = lambda p, x, unused, key: p * jax.random.uniform(key)
    assert_close(svrg.full_grad(by_name)(1.0, batches, KEY, key=KEY), expected)
    bound = functools.partial(lambda p, x, count, key: p * count * draw(key, 0), key=KEY)
    assert_close(svrg.full_grad(bound)(1.0, batches, 2), 2 * draw(KEY, 0))
