"""Chooses the number of worker processes, when the user does not."""

import math
import sys

from svrg_experiments.data.augmentation.transforms import is_tiny
from svrg_experiments.data.cores import usable_cores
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
