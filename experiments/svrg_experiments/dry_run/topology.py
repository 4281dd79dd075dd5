"""TPUs that can be compiled for, by the TPU's own compiler, on a machine that has none."""

import importlib.util
import re

import jax
import numpy as np
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from svrg_experiments.dry_run import libtpu
from svrg_experiments.errors import UsageError

# The two ways in which releases of the compiler say what a program needs, and what a chip has.
_SIZE = r"([\d.]+[KMGT])"
_REFUSAL = re.compile(rf"(?:Used |\(){_SIZE}(?: of |\) exceeds available HBM \(){_SIZE}")


def mesh(name: str) -> Mesh:
    """A data-parallel mesh such as `v5e:8x8`. Call this before JAX has computed anything."""
    if importlib.util.find_spec("libtpu") is None:
        raise UsageError(
            "--topology needs the TPU's compiler, which runs on Linux. "
            'Run: pip install "svrg-optax[topology]"'
        )
    libtpu.keep_offline()
    jax.config.update("jax_platforms", "cpu")  # JAX read its own variable when it was imported.
    # JAX runs the two cores of a v4 chip as one device.
    options = {"chip_config_name": "megacore"} if name.startswith("v4") else {}
    try:
        chips = topologies.get_topology_desc(name, "tpu", **options).devices
    except RuntimeError as error:
        if "lockfile" in str(error):
            raise UsageError(
                "libtpu serves one process of a machine at a time, and another is using it"
            ) from error
        raise UsageError(
            f"--topology takes a TPU's version and shape, such as v5e:8x8 or v5p:2x2x4. {error}"
        ) from error
    return Mesh(np.array(chips), ("data",))


def capacity(chips: Mesh) -> float:
    """The bytes that a program may use on one chip. The compiler tells when it refuses one."""
    one = NamedSharding(Mesh(chips.devices.flat[:1], ("data",)), PartitionSpec())
    a_tebibyte = jax.ShapeDtypeStruct((2**19, 2**19), "float32", sharding=one)
    try:
        jax.jit(lambda x: x + 1).lower(a_tebibyte).compile()
    except RuntimeError as refusal:
        if sizes := needed_and_available(refusal):
            return sizes[1]
    raise UsageError("This release of the TPU's compiler does not say how much memory a chip has")


def needed_and_available(error: Exception) -> tuple[float, float] | None:
    """Those bytes, if `error` is the compiler's refusal of a program that is too large."""
    if "RESOURCE_EXHAUSTED" not in str(error) or not (match := _REFUSAL.search(str(error))):
        return None
    needed, available = (float(x[:-1]) * 1024 ** " KMGT".index(x[-1]) for x in match.groups())
    return needed, available
