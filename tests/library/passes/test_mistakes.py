"""Inputs that are easy to get wrong: each is right, or gets the leaf and the remedy."""

import collections
import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import svrg_optax as svrg
from tests.library import oracles
from tests.library.oracles import assert_close
from tests.library.passes.forms import every_exact_form

PARAMS, BATCHES = oracles.problem((16, 16))
X, Y = BATCHES[0]["x"], BATCHES[0]["y"]
MISFITS = TypeError, ValueError  # What JAX raises for shapes that do not fit.
stacked = lambda tree: jax.tree.map(lambda x: np.stack(8 * [x]), tree)
per_device = lambda tree: jax.tree.map(lambda x: x.reshape(8, -1, *x.shape[1:]), tree)


@every_exact_form
@pytest.mark.parametrize("kind", [collections.UserDict, types.MappingProxyType])
def test_a_mapping_that_is_no_dict(form, kind):
    batches = [kind({"inner": kind(batch)}) for batch in BATCHES]
    result = form(lambda p, batch: oracles.loss(p, batch["inner"]))(PARAMS, batches)
    assert_close(result, oracles.gradient(PARAMS, *BATCHES))


@pytest.mark.parametrize("weight_fn", [None, len])
@pytest.mark.parametrize(
    ("leaf", "message"),
    [
        (np.array(16 * ["a"]), r"strings at \['id'\] of batch 1 in `batches`.* Drop it"),
        (16 * [b"a"], r"strings at \['id'\]\[0\]"),
        (collections.UserDict(name="a"), r"strings at \['id'\]\['name'\]"),
        (np.array(16 * [None]), r"ndarray \(object\) at \['id'\]"),
        (np.zeros(16, "datetime64[s]"), r"datetime64\[s\]\) at \['id'\]"),
        (np.zeros(16, "timedelta64[s]"), r"timedelta64\[s\]\) at \['id'\]"),
        (scipy.sparse.eye(16), r"at \['id'\].* `BCOO.from_scipy_sparse`"),
    ],
)
def test_leaves_that_are_not_numbers(leaf, message, weight_fn):
    with pytest.raises(TypeError, match=message):
        svrg.full_grad(oracles.loss, weight_fn=weight_fn)(
            PARAMS, [BATCHES[0], BATCHES[1] | {"id": leaf}]
        )


@pytest.mark.parametrize("batches", [(X, Y[:, 0]), [X, Y[:, 0]], ({"x": X}, Y), (X, Y, Y[:, 0])])
def test_the_parts_of_one_batch_are_refused(batches):
    with pytest.raises(ValueError, match=r"`batches` has .* at \[1\].* `\[\(x, y\)\]`"):
        svrg.full_grad(oracles.loss)(PARAMS, batches)


def test_parts_that_could_be_two_batches_get_a_warning():
    f, two = svrg.full_grad(lambda p, x: p * x.mean()), (X[:, 0], Y[:, 0])
    for batches in (two, [two[0], two[1] > 0]):
        with pytest.warns(UserWarning, match="parts of one batch") as caught:
            assert_close(f(1.0, batches), np.mean(batches))
        assert sys.version_info < (3, 12) or caught[0].filename == __file__
    for batches in (list(two), iter(two), (two[0], two[1][:3])):
        f(1.0, batches)  # A warning would be an error here.


def test_ragged_batches_with_a_pmap_axis():
    loss = lambda p, batch: p * batch["x"].mean()
    batches = per_device([{"x": X}, {"x": X[:8]}])
    with pytest.raises(ValueError, match=r"\(8, 1, 8\) at \['x'\].* pmap axis. Merge"):
        svrg.pmap_full_grad(loss)(1.0, batches)
    with pytest.warns(UserWarning, match=r"\(8, 1, 8\) at \['x'\].* `weight_fn`"):
        svrg.full_grad(loss)(1.0, batches)
    result = svrg.pmap_full_grad(loss, weight_fn=lambda batch: batch["x"].size)(1.0, batches)
    assert_close(result, np.r_[X, X[:8]].mean())


def test_ragged_time_major_batches_get_a_warning():
    with pytest.warns(UserWarning, match=r"\(16, 3\) at \['x'\].* time or devices.* `weight_fn`"):
        svrg.full_grad(lambda p, b: p * b["x"].mean())(1.0, [{"x": X}, {"x": X[:, :3]}])


def test_sequences_of_several_lengths_with_one_label_each_get_none():
    batches = [(X, Y[:, 0]), (X[:, :3], Y[:, 0])]
    result = svrg.pmap_full_grad(lambda p, b: p * b[0].mean())(1.0, batches)
    assert_close(result, (X.mean() + X[:, :3].mean()) / 2)


@every_exact_form
def test_a_loss_that_fails_on_a_pmap_axis(form):
    f, zeros = form(oracles.loss), jax.tree.map(np.zeros_like, PARAMS)
    with pytest.raises(MISFITS, match=r"`batches` has the shape \(8, 2, 8\) at \['x'\].* Merge"):
        f(PARAMS, per_device(BATCHES))
    with pytest.raises(MISFITS, match=r"`params` has the shape \(8, 4\) at \['b'\].* one copy"):
        f(stacked(zeros), BATCHES)


def test_an_error_of_the_loss_s_own_is_left_alone():
    with pytest.raises(KeyError, match="label") as caught:
        svrg.full_grad(lambda p, batch: batch["label"])(PARAMS, per_device(BATCHES))
    assert "pmap" not in str(getattr(caught.value, "__notes__", ""))


def test_replicas_that_the_loss_would_broadcast_over():
    loss, replicas = lambda w, x: jnp.mean(jnp.tensordot(x, w, (1, -2))), stacked(PARAMS["w"])
    with pytest.raises(ValueError, match=r"\(8, 8, 4\) at the root.* one copy"):
        svrg.pmap_full_grad(loss)(jax.pmap(lambda w: w)(replicas), [X])
    with pytest.warns(UserWarning, match="one copy"):
        svrg.full_grad(loss)(replicas, [X])
    ensemble = replicas * np.arange(8, dtype="f4")[:, None, None]
    assert_close(svrg.pmap_full_grad(loss)(ensemble, [X]), jax.grad(loss)(ensemble, X))


def test_parameters_that_are_all_integers():
    with pytest.raises(TypeError, match="no floating-point leaf"):
        svrg.full_grad(lambda p, x: jnp.mean(p * x))(1, [X])


@pytest.mark.parametrize("argument", [True, 3, "train"])
@pytest.mark.parametrize("make", [svrg.full_grad, svrg.pmap_full_grad, svrg.cached_full_grad])
def test_an_argument_that_must_be_static_gets_the_remedy(make, argument):
    loss = lambda params, batch, flag: (params * batch).sum() * (2 if flag else 1)
    with pytest.raises(TypeError, match=r"`args` has a \w+ at \[0\].* `functools\.partial"):
        make(loss)(1.0, [np.ones(4, "f4")], argument)


def test_a_function_among_the_parameters_is_named():
    with pytest.raises(TypeError, match=r"a function at \['activation'\].* `eqx\.partition"):
        svrg.full_grad(lambda p, b: p["w"])({"w": 1.0, "activation": lambda x: x}, [np.ones(4)])
