"""Keeps other libraries' noise out of the command's output, so that a failure is one line.

This changes the whole process for good. So only the entry points call it: `__main__`, and that of a
data worker. A program that imports `svrg_experiments` keeps its own logging, warnings and hooks.
"""

import logging
import re
import sys
import warnings
from typing import Any


def install() -> None:
    ignore_pillow()
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    _ignore_orbax_logs()
    _ignore_abandoned_writes()


def ignore_pillow() -> None:
    """Pillow warns of a size that `decoding` refuses anyway, and of EXIF that it does without."""
    warnings.filterwarnings("ignore", "Image size .* could be decompression bomb")
    warnings.filterwarnings("ignore", module="PIL.TiffImagePlugin")


def _ignore_orbax_logs() -> None:
    """Orbax warns of files that it does not need, and logs a failure once for each array."""
    from absl import logging as absl

    def is_wanted(record: logging.LogRecord) -> bool:
        return not re.search(r"[/\\]orbax[/\\]", record.pathname)

    absl.get_absl_logger().addFilter(is_wanted)


def _ignore_abandoned_writes() -> None:
    """When one array of a checkpoint fails, Orbax closes its event loop on the others.

    TensorStore's threads then report the closed loop, and the garbage collector the lost tasks.
    """
    report_unraisable = sys.unraisablehook

    def unless_closed(report: Any) -> None:
        if report.exc_type is not RuntimeError or str(report.exc_value) != "Event loop is closed":
            report_unraisable(report)

    def unless_lost(record: logging.LogRecord) -> bool:
        return not re.search("was never retrieved|was destroyed but", record.getMessage())

    sys.unraisablehook = unless_closed
    logging.getLogger("asyncio").addFilter(unless_lost)
