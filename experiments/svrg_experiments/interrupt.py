"""Ends the process on Ctrl-C whatever it is doing, and on SIGTERM once its work is saved."""

import os
import signal
import socket
import subprocess
import threading
import weakref

from svrg_experiments.errors import Stopped

TERMINATED = 128 + signal.SIGTERM  # The exit status, as a shell gives it for that signal.

# Processes to end first, so that none is left at the moment when the shell's prompt returns.
children = weakref.WeakSet[subprocess.Popen[bytes]]()
terminated = threading.Event()
# While a run sets this, SIGTERM waits for it to notice `terminated`, and to save.
unsaved_work = threading.Event()
# A killed process goes at once, unless it is stuck on a disk that does not answer.
_SECONDS_TO_END = 2


def install() -> None:
    """A run's folder survives a kill at any moment, so nothing needs to be unwound.

    A Python handler alone would not do: it waits for a compilation to end, and a callback of the
    garbage collector can swallow its exception. So a thread listens for the signals too.
    """
    reader, writer = socket.socketpair()
    writer.setblocking(False)
    once = threading.RLock()

    def stop(message: str, status: int) -> None:
        with once:
            try:
                bar_and_cursor = "\r\x1b[2K\x1b[?25h" if os.isatty(2) else ""
                os.write(2, f"{bar_and_cursor}svrg-optax: {message}\n".encode())
                _end_children()
            finally:
                os._exit(status)

    def handle(number: int, *_: object) -> None:
        if number == signal.SIGINT:
            stop("Interrupted. The same command resumes", 128 + number)
        elif number == signal.SIGTERM and not terminated.is_set():
            terminated.set()
            if not unsaved_work.is_set():
                stop(str(Stopped()), TERMINATED)

    def listen() -> None:
        with writer:
            while True:
                for number in reader.recv(64):
                    handle(number)

    for number in (signal.SIGINT, signal.SIGTERM):
        if signal.getsignal(number) != signal.SIG_IGN:  # As SIGINT is in a background job.
            signal.signal(number, handle)
    signal.set_wakeup_fd(writer.fileno(), warn_on_full_buffer=False)
    threading.Thread(target=listen, daemon=True).start()


def _end_children() -> None:
    running = list(children)
    for child in running:
        child.kill()
    for child in running:
        child.wait(_SECONDS_TO_END)
