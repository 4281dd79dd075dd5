"""A dry run: what a run would need, from shapes alone."""

from typing import Any

import jax
import jax.numpy as jnp

from svrg_experiments import console, data
from svrg_experiments.dry_run import compiled_memory, topology
from svrg_experiments.machines import devices
from svrg_experiments.settings import Settings, flag
from svrg_experiments.training import objective, programs, room
from svrg_experiments.training.methods import METHODS
from svrg_experiments.training.plan import Plan
from svrg_experiments.training.room import bytes_of, bytes_on_a_device


def show(settings: Settings, *, shard_state: bool = False, tpu: str | None = None) -> None:
    """With `tpu`, the name of a topology, the memory is the compiler's and not calculated."""
    mesh = devices.mesh() if tpu is None else topology.mesh(tpu)
    settings = settings.resolved()
    sizes = data.describe(**settings.data_options())
    plan = Plan(settings, sizes.train_examples)
    devices.check_batch_size(settings, mesh.size)
    network = programs.network(settings, sizes.image_shape, sizes.classes)
    made = programs.programs(settings, network, plan.steps, mesh=mesh, shard_state=shard_state)

    values = [x for x in vars(settings).items() if x[0] != "authors_vit_stem"]  # It is no flag.
    console.table(["setting", "value"], [(flag(k), str(v)) for k, v in values], labels=2)
    evaluations = plan.gradient_evaluations(settings.epochs)
    baseline = plan.corrected.size * settings.batch_size
    work = {
        "training images": f"{sizes.train_examples:,}",
        "input": " x ".join(map(str, sizes.image_shape)),
        "classes": f"{sizes.classes:,}",
        "parameters": f"{network.parameter_count:,}",
        "steps": f"{settings.epochs * plan.updates:,}",
        "snapshot passes": f"{plan.snapshot.sum():,}",
        "gradient evaluations": f"{evaluations:,}",
        "relative to the baseline": f"{evaluations / baseline:.2f}x",
    }
    console.table(["work", ""], work.items())

    if tpu is None:
        _show_calculated(made, plan, sizes.classes)
    else:
        _show_compiled(made, plan, sizes.classes, tpu)


def _show_calculated(made: programs.Programs, plan: Plan, classes: int) -> None:
    settings, state = made.settings, made.abstract_state
    examples = settings.batch_size // settings.accumulate // made.mesh.size
    method, size = METHODS[settings.method], room.store_bytes(made, plan)
    own = "snapshot and full gradient" if method.snapshots else "the method's other state"
    memory = {
        "parameters and statistics": bytes_of(
            (state.params, state.stats, state.reference, state.average)
        ),
        "base optimizer": bytes_on_a_device(state.opt_state[1:]),
        own: bytes_on_a_device(state.opt_state[0]) - method.table * size,
        "gradients in a step": bytes_of(state.params)
        * (method.step_gradients + bool(plan.corrected.any())),
        f"activations of {examples}, before compiler savings": _activations(
            made.network, state, classes, examples
        ),
    }
    if size:
        on_host = settings.cache_on_host and not method.table
        where = f"{plan.store}, in host memory" if on_host else plan.store
        over = room.is_over_the_limit(size, made)
        memory[where + (" (over --cache-limit-gib, so refused)" if over else "")] = size
    title = f"memory on each of {made.mesh.size} device(s), calculated"
    console.table([title, ""], [(name, console.size(size)) for name, size in memory.items()])


def _show_compiled(made: programs.Programs, plan: Plan, classes: int, tpu: str) -> None:
    capacity = topology.capacity(made.mesh)
    console.note(f"Compiling for {tpu}. A large model takes many minutes")
    phases = list(compiled_memory.phases(made, plan, classes))
    title = f"memory on each of {made.mesh.size} chips, compiled and not run"
    console.table(
        [title, "the program, with activations", "held beside it", "in all"],
        [(x.name, *map(console.size, (x.program, x.beside, x.total))) for x in phases],
    )
    peak = max(phase.total for phase in phases)
    amount = f"{console.size(peak)} of the {console.size(capacity)} that a chip has for programs"
    if peak <= capacity and all(phase.executable for phase in phases):
        console.say(f"The run fits on {tpu}: it takes {amount}")
    else:
        remedy = "Raise --accumulate" + ("" if made.shard_state else ", or pass --shard-state")
        console.say(f"The run does not fit on {tpu}: it needs {amount}. {remedy}")
    if room.is_over_the_limit(size := room.store_bytes(made, plan), made):
        console.say(f"Its {plan.store} of {console.size(size)} needs a higher --cache-limit-gib")


def _activations(network: Any, state: programs.State, classes: int, examples: int) -> int:
    """What autodiff keeps for the backward pass, apart from what does not grow with the batch."""
    loss = objective.build(network, 0.0, 1)

    def kept(params: Any, stats: Any, count: int) -> Any:
        batch = {
            "image": jnp.zeros((count, *network.image_shape)),
            "label": jnp.zeros((count, classes)),
        }
        return jax.vjp(lambda p: loss(p, batch, stats, jax.random.key(0))[0], params)[1]

    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), state[:2])
    two, three = (
        bytes_of(jax.eval_shape(lambda p, s, n=n: kept(p, s, n), *shapes)) for n in (2, 3)
    )
    return (three - two) * examples
