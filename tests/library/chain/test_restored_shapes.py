"""`flax.serialization` and pickles check no shapes, so `update` does."""

import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import svrg_optax as svrg
from tests.library import oracles, tables, windows

PARAMS, _ = oracles.problem()
NARROW = {"w": PARAMS["w"][:, :1], "b": PARAMS["b"][:1]}  # These would broadcast.
EVERY_METHOD = {
    "alpha_svrg": svrg.alpha_svrg(1.0),
    "adaptive_svrg": svrg.adaptive_svrg(),
    "windowed_svrg": windows.tx(optax.identity()),
    "alpha_saga": svrg.alpha_saga(1.0, 3),
    "adaptive_saga": svrg.adaptive_saga(3),
    "adaptive_saga-int8": svrg.adaptive_saga(3, dtype=jnp.int8),
    "adaptive_saga-int4": svrg.adaptive_saga(3, dtype=jnp.int4),
    "mars": svrg.mars(),
    "exact_mars": svrg.exact_mars(),
}


def update(tx, state):
    keywords = {"batch_index": 0, "snapshot_grad_fn": lambda _: PARAMS}
    return jax.eval_shape(lambda state: tx.update(PARAMS, state, PARAMS, **keywords), state)


@pytest.mark.parametrize("rows", [2, 6])
@pytest.mark.parametrize("name", tables.METHODS)
def test_a_table_of_another_length(name, rows):
    tx, other = (tables.METHODS[name].tx(count) for count in (3, rows))
    stored = flax.serialization.to_bytes(other.init(PARAMS))
    with pytest.raises(ValueError, match=f"{rows} rows, but `{name}` .* `num_batches=3`"):
        update(tx, flax.serialization.from_bytes(tx.init(PARAMS), stored))


@pytest.mark.parametrize("name", EVERY_METHOD)
@pytest.mark.parametrize("other", [NARROW, {"w": PARAMS["w"]}], ids=["narrower", "fewer"])
def test_any_one_field_that_belongs_to_other_parameters(name, other):
    tx = EVERY_METHOD[name]
    right, wrong = tx.init(PARAMS), tx.init(other)
    shapes = lambda tree: list(map(np.shape, jax.tree.leaves(tree)))
    fields = [x for x in right._fields if shapes(getattr(right, x)) != shapes(getattr(wrong, x))]
    assert fields
    for field in fields:
        with pytest.raises(ValueError, match="`opt_state` "):
            update(tx, right._replace(**{field: getattr(wrong, field)}))


def test_a_table_in_another_format_goes_on_in_that_format():
    stored = svrg.alpha_saga(1.0, 3, dtype=jnp.int4).init(PARAMS)
    _, state = update(EVERY_METHOD["alpha_saga"], stored)
    assert state.table[1].codes.shape == (3, 4, 4)
    sizes = lambda table: sum(leaf.size for leaf in jax.tree.leaves(table))
    assert sizes(state.table) == sizes(stored.table)
