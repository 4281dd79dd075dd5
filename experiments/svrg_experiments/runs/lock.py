"""Keeps two jobs out of one folder, without letting a dead one keep out the next."""

import contextlib
import errno
import itertools
import os
import socket
import sys
import threading
import time
import uuid
from collections.abc import Iterator
from pathlib import Path

from svrg_experiments import console
from svrg_experiments.errors import UsageError

BEAT_SECONDS = 5.0
_MISSED_BEATS = 9
_LONG_DEAD_SECONDS = 3600  # More than two hosts' clocks should differ by.
_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Takes the system's lock, and a lease.

    The lock ends with its process, but a shared file system may not show it to other hosts, or may
    keep it after its host has died. The lease is a file that its holder keeps rewriting.
    """
    busy = UsageError(f"Another process is already running in: {folder}")
    lease = folder / ".lease"
    with contextlib.ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            held, holder = _lock(folder / ".lock", stack), _read(lease)
            here = holder.partition(" ")[0] == socket.gethostname()
            if held is False and (here or not holder):
                raise busy
            if holder and not (here and held) and _is_alive(lease, holder):
                raise busy
            if held is False:  # By a dead host.
                (folder / ".lock").unlink(missing_ok=True)
                if _lock(folder / ".lock", stack) is False:
                    raise busy
            stack.enter_context(_leased(lease))
        except OSError as error:
            raise UsageError(f"Cannot write to {folder}: {error.strerror}") from error
        yield


def _lock(path: Path, stack: contextlib.ExitStack) -> bool | None:
    """Whether the lock was free. None if the file system has no locks."""
    if sys.platform == "win32":
        return None
    import fcntl

    try:
        fcntl.flock(stack.enter_context(path.open("a")), fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except OSError as error:
        if error.errno in _NO_LOCKS:
            return None
        raise
    return True


def _read(lease: Path) -> str:
    try:
        return lease.read_text("utf-8", "replace")
    except FileNotFoundError:
        return ""


def _is_alive(lease: Path, holder: str) -> bool:
    with contextlib.suppress(FileNotFoundError):
        if time.time() - lease.stat().st_mtime > _LONG_DEAD_SECONDS:
            return False
    wait, host = _MISSED_BEATS * BEAT_SECONDS, holder.partition(" ")[0]
    console.note(f"A job on {host} had this folder. Waiting up to {wait:g} s for a sign of life")
    for _ in range(5 * _MISSED_BEATS):
        time.sleep(BEAT_SECONDS / 5)
        if _read(lease) not in (holder, ""):
            return True
    return False


@contextlib.contextmanager
def _leased(lease: Path) -> Iterator[None]:
    name, done = f"{socket.gethostname()} {uuid.uuid4().hex}", threading.Event()

    def renew() -> None:
        for beat in itertools.count(1):
            if done.wait(BEAT_SECONDS):
                return
            with contextlib.suppress(OSError):
                if (holder := _read(lease)) and not holder.startswith(name):
                    message = (
                        f"svrg-optax: This job was paused, and another took over: {lease.parent}"
                    )
                    print(message, file=sys.stderr, flush=True)
                    os._exit(1)
                with lease.open("r+") as file:  # In place, which a full disk still allows.
                    file.write(f"{name} {beat}")

    lease.write_text(f"{name} 0", "utf-8")
    thread = threading.Thread(target=renew, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
        lease.unlink(missing_ok=True)
