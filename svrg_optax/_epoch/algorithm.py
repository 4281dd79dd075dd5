"""An epoch of α-SVRG as one pure function: the paper's algorithm."""

import functools
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax.typing import DTypeLike

from svrg_optax._base import mesh_axes
from svrg_optax._chain import placement, states
from svrg_optax._chain.snapshots import take_snapshot
from svrg_optax._mars import ExactMARSState
from svrg_optax._passes import counters, stacks
from svrg_optax._passes.batches import Batch
from svrg_optax._passes.cache import cached_full_grad
from svrg_optax._passes.full_grad import full_grad
from svrg_optax._passes.loss import Inputs, Loss, LossFn, WeightFn
from svrg_optax._svrg.windowed import WindowedSVRGState


def train_epoch(
    loss_fn: LossFn,
    tx: optax.GradientTransformation,
    *,
    stateful: bool = False,
    cached: bool = False,
    dtype: DTypeLike | None = jnp.float32,
    weight_fn: WeightFn | None = None,
) -> Callable[..., tuple[Any, ...]]:
    """Returns a jitted function that takes a snapshot, and then one step for each batch.

    It is `f(params, opt_state, batches, *args, key=None)`, and gives `(params, opt_state, losses)`.
    `batches` is a stack: a tree of arrays whose axis 0 counts batches, as `jax.lax.scan` takes it.
    The snapshot covers that stack, which may be an epoch or the next few batches of a stream. Given
    a key, batch `i` gets `key=jax.random.fold_in(key, i)` in each of its gradients. If `tx` holds
    no SVRG there is no snapshot, so the same loop trains the baseline. `f` donates nothing.

    Args:
        loss_fn: `loss_fn(params, batch, *args)` is the mean loss of a batch.
        tx: The optimizer, with :func:`alpha_svrg` or :func:`adaptive_svrg` first in its chain.
        stateful: The first of `args` is the model's state, such as BatchNorm's statistics, and
            `loss_fn` returns `(loss, state)`. Only the steps at the current parameters advance
            it, and the snapshot's pass sees its floats as they were at the start. `f` then gives
            `(params, opt_state, state, losses)`.
        cached: Keeps each batch's gradient at the snapshot, so that a step takes two gradients and
            not three. :func:`cache_bytes` gives the memory that this needs.
        dtype: The format of those gradients, as in :func:`cached_full_grad`.
        weight_fn: As in :func:`full_grad`. A batch of weight 0 has a gradient of 0.

    Examples:
        >>> import jax.numpy as jnp, optax, svrg_optax as svrg
        >>> loss = lambda p, batch: jnp.mean((p - batch) ** 2) / 2
        >>> tx = optax.chain(svrg.alpha_svrg(1.0), optax.sgd(0.5))
        >>> batches = jnp.array([[1.0], [3.0]])
        >>> params, opt_state, losses = svrg.train_epoch(loss, tx)(0.0, tx.init(0.0), batches)
        >>> print(params, losses)
        1.5 [0.5 2. ]
    """
    loss = Loss(loss_fn, stateful, weight_fn, stacked=True, aux_keyword="stateful")
    if not hasattr(tx, "update"):
        raise TypeError(f"`tx` must be an Optax optimizer, got {type(tx).__name__}.")
    update = optax.with_extra_args_support(tx).update
    snapshot_pass = _snapshot_pass(loss, cached, dtype)

    @jax.jit
    def epoch(params: Any, opt_state: Any, batches: Any, *args: Any, key: Any = None) -> Any:
        _check(opt_state, stateful, args)
        snapshot, (stack,), cache = loss.inputs(params, args, key), loss.read(batches), None
        if corrects := states.holds(opt_state, states.SVRGState):
            mean, cache = snapshot_pass(snapshot, stack)
            opt_state = take_snapshot(opt_state, params, mean)

        @jax.jit  # So that it is traced once, for its types and for the loop.
        def step(carry: Any, item: tuple[Batch, Any]) -> tuple[Any, jax.Array]:
            (params, opt_state, model_state), (batch, stored) = carry, item
            now = Inputs(params, (*model_state, *args[stateful:]), key)
            grad_at = lambda params: loss.for_a_step(now._replace(params=params), batch)[1]
            (value, advanced), grads = loss.for_a_step(now, batch)
            keywords: dict[str, Any] = {}
            if corrects:
                keywords["snapshot_grads"] = stored if cached else grad_at(snapshot.params)
            elif states.holds(opt_state, ExactMARSState):
                keywords["snapshot_grad_fn"] = grad_at
            updates, opt_state = update(grads, opt_state, params, **keywords)
            new = optax.apply_updates(params, updates), opt_state, (advanced,)[:stateful]
            return mesh_axes.sharded_like(new, carry), value

        carry = _widened(step, (params, opt_state, args[:stateful]), (stack, cache))
        (params, opt_state, model_state), losses = stacks.scan(step, carry, (stack, cache))
        return params, opt_state, *model_state, losses

    return epoch


def _snapshot_pass(loss: Loss, cached: bool, dtype: DTypeLike | None) -> Callable[..., Any]:
    """Returns a function that gives the full gradient, and the cache or None."""

    def loss_fn(params: Any, item: Any, *args: Any, **key: Any) -> Any:
        batch, counts = item
        result = loss.loss_fn(params, batch, *counters.placed(counts, args), **key)
        return loss.checked(result)[0]

    make = functools.partial(cached_full_grad, dtype=dtype, max_bytes=sys.maxsize)
    over = (make if cached else full_grad)(
        loss_fn, weight_fn=lambda item: loss.weight(item[0]), stacked=True
    )

    def run(at: Inputs, stack: Batch) -> Any:
        items = stack.data, counters.of_each_step(loss, at, stack) if loss.has_aux else []
        result = over(at.params, items, *at.args, key=at.key)
        return result if cached else (result, None)

    return run


def _widened(step: Callable[..., Any], carry: Any, items: Any) -> Any:
    """An optimizer may widen its state at its first step, and a loop's types cannot change."""
    (_, after, _), _ = jax.eval_shape(step, carry, jax.tree.map(lambda x: x[0], items))
    widen = lambda old, new: old if old.dtype == new.dtype else old.astype(new.dtype)
    return carry[0], jax.tree.map(widen, carry[1], after), carry[2]


def _check(opt_state: optax.OptState, stateful: bool, args: tuple[Any, ...]) -> None:
    if states.holds(opt_state, WindowedSVRGState):
        raise ValueError(
            "`train_epoch` takes its own snapshots, so it cannot run `windowed_svrg`. Use "
            "`optax.chain(alpha_svrg(alpha), inner)`, and call it on a stack of the next `window` "
            "batches: that is the same method, with one step for each batch."
        )
    if stateful and not args:
        raise TypeError("With `stateful=True`, pass the model's state after `batches`.")
    placement.check_chain(opt_state)
