"""Compiles for a TPU v5e and an H100 without either, and reads the compiled programs."""

import functools
import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from svrg_experiments.dry_run import topology
from svrg_experiments.machines import devices

# What the GPU's compiler would ask the device: the figures of an H100 SXM, as a text protobuf.
_H100 = """
platform_name: "CUDA"
runtime_version { major: 13 }
dnn_version_info { major: 9 minor: 12 }
gpu_device_info {
  cuda_compute_capability { major: 9 }
  core_count: 132  fpus_per_core: 128  clock_rate_ghz: 1.98
  device_memory_size: 80000000000  memory_bandwidth: 3350000000000  l2_cache_size: 52428800
  threads_per_warp: 32  threads_per_block_limit: 1024  threads_per_core_limit: 2048
  registers_per_block_limit: 65536  registers_per_core_limit: 65536
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 232448
  shared_memory_per_core: 233472
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
}
"""
_OPERATION = re.compile(r"^\s*(?:ROOT )?\S+ = (.+?) ([a-z][a-z-]*)\(", re.MULTILINE)
_FUSED = re.compile(r"^%?\S*fus(?:ed|ion)\S* \(.*?^}", re.MULTILINE | re.DOTALL)
_COLLECTIVES = ("all-reduce", "all-gather", "reduce-scatter", "all-to-all", "collective-permute")


class Program(NamedTuple):
    text: str  # After all optimisation.
    memory: Any  # On one device, as `memory_analysis` gives it.

    @property
    def temporaries(self) -> int:
        return self.memory.temp_size_in_bytes

    @property
    def cycles(self) -> int:
        """A TPU's estimate, which counts a loop's body once and both sides of a branch."""
        return _sum_of_cycles(self.text)

    @property
    def cycles_outside_loops(self) -> int:
        names = re.findall(r"\b(?:body|condition)=(\S+?),", self.text)
        loops = (self.text.partition(f"\n{name} (")[2].partition("\n}")[0] for name in names)
        return self.cycles - sum(map(_sum_of_cycles, loops))

    def sizes(self, *kinds: str) -> list[int]:
        """For each operation of these kinds, the number of values in its largest result."""
        return _sizes(self.text, kinds)

    @property
    def collectives(self) -> list[int]:
        return self.sizes(*_COLLECTIVES, *(f"{kind}-start" for kind in _COLLECTIVES))

    @property
    def copies(self) -> list[int]:
        """Those that fill a buffer. One inside a fused computation only converts as it reads."""
        return _sizes(_FUSED.sub("", self.text), ["copy"])


@functools.cache
def mesh(chip: str, count: int = 1) -> Mesh:
    """One device or four, of `v5e` or `h100`."""
    if chip == "v5e":
        chips = list(topology.mesh("v5e:2x2").devices)
    else:
        options: dict[str, Any] = {"target_config": _H100, "topology": f"1x1x{count}"}
        chips = topologies.get_topology_desc("h100", "cuda", **options).devices
    return Mesh(np.array(chips[:count]), ("data",))


def placed(tree: Any, where: Any, *axes: str) -> Any:
    """Abstract arrays like `tree`, with a tree of shardings, or on a mesh split along `axes`."""
    if isinstance(where, Mesh):
        where = jax.tree.map(lambda _: NamedSharding(where, PartitionSpec(*axes)), tree)
    return devices.abstract(tree, where)


def compiled(function: Any, *args: Any, **jit_options: Any) -> Program:
    """`args` come from :func:`placed`. A leaf with no sharding would land on the CPU."""
    lowered = jax.jit(function, **jit_options).lower(*args)
    on_gpu = jax.tree.leaves(args)[0].sharding.mesh.devices.flat[0].platform != "tpu"
    # Tuning would run kernels on the device.
    options: dict[str, Any] = {"xla_gpu_autotune_level": 0} if on_gpu else {}
    return read(lowered.compile(options))


def read(executable: jax.stages.Compiled) -> Program:
    return Program(executable.as_text() or "", executable.memory_analysis())


def _sizes(text: str, kinds: Sequence[str]) -> list[int]:
    values = lambda shape: math.prod(map(int, filter(None, shape.split(","))))
    largest = lambda result: max(map(values, re.findall(r"\[([\d,]*)\]", result)), default=0)
    return [largest(result) for result, kind in _OPERATION.findall(text) if kind in kinds]


def _sum_of_cycles(text: str) -> int:
    return sum(map(int, re.findall(r'"estimated_cycles":"(\d+)"', text)))
