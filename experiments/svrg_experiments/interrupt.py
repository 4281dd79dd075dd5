"""Ends the process on Ctrl-C, whatever it is doing."""

import os
import signal
import socket
import subprocess
import threading
import weakref

# Processes to end first, so that none is left at the moment when the shell's prompt returns.
children = weakref.WeakSet[subprocess.Popen[bytes]]()
# A killed process goes at once, unless it is stuck on a disk that does not answer.
_SECONDS_TO_END = 2


def install() -> None:
    """A run's folder survives a kill at any moment, so nothing needs to be unwound.

    `KeyboardInterrupt` would not do: a callback of the garbage collector can swallow it, and it
    waits for a compilation to end. So a thread listens for the signal itself.
    """
    if signal.getsignal(signal.SIGINT) == signal.SIG_IGN:
        return  # A shell's background job.
    reader, writer = socket.socketpair()
    writer.setblocking(False)
    once = threading.RLock()

    def stop(*_: object) -> None:
        with once:
            try:
                tidy = (
                    "\r\x1b[2K\x1b[?25h" if os.isatty(2) else ""
                )  # The bar, and its hidden cursor.
                os.write(2, f"{tidy}svrg-optax: Interrupted. The same command resumes\n".encode())
                _end_children()
            finally:
                os._exit(130)

    def listen() -> None:
        with writer:
            while signal.SIGINT not in reader.recv(64):
                pass
            stop()

    signal.signal(signal.SIGINT, stop)
    signal.set_wakeup_fd(writer.fileno(), warn_on_full_buffer=False)
    threading.Thread(target=listen, daemon=True).start()


def _end_children() -> None:
    running = list(children)
    for child in running:
        child.kill()
    for child in running:
        child.wait(_SECONDS_TO_END)
