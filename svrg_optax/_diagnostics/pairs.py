"""A batch's gradient at the snapshot, which is recomputed or read from a cache."""

from collections.abc import Sequence
from typing import Any

import optax

from svrg_optax._base import checks
from svrg_optax._passes.batches import Batch
from svrg_optax._passes.loss import Inputs, Loss
from svrg_optax._storage import formats


def source(batch: Batch, at_snapshot: Inputs, cache: Sequence[optax.Updates] | None) -> Any:
    """What `gradients` needs for the snapshot: its inputs, or the cache's entry for this batch."""
    if cache is None:
        return at_snapshot
    if batch.position >= len(cache):
        raise ValueError(
            f"`snapshot_grads` has {len(cache)} entries, and `batches` more. "
            "Pass the batches that filled it."
        )
    return cache[batch.position]


def gradients(loss: Loss, batch: Batch, inputs: Inputs, other: Any) -> tuple[Any, Any]:
    """The batch's gradient at `inputs`, and at the snapshot whose `source` is `other`."""
    grads = loss.grad(inputs, batch)
    if isinstance(other, Inputs):
        other = loss.grad(other, batch)
    other = formats.decode_tree(other, grads)
    return grads, checks.aligned("snapshot_grads", other, grads, "Pass a gradient for each batch.")
