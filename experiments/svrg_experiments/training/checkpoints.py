"""A run's Orbax checkpoints, each named by the number of finished epochs."""

import contextlib
import errno
import logging
import os
import re
import shutil
import sys
import traceback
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
        stored = checkpointer.metadata(path).item_metadata.tree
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
        with _quiet(), ocp.CheckpointManager(directory, options=options) as manager:
            manager.save(epoch, args=ocp.args.StandardSave(tree), force=True)
    except Exception as error:  # Orbax and TensorStore wrap the system's error in many types.
        causes = "".join(traceback.format_exception(error))
        code = next((code for code in _DISK_ERRORS if os.strerror(code) in causes), None)
        if code is None:
            raise
        for partial in directory.glob("*.orbax-checkpoint-tmp*"):
            shutil.rmtree(partial, ignore_errors=True)
        with folder.writing(directory / str(epoch)):
            raise OSError(code, os.strerror(code)) from error


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    """Orbax warns of files that it does not need, and logs a failure for each array."""
    level, abandoned = logging.root.manager.disable, contextlib.ExitStack()
    _ignore_abandoned_work(abandoned)
    logging.disable(logging.ERROR)
    try:
        yield
        abandoned.close()  # Not after a failure, whose reports may come at any later time.
    finally:
        logging.disable(level)


def _ignore_abandoned_work(until: contextlib.ExitStack) -> None:
    """When one array fails, Orbax closes its event loop on the others.

    TensorStore's threads then report the closed loop, and the garbage collector the lost tasks.
    """
    hook, log = sys.unraisablehook, logging.getLogger("asyncio")

    def unless_closed(report: Any) -> None:
        if report.exc_type is not RuntimeError or str(report.exc_value) != "Event loop is closed":
            hook(report)

    def unless_lost(record: logging.LogRecord) -> bool:
        return not re.search("was never retrieved|was destroyed but", record.getMessage())

    sys.unraisablehook = unless_closed
    log.addFilter(unless_lost)
    until.callback(setattr, sys, "unraisablehook", hook)
    until.callback(log.removeFilter, unless_lost)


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
        with _quiet():
            yield path / "default"
    except Exception as error:  # Orbax and TensorStore report damage by many types.
        cause = str(error).partition("\n")[0][:200]
        raise UsageError(f"Cannot read the checkpoint {path}: {cause}") from error
