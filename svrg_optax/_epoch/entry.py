"""`train_epoch`: brings a call into the algorithm's form, and reports what went wrong in it."""

import functools
import itertools
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
import optax
from jax.sharding import Mesh
from jax.typing import DTypeLike

from svrg_optax._base import checks, compat
from svrg_optax._epoch import algorithm, loops, optimizers
from svrg_optax._epoch.algorithm import Carry, Outcome, Reads
from svrg_optax._passes import devices, ends
from svrg_optax._passes.batches import Batch
from svrg_optax._passes.cache import CachingPass
from svrg_optax._passes.loss import Loss, LossFn, WeightFn
from svrg_optax._passes.partitioned import Partitioning
from svrg_optax._passes.summing import Pass
from svrg_optax._storage import formats


def train_epoch(
    loss_fn: LossFn,
    tx: optax.GradientTransformation,
    *,
    stacked: bool = True,
    stateful: bool = False,
    has_aux: bool = False,
    weight_fn: WeightFn | None = None,
    cached: bool = False,
    dtype: DTypeLike | None = None,
    max_bytes: int = formats.MAX_BYTES,
    mesh: Mesh | None = None,
    axis_name: str = "data",
) -> Callable[..., tuple[Any, ...]]:
    """Returns a function that takes a snapshot, and then one step for each batch.

    It is `f(params, opt_state, batches, *args, key=None, snapshot_batches=None)`, and gives
    `(params, opt_state, losses)`, with a loss for each step. The snapshot covers `batches`, which
    may be an epoch or the next few batches of a stream. If `tx` holds no SVRG there is no snapshot,
    so the same loop trains the baseline. `f` compiles what it runs, and donates nothing.

    Given a key, batch `i` gets `key=jax.random.fold_in(key, i)` in each of its gradients. Given
    `snapshot_batches`, the snapshot's pass reads those in place of `batches`, with random keys of
    its own. Use that for the same examples under other augmentation, or for a sample of them.

    The optimizer gets each batch's loss as `value=`. Parameters that are not floats stay as they
    are. A snapshot that is not finite is rejected with a `RuntimeWarning`, and that epoch is not
    corrected. On a stack, `f` is a pure function for `jit`, `vmap` and `scan`, and `f.lower`
    compiles it ahead of time. There it cannot warn, so read :func:`snapshot_status`.

    Args:
        loss_fn: `loss_fn(params, batch, *args)` is the mean loss of a batch.
        tx: The optimizer, with :func:`alpha_svrg` or :func:`adaptive_svrg` first in its chain.
        stacked: Whether `batches` is a stack: a tree of arrays whose axis 0 counts batches, as
            `jax.lax.scan` takes it. With `False` it is a loader: any iterable of batches, which
            may differ in size. A loader is read twice, for the snapshot and for the steps, and only
            a few of its batches are held at a time.
        stateful: The first of `args` is the model's state, such as BatchNorm's statistics, and
            `loss_fn` returns `(loss, state)`. Only the steps at the current parameters advance it.
            The snapshot pass works on a copy, and does not change it. `f` then gives
            `(params, opt_state, state, losses)`.
        has_aux: `loss_fn` returns `(loss, aux)`, or with `stateful`, `(loss, (state, aux))`. The
            last result of `f` is then `(losses, auxes)`, each stacked by step.
        weight_fn: As in :func:`full_grad`. A batch of weight 0 has a gradient of 0.
        cached: Keeps each batch's gradient at the snapshot, so that a step takes two gradients and
            not three. :func:`cache_bytes` gives the memory that this needs. A loader is then read
            once and its batches are kept, so it may be a generator.
        dtype: The format of those gradients, as in :func:`cached_full_grad`. By default they lose
            no precision.
        max_bytes: The most that the cache may take on one device.
        mesh: Shards each batch and the cache over an axis of this mesh. A batch whose size is not a
            multiple of the number of devices is replicated. Without it, `f` runs where its inputs
            are.
        axis_name: The axis of `mesh` that splits the data.

    Examples:
        >>> import jax.numpy as jnp, optax, svrg_optax as svrg
        >>> loss = lambda p, batch: jnp.mean((p - batch) ** 2) / 2
        >>> tx = optax.chain(svrg.alpha_svrg(1.0), optax.sgd(0.5))
        >>> batches = jnp.array([[1.0], [3.0]])
        >>> params, opt_state, losses = svrg.train_epoch(loss, tx)(0.0, tx.init(0.0), batches)
        >>> print(params, losses)
        1.5 [0.5 2. ]
    """
    if not hasattr(tx, "update"):
        raise TypeError(f"`tx` must be an Optax optimizer, got {type(tx).__name__}.")
    partitioning = Partitioning(mesh, axis_name)
    loss = Loss(loss_fn, has_aux, weight_fn, stacked, stateful, partitioning)
    caching_pass = CachingPass(loss, dtype, max_bytes)
    step = functools.partial(algorithm.step, loss, optax.with_extra_args_support(tx))
    loop = loops.over_a_stack(step) if stacked else loops.over_a_loader(step, partitioning)
    run: Any = functools.partial(algorithm.epoch, caching_pass if cached else Pass(loss), loop)

    @partitioning.jit
    def run_on_stacks(start: Any, opt_state: Any, stack: Batch, other: Batch | None) -> Outcome:
        reads = Reads([other or stack], [stack], other_draws=other is not None)
        return run(start, Carry.first(start, opt_state), reads)

    def epoch(
        params: optax.Params,
        opt_state: optax.OptState,
        batches: Any,
        *args: Any,
        key: Any = None,
        snapshot_batches: Any = None,
    ) -> tuple[Any, ...]:
        if cached and snapshot_batches is not None:
            raise ValueError(
                "`snapshot_batches` cannot fill a cache, since a step needs its own batch's "
                "gradient. Remove either `snapshot_batches` or `cached=True`."
            )
        start = loss.inputs(params, args, key)
        start, opt_state = partitioning.place_shared((start, opt_state))
        takes_snapshot = optimizers.needs(opt_state).snapshot
        if stacked:
            (stack,) = loss.read_to_devices(batches)
            (other,) = (
                [None] if snapshot_batches is None else loss.read_to_devices(snapshot_batches)
            )
            if cached and takes_snapshot:
                caching_pass.check_size(start.params, len(stack.position))
            outcome = run_on_stacks(start, opt_state, stack, other)
        else:
            reads = _reads(loss, batches, snapshot_batches, takes_snapshot, cached)
            if cached and takes_snapshot and (count := ends.declared_length(batches)):
                caching_pass.check_size(start.params, count)
            carry = loops.copied(Carry.first(start, opt_state))
            outcome = run(devices.from_host(start), carry, reads)

        outcome.findings.check()
        _warn_if_rejected(outcome)
        params, opt_state, state, _ = outcome.carry
        by_step = (outcome.losses, outcome.auxes) if has_aux else outcome.losses
        return (params, opt_state, state, by_step) if stateful else (params, opt_state, by_step)

    vars(epoch)["lower"] = jax.jit(epoch).lower
    return epoch


