"""A run's Orbax checkpoints.

One at the end of an epoch is named by the finished epochs, and one within an epoch by the steps.
"""

import contextlib
import errno
import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import orbax.checkpoint as ocp

from svrg_experiments import console
from svrg_experiments.errors import UsageError
from svrg_experiments.machines import processes
from svrg_experiments.runs import folder
from svrg_experiments.runs.folder import LATEST, WITHIN
from svrg_experiments.training import room
from svrg_experiments.training.epoch import Progress
from svrg_experiments.training.step import State

_DISK_ERRORS = (
    errno.ENOSPC,
    errno.EDQUOT,
    errno.EFBIG,
    errno.EROFS,
    errno.EACCES,
    errno.EIO,
    errno.ENOTSUP,
    errno.EXDEV,
)


class Saved(NamedTuple):
    """The names of the latest checkpoints, or 0 where there is none."""

    epochs: int
    steps: int

    def position(self, steps_per_epoch: int) -> int:
        return max(self.epochs * steps_per_epoch, self.steps)


class _Manager(ocp.CheckpointManager):
    def reached_preemption(self, step: int) -> bool:
        """Leaves SIGTERM to `machines/stopping.py`.

        Orbax would tell JAX that the job is at the checkpoint's number. After a signal during the
        save, JAX would then plan to stop at a point that the run has long passed.
        """
        return False


def saved(run: Path) -> Saved:
    return Saved(latest_epoch(run), max(folder.numbers(run, WITHIN), default=0))


def latest_epoch(run: Path) -> int:
    """0 if there is no checkpoint."""
    return max(folder.numbers(run, LATEST), default=0)


def restore(run: Path, epoch: int, abstract: State) -> State:
    with _reading(run, LATEST, epoch) as path, ocp.StandardCheckpointer() as checkpointer:
        return State(**checkpointer.restore(path, _fields(abstract)))


def restore_within(run: Path, steps: int, abstract: State) -> tuple[State, Progress]:
    with _reading(run, WITHIN, steps) as path, ocp.StandardCheckpointer() as checkpointer:
        fields = checkpointer.restore(path, _fields(abstract) | {"cache_stats": abstract.stats})
        record = checkpointer.metadata(path.parent).custom_metadata
        progress = Progress(**record, stats=fields.pop("cache_stats"))
        return State(**fields), progress


def read(run: Path, kind: str, epoch: int, names: tuple[str, ...]) -> dict[str, Any]:
    """Those of the named fields that a checkpoint has, as NumPy arrays. It needs no model."""
    with _reading(run, kind, epoch) as path, ocp.PyTreeCheckpointer() as checkpointer:
        stored = checkpointer.handler.metadata(path).tree
        item = jax.tree.map(lambda _: 0, {name: stored[name] for name in names if name in stored})
        on_host = jax.tree.map(lambda _: ocp.RestoreArgs(restore_type=np.ndarray), item)
        return checkpointer.restore(
            path, ocp.args.PyTreeRestore(item, on_host, partial_restore=True)
        )


def check_disk(out: Path, state: Any) -> None:
    """A new checkpoint is written before the old one is removed."""
    existing = next(path for path in (out.resolve(), *out.resolve().parents) if path.exists())
    usage, needed = shutil.disk_usage(existing), room.bytes_of(state)
    if usage.total and usage.free < needed:  # A mounted bucket may report no size.
        raise UsageError(
            f"The disk is too full: a checkpoint takes up to {console.size(needed)}, and "
            f"{console.size(usage.free)} is free in {existing}. Make room, and the same command "
            "resumes"
        )


def save(run: Path, epoch: int, state: State) -> None:
    """Returns once the checkpoint is whole on disk. Only then are older ones removed."""
    write(run, LATEST, epoch, _fields(state), keep=1)
    processes.on_first(lambda: keep_only(run, WITHIN, None))


def save_within(run: Path, steps: int, state: State, progress: Progress) -> None:
    record = dict(vars(progress))
    write(run, WITHIN, steps, _fields(state) | {"cache_stats": record.pop("stats")}, 1, record)


def write(
    run: Path, kind: str, number: int, tree: Any, keep: int | None = None, record: Any = None
) -> None:
    options = ocp.CheckpointManagerOptions(
        max_to_keep=keep, enable_async_checkpointing=False, cleanup_tmp_directories=True
    )
    directory = run.resolve() / kind
    processes.on_first(lambda: folder.make(directory))  # Before another host looks for it.
    try:
        with _Manager(directory, options=options) as manager:
            args = ocp.args.StandardSave(tree)
            manager.save(number, args=args, force=True, custom_metadata=record)
    except Exception as error:  # Orbax and TensorStore wrap the system's error in many types.
        if (cause := _disk_error(error)) is None:
            raise
        for partial in directory.glob("*.orbax-checkpoint-tmp*"):
            shutil.rmtree(partial, ignore_errors=True)
        with folder.writing(directory / str(number)):
            raise cause from error


def _disk_error(error: BaseException | None) -> OSError | None:
    """The system's error behind `error`. TensorStore gives it only in its message."""
    while error is not None:
        if isinstance(error, OSError) and error.filename2:  # A rename.
            return OSError(error.errno, error.strerror, error.filename, None, error.filename2)
        for code in _DISK_ERRORS:
            if getattr(error, "errno", None) == code or os.strerror(code) in str(error):
                return OSError(code, os.strerror(code))
        error = error.__cause__ or error.__context__
    return None


def keep_only(run: Path, kind: str, number: int | None) -> None:
    for other in folder.numbers(run, kind):
        if other != number:
            shutil.rmtree(run / kind / str(other))


def _fields(state: State) -> dict[str, Any]:
    """A field that is None is not stored, so a run without it has the first release's format."""
    return {name: value for name, value in state._asdict().items() if value is not None}


@contextlib.contextmanager
def _reading(run: Path, kind: str, epoch: int) -> Iterator[Path]:
    path = run.resolve() / kind / str(epoch)
    try:
        yield path / "default"
    except Exception as error:  # Orbax and TensorStore report damage by many types.
        cause = str(error).partition("\n")[0][:200]
        raise UsageError(f"Cannot read the checkpoint {path}: {cause}") from error
