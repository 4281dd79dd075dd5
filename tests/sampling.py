"""Chooses the cases that `make test` runs. `make test-all` runs the others too.

Of each parametrised test it takes one case in eight, and at least one. Where the count starts
depends on the test's name, so that neighbouring tests try different methods and dtypes.
"""

import collections
import zlib

import pytest

ONE_IN = 8


def mark_the_rest(items):
    tests = collections.defaultdict(list)
    for item in items:
        if not (item.get_closest_marker("slow") or item.get_closest_marker("extra")):
            tests[item.nodeid.partition("[")[0]].append(item)
    for name, cases in tests.items():
        stride = min(ONE_IN, len(cases))
        for index, case in enumerate(cases, zlib.crc32(name.encode())):
            if index % stride:
                case.add_marker(pytest.mark.extra)
