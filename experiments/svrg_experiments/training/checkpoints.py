"""A run's latest Orbax checkpoint, named by the number of finished epochs."""

from pathlib import Path

import orbax.checkpoint as ocp

from svrg_experiments.errors import UsageError
from svrg_experiments.training.programs import State


def latest_epoch(run: Path) -> int:
    """0 if there is no checkpoint. One that was cut short does not count: it has another name."""
    names = (path.name for path in (run / "checkpoints").glob("*"))
    return max((int(name) for name in names if name.isdecimal()), default=0)


def restore(run: Path, epoch: int, abstract: State) -> State:
    path = run.resolve() / "checkpoints" / str(epoch) / "default"
    try:
        with ocp.StandardCheckpointer() as checkpointer:
            return checkpointer.restore(path, abstract)
    except Exception as error:  # Orbax and TensorStore report damage by many types.
        cause = str(error).partition("\n")[0][:200]
        raise UsageError(f"Cannot read the checkpoint {path.parent}: {cause}") from error


def save(run: Path, epoch: int, state: State) -> None:
    """Returns once the checkpoint is whole on disk. Only then are older ones removed."""
    options = ocp.CheckpointManagerOptions(
        max_to_keep=1, enable_async_checkpointing=False, cleanup_tmp_directories=True
    )
    with ocp.CheckpointManager(run.resolve() / "checkpoints", options=options) as manager:
        manager.save(epoch, args=ocp.args.StandardSave(state), force=True)
