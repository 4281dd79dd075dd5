"""How many cores this process has."""

import contextlib
import math
import os
from pathlib import Path

# A container's allowance of CPU time and the period that it is for, in cgroups 2 and cgroups 1.
_QUOTA_FILES = (("cpu.max",), ("cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"))
_CGROUP = Path("/sys/fs/cgroup")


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
