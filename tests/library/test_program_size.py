"""Programs stay quick to compile as a model's arrays multiply.

XLA's time follows the number of operations, and on a CPU also the number of different kernels.
"""

import functools
import re
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
import pytest

import svrg_optax as svrg

FEW, MANY = 6, 18


def update(tx, **keywords):
    """`keywords` are functions of a traced tree like the parameters."""
    tx = optax.with_extra_args_support(tx)

    def step(state, params, grads, index):
        given = {name: make(params) for name, make in keywords.items()}
        return tx.update(grads, state, params, batch_index=index, **given)

    return step, tx.init


def snapshot(state, params, grads, index):
    return svrg.take_snapshot(state, params, grads)


def in_a_sweep(function, init):
    """Two runs under `vmap`, where a `cond` on their own values would be no help."""

    def mapped(states, params, grads, index):
        twice = jax.tree.map(lambda x: jnp.stack([x, 2 * x]), (params, grads))
        return jax.vmap(function, (0, 0, 0, None))(states, *twice, index)

    return mapped, lambda params: jax.vmap(lambda _: init(params))(jnp.arange(2))


def reader(state, params, grads, index):
    return state, [svrg.applied_coefficient(state, per_leaf=x) for x in (False, True)]


same, by_function = lambda params: params, lambda params: lambda snapshot: snapshot
ALPHA = svrg.alpha_svrg(svrg.schedules.linear(0.5, 10, 8))
saga = lambda dtype: update(svrg.adaptive_saga(4, dtype=dtype))
penalty = lambda prox: update(svrg.prox.transform(prox, optax.linear_schedule(0.1, 0, 10)))
# Each has its limit on the operations for one more array, as a multiple of AdamW's.
PROGRAMS = {
    "take_snapshot": ((snapshot, ALPHA.init), 2),
    "take_snapshot-vmap": (in_a_sweep(snapshot, ALPHA.init), 3),
    "applied_coefficient": ((reader, ALPHA.init), 1),
    "alpha_svrg": (update(ALPHA, snapshot_grad_fn=by_function), 2),
    "alpha_svrg-tree": (update(ALPHA, snapshot_grads=same, coefficient=same), 3),
    "adaptive_svrg": (update(svrg.adaptive_svrg(), snapshot_grad_fn=by_function), 3),
    "windowed_svrg": (update(svrg.windowed_svrg(optax.adamw(1e-3), 0.5, 4)), 5),
    "alpha_saga": (update(svrg.alpha_saga(0.5, 4)), 3),
    "alpha_saga-vmap": (in_a_sweep(*update(svrg.alpha_saga(0.5, 4))), 5),
    "adaptive_saga-float32": (saga(jnp.float32), 4),
    "adaptive_saga-bfloat16": (saga(jnp.bfloat16), 5),
    "adaptive_saga-int8": (saga(jnp.int8), 5),
    "adaptive_saga-int4": (saga(jnp.int4), 6),
    "mars": (update(svrg.mars()), 2),
    "exact_mars": (update(svrg.exact_mars(), snapshot_grad_fn=by_function), 2),
    "prox-l1": (penalty(svrg.prox.l1(1e-3)), 2),
    "prox-ball": (penalty(svrg.prox.projection(optax.projections.projection_l2_ball)), 2),
    "prox-custom": (
        penalty(svrg.prox.custom(lambda p, step: optax.tree.scale(1 - step, p), optax.tree.sum)),
        2,
    ),
}


class Size(NamedTuple):
    operations: int
    kernels: int  # Those that differ in more than their names.


@functools.cache
def size(program, arrays):
    function, init = program
    params = [jax.ShapeDtypeStruct((64, 48) if i % 3 == 0 else (48,), "f4") for i in range(arrays)]
    lowered = jax.jit(function, donate_argnums=0).lower(
        jax.eval_shape(init, params), params, params, 0
    )
    text = re.sub(r", metadata=\{.*?\}", "", lowered.compile().as_text())
    fused = re.findall(r"^%fused\S* .*?^}", text, re.MULTILINE | re.DOTALL)
    return Size(text.count(" = "), len({re.sub(r"%\S+|param_\S+", "", body) for body in fused}))


def growth(program):
    few, many = size(program, FEW), size(program, MANY)
    return Size(many.operations - few.operations, many.kernels - few.kernels)


ADAMW = update(optax.adamw(1e-3))


def test_every_transformation_is_here():
    exported = {name for name in svrg.__all__ if name.endswith(("_svrg", "_saga", "mars"))}
    assert exported <= {name.partition("-")[0] for name in PROGRAMS}


@pytest.mark.extra
@pytest.mark.parametrize("name", PROGRAMS)
def test_more_arrays_add_few_operations_and_no_kernels(name):
    program, limit = PROGRAMS[name]
    added = growth(program)
    assert 0 < added.operations < limit * growth(ADAMW).operations
    assert added.kernels < (MANY - FEW) / 2
