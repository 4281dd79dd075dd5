"""A run's Orbax checkpoints, each named by the number of finished epochs."""

import contextlib
import errno
import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
import orbax.checkpoint as ocp

from svrg_experiments.errors import UsageError
from svrg_experiments.training import folder
from svrg_experiments.training.programs import State

LATEST = "checkpoints"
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


def epochs(run: Path, kind: str = LATEST) -> list[int]:
    """A checkpoint that was cut short does not count: it has another name."""
    return sorted(int(path.name) for path in (run / kind).glob("*") if path.name.isdecimal())


def latest_epoch(run: Path) -> int:
    """0 if there is no checkpoint."""
    return max(epochs(run), default=0)


def restore(run: Path, epoch: int, abstract: State) -> State:
    with _reading(run, LATEST, epoch) as path, ocp.StandardCheckpointer() as checkpointer:
        return State(**checkpointer.restore(path, _fields(abstract)))


def read(run: Path, kind: str, epoch: int, names: tuple[str, ...]) -> dict[str, Any]:
    """Those of the named fields that a checkpoint has, as NumPy arrays. It needs no model."""
    with _reading(run, kind, epoch) as path, ocp.PyTreeCheckpointer() as checkpointer:
        stored = checkpointer.handler.metadata(path).tree
        item = jax.tree.map(lambda _: 0, {name: stored[name] for name in names if name in stored})
        on_host = jax.tree.map(lambda _: ocp.RestoreArgs(restore_type=np.ndarray), item)
        return checkpointer.restore(
            path, ocp.args.PyTreeRestore(item, on_host, partial_restore=True)
        )


def save(run: Path, epoch: int, state: State) -> None:
    """Returns once the checkpoint is whole on disk. Only then are older ones removed."""
    write(run, LATEST, epoch, _fields(state), keep=1)


def write(run: Path, kind: str, epoch: int, tree: Any, keep: int | None = None) -> None:
    options = ocp.CheckpointManagerOptions(
        max_to_keep=keep, enable_async_checkpointing=False, cleanup_tmp_directories=True
    )
    directory = run.resolve() / kind
    try:
        with ocp.CheckpointManager(directory, options=options) as manager:
            manager.save(epoch, args=ocp.args.StandardSave(tree), force=True)
    except Exception as error:  # Orbax and TensorStore wrap the system's error in many types.
        if (code := _disk_error(error)) is None:
            raise
        for partial in directory.glob("*.orbax-checkpoint-tmp*"):
            shutil.rmtree(partial, ignore_errors=True)
        with folder.writing(directory / str(epoch)):
            raise OSError(code, os.strerror(code)) from error


def _disk_error(error: BaseException | None) -> int | None:
    """The system's error number behind `error`. TensorStore gives it only in its message."""
    while error is not None:
        for code in _DISK_ERRORS:
            if getattr(error, "errno", None) == code or os.strerror(code) in str(error):
                return code
        error = error.__cause__ or error.__context__
    return None


def keep_only(run: Path, kind: str, epoch: int | None) -> None:
    for other in epochs(run, kind):
        if other != epoch:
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
