"""Sources with faults. Workers import this module, so it imports little."""

import dataclasses
import sys
from collections.abc import Callable


@dataclasses.dataclass
class Examples:
    image: Callable


class Unpicklable(Exception):
    def __init__(self, *, row):
        super().__init__(row)


def divide_by_zero(row):
    return int(row) / 0


def raise_unpicklable(row):
    raise Unpicklable(row=row)


def leave(row):
    sys.exit(3)
