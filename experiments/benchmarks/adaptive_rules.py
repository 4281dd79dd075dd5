"""The candidate designs for `adaptive_svrg`, as one transformation with switches."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

import svrg_optax as svrg


class Rule(NamedTuple):
    """The fields may be traced, so that one compiled program serves every rule."""

    decay: float
    one: bool = False  # Apply 1 on a snapshot's own step. If not, the run's first step applies 0.
    restart: bool = False  # Forget the averages at each snapshot.
    centre: bool = False  # Average <g - full_grad, v> in place of <g, v>. Their means are equal.


RULES = {
    "carry 0.9": Rule(0.9),
    "one 0.5": Rule(0.5, one=True),
    "one 0.9": Rule(0.9, one=True),
    "one 0.98": Rule(0.98, one=True),
    "restart 0.9": Rule(0.9, one=True, restart=True),
    "centred 0.9": Rule(0.9, one=True, centre=True),
}


def candidate(rule: Rule, steps_per_epoch: int) -> optax.GradientTransformationExtraArgs:
    """Assumes `snapshot_grads`, and a snapshot at the start of each epoch."""
    inner = svrg.alpha_svrg(0.0)

    def init(params: Any) -> Any:
        zeros = lambda: jax.tree.map(lambda _: jnp.zeros(()), params)
        return {"svrg": inner.init(params), "cross": zeros(), "power": zeros()}

    def update(grads: Any, state: Any, params: Any = None, **keywords: Any) -> Any:
        full, fresh = state["svrg"].full_grad, state["svrg"].count % steps_per_epoch == 0
        alpha = jax.tree.map(
            lambda c, p: jnp.where(fresh & rule.one, 1, jnp.clip(c / jnp.maximum(p, 1e-30), 0, 1)),
            state["cross"],
            state["power"],
        )
        updates, new = inner.update(grads, state["svrg"], coefficient=alpha, **keywords)
        control = optax.tree.sub(keywords["snapshot_grads"], full)
        signal = optax.tree.add_scale(grads, -jnp.float32(rule.centre), full)
        keep = jnp.where(fresh & rule.restart, 0, rule.decay)
        average = lambda old, x, y: keep * old + (1 - rule.decay) * jnp.sum(x * y)
        return updates, {
            "svrg": new,
            "cross": jax.tree.map(average, state["cross"], signal, control),
            "power": jax.tree.map(average, state["power"], control, control),
        }

    return optax.GradientTransformationExtraArgs(init, update)
