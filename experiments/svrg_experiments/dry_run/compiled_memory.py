"""What a run takes on each chip of a TPU, according to the TPU's compiler."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import NamedSharding, PartitionSpec

from svrg_experiments.dry_run import topology
from svrg_experiments.training.methods import METHODS
from svrg_experiments.training.plan import Plan
from svrg_experiments.training.programs import Programs
from svrg_experiments.training.room import bytes_of, bytes_on_a_device


class Phase(NamedTuple):
    """The bytes on one chip while one of a run's programs is running."""

    name: str
    program: float  # Its arguments, results, temporaries and code. Activations are temporaries.
    beside: int  # What waits in memory meanwhile: the cache, and in a pass the optimizer's state.
    executable: jax.stages.Compiled | None  # None if it is too large, and the compiler refused it.

    @property
    def total(self) -> float:
        return self.program + self.beside


def phases(programs: Programs, plan: Plan, classes: int) -> Iterator[Phase]:
    """Compiles the step and any snapshot pass for the mesh of `programs`."""
    settings, state = programs.settings, programs.abstract_state
    batch, key, _ = _step_arguments(programs, classes)
    cached = settings.cached and plan.snapshot.any()
    entry = bytes_on_a_device(programs.abstract_entry()) if cached else 0
    # One entry is part of the program. With a cache on the host, another is on its way there.
    cache = entry if settings.cache_on_host else (plan.window - 1) * entry

    corrected = bool(plan.corrected.any())
    yield _measure("a step", cache, lambda: _lower_step(programs, classes, corrected))
    if plan.snapshot.any():
        on_chips = cached and not settings.cache_on_host

        def one_batch(params: Any, batch: Any, stats: Any, key: Any) -> Any:
            if not on_chips:
                return programs.full_grad(params, [batch], stats, key=key)
            numbered = batch | {"index": jnp.zeros(settings.batch_size, jnp.int32)}
            return programs.cached_full_grad(params, [numbered], stats, key)

        waiting = bytes_on_a_device(state) - bytes_of((state.params, state.stats))
        sums = bytes_of(state.params)  # A long pass keeps a second sum.
        lower = lambda: jax.jit(one_batch).lower(state.params, batch, state.stats, key)
        yield _measure("a snapshot pass", cache + waiting + sums, lower)


def _lower_step(programs: Programs, classes: int, corrected: bool) -> jax.stages.Lowered:
    batch, key, index = _step_arguments(programs, classes)
    method, keywords = METHODS[programs.settings.method], {}
    if corrected and programs.settings.cached:
        keywords["snapshot_grads"] = programs.abstract_entry()
    if method.table:
        keywords["batch_index"] = index
    if method.optimal:
        keywords["coefficient"] = programs.abstract_state.params
    return programs.step.lower(programs.abstract_state, batch, key, index, keywords, corrected)


def _step_arguments(programs: Programs, classes: int) -> tuple[Any, Any, Any]:
    """An abstract batch, random key and index on the mesh of `programs`."""

    def abstract(shape: tuple[int, ...], dtype: Any, *axes: str) -> jax.ShapeDtypeStruct:
        sharding = NamedSharding(programs.mesh, PartitionSpec(*axes))
        return jax.ShapeDtypeStruct(shape, dtype, sharding=sharding)

    size, network = programs.settings.batch_size, programs.network
    batch = {
        "image": abstract((size, *network.image_shape), jnp.float32, "data"),
        "label": abstract((size, classes), jnp.float32, "data"),
    }
    key = abstract((), jax.random.key(0).dtype) if network.stochastic else None
    return batch, key, abstract((), jnp.int32)


def _measure(name: str, beside: int, lower: Callable[[], jax.stages.Lowered]) -> Phase:
    try:
        executable = lower().compile()
    except RuntimeError as error:
        if (sizes := topology.needed_and_available(error)) is None:
            raise
        return Phase(name, sizes[0], beside, executable=None)
    memory: Any = executable.memory_analysis()
    data = memory.argument_size_in_bytes + memory.output_size_in_bytes - memory.alias_size_in_bytes
    program = data + memory.temp_size_in_bytes + memory.generated_code_size_in_bytes
    return Phase(name, program, beside, executable)
