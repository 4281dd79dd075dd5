"""Says on standard error how far a comparison has come, and how long the rest will take."""

import statistics
import sys
import time
from collections import deque

_SECONDS_BETWEEN_UPDATES = 1.0


class Progress:
    """Keeps one line for each contender. Work is counted in epochs of the base optimizer."""

    def __init__(self, work: int) -> None:
        self._left, self._title, self._width, self._shown_at = work, "", 0, 0.0
        self._paces: deque[float] = deque(maxlen=25)  # Their median leaves compiling out.

    def begin(self, title: str) -> None:
        self._title, self._width = title, 0
        self._show()

    def advance(self, work: int, seconds: float) -> None:
        self._left -= work
        if seconds:
            self._paces.append(seconds / work)
        if time.monotonic() - self._shown_at >= _SECONDS_BETWEEN_UPDATES:
            self._show()

    def end(self, word: str) -> None:
        self._write(f"{self._title}, {word}", end="\n")

    def _show(self) -> None:
        if len(self._paces) < 3:
            self._write(self._title)
        else:
            left = _duration(self._left * statistics.median(self._paces))
            self._write(f"{self._title}, about {left} left in all")

    def _write(self, line: str, end: str = "") -> None:
        print(f"\r{line:{self._width}}", end=end, file=sys.stderr, flush=True)
        self._width, self._shown_at = len(line), time.monotonic()


def _duration(seconds: float) -> str:
    if seconds < 100:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"
