"""Refuses a run that cannot fit in memory, before it has done any work."""

import contextlib
import math
import os
from pathlib import Path
from typing import Any

import jax

from svrg_experiments import console
from svrg_experiments.errors import UsageError
from svrg_experiments.training.plan import Plan
from svrg_experiments.training.programs import Programs


def bytes_of(tree: Any) -> int:
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def bytes_on_a_device(tree: Any) -> int:
    part = lambda leaf: math.prod(leaf.sharding.shard_shape(leaf.shape)) * leaf.dtype.itemsize
    return sum(map(part, jax.tree.leaves(tree)))


def store_bytes(programs: Programs, plan: Plan) -> int:
    """The size of the run's cache or table on one device or host, or 0."""
    count = plan.stored_gradients
    return count and count * bytes_on_a_device(programs.abstract_entry())


def is_over_the_limit(size: int, programs: Programs) -> bool:
    return size > programs.settings.cache_limit_gib * 2**30


def check_store(size: int, programs: Programs, plan: Plan) -> None:
    if is_over_the_limit(size, programs):
        limit = programs.settings.cache_limit_gib
        could_spread = programs.mesh.size > 1 and not programs.shard_state
        remedies = ["Raise that", "use a smaller --cache-dtype"]
        if could_spread:
            remedies.append("--shard-state")
        if plan.store == "cache" and programs.settings.window:
            remedies.append("a shorter --window")
        elif plan.store == "cache":
            remedies += ["--window 32", "drop --cached"]
        raise UsageError(
            f"The {plan.store} would take {console.size(size)}, over --cache-limit-gib "
            f"{limit:g}. {', or '.join(remedies)}"
        )


def check_memory(state: Any, batch_values: int) -> None:
    """Counts only what is certain: the state, a gradient and a batch."""
    batch = 4 * batch_values // jax.device_count()
    needed, limit = bytes_on_a_device(state) + bytes_of(state.params) + batch, _memory()
    if needed > limit:
        raise UsageError(
            f"This run needs at least {console.size(needed)} of memory, and has "
            f"{console.size(limit)}. Lower --image-size or --batch-size, or take a smaller --model"
        )


def _memory() -> float:
    if limit := (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit"):
        return limit
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ImportError, OSError, ValueError):
        import resource

        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limit for limit in limits if limit > 0)