def _reads(
    loss: Loss, batches: Any, snapshot_batches: Any, takes_snapshot: bool, cached: bool
) -> Reads:
    """What the pass and the steps will read from a loader. No batch is read yet."""
    of_the_steps = loss.read_to_devices(batches)
    if not takes_snapshot:
        return Reads((), of_the_steps)
    if cached:
        of_the_pass, kept = itertools.tee(of_the_steps)
        return Reads(of_the_pass, kept)
    if snapshot_batches is not None:
        return Reads(loss.read_to_devices(snapshot_batches), of_the_steps, other_draws=True)
    if isinstance(batches, Iterator):
        ends.declared_length(batches)  # One with no end needs another remedy.
        raise TypeError(
            f"`batches` is a {type(batches).__name__}, which can be read only once. An epoch "
            "reads its batches twice: for the snapshot and for the steps. Pass a list, or a "
            "loader that starts again in each `for` loop. Or give the snapshot a second "
            "generator, as `snapshot_batches`. Or pass `cached=True`, which reads it once and "
            "keeps the batches."
        )
    return Reads(loss.read_to_devices(batches), of_the_steps)


def _warn_if_rejected(outcome: Outcome) -> None:
    accepted = outcome.accepted
    if accepted is None or checks.is_traced(accepted) or devices.fetched(accepted):
        return
    bad = np.flatnonzero(~np.isfinite(jax.device_get(outcome.losses)))
    clue = f" The first loss that is not finite is that of step {bad[0]}." if len(bad) else ""
    warnings.warn(
        "Snapshot rejected: the parameters or a batch's gradient are not finite, so this epoch "
        f"computed SVRG's extra gradients, but corrected nothing.{clue} If the data have a NaN or "
        "an infinity, every epoch will be like this until you remove it.",
        RuntimeWarning,
        stacklevel=3,
        **compat.AT_THE_CALLER,
    )
