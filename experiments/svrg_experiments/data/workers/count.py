"""Chooses the number of worker processes, when the user does not."""

import contextlib
import math
import os
import sys
from pathlib import Path

from svrg_experiments.data.augmentation.transforms import is_tiny
from svrg_experiments.data.dataset import Dataset

# Most of the work on a photograph is done outside Python's lock, so threads can use a few cores.
_MOST_CORES_FOR_THREADS = 4
# The other cores are for the training process, and for the threads that feed its devices.
_SHARE_OF_CORES = 0.75
# Every worker takes memory, and a host may run a training process for each of its accelerators.
_MOST_WORKERS = 64
# A worker makes tiny images many times faster than photographs, so fewer workers are enough.
_MOST_WORKERS_FOR_TINY_IMAGES = 16
# A worker should have more to do in an epoch than it costs to start: 2,000 images of CIFAR's
# size, or 40 photographs.
_LEAST_VALUES_PER_WORKER = 6_000_000
# A container's allowance of CPU time and the period that it is for, in cgroups 2 and cgroups 1.
_QUOTA_FILES = (("cpu.max",), ("cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"))
_CGROUP = Path("/sys/fs/cgroup")


def default_workers(dataset: Dataset, *, augment: bool = True) -> int:
    """The workers that suit this host and these data, or 0 if threads would do as well.

    Pass the run's own `augment`: without it, data in memory leave workers nothing to do.
    """
    cores = usable_cores()
    nothing_to_do = dataset.standard is not None or (dataset.in_memory and not augment)
    if nothing_to_do or cores <= _MOST_CORES_FOR_THREADS or sys.platform == "win32":
        return 0
    most = _MOST_WORKERS_FOR_TINY_IMAGES if is_tiny(dataset.image_shape) else _MOST_WORKERS
    kept_busy = len(dataset.train) * math.prod(dataset.image_shape) // _LEAST_VALUES_PER_WORKER
    workers = min(int(_SHARE_OF_CORES * cores), most, kept_busy)
    return workers if workers > 1 else 0


def usable_cores() -> int:
    """The cores that this process may run on, or its container's quota if that is less."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    for names in _QUOTA_FILES:
        # Without a quota, the files are absent or say "max" or -1.
        with contextlib.suppress(OSError, ValueError):
            words = " ".join((_CGROUP / name).read_text("ascii") for name in names).split()
            quota, period = map(int, words)
            if quota > 0:
                return min(cores or 1, math.ceil(quota / period))
    return cores or 1
