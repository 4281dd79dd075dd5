"""Chooses the cases that `make test` runs. `make test-all` runs the others too.

A case that is marked `always` runs. Of each other test it takes one case in eight, and at least
one: those whose names have the lowest hashes. So the choice follows no pattern in the parameters.
"""

import collections
import hashlib
import math

import pytest

ONE_IN = 8


def mark_the_rest(items):
    tests = collections.defaultdict(list)
    for item in items:
        if not any(map(item.get_closest_marker, ("always", "extra", "slow"))):
            tests[item.nodeid.partition("[")[0]].append(item)
    for cases in tests.values():
        cases.sort(key=lambda case: hashlib.sha256(case.name.encode()).digest())
        for case in cases[math.ceil(len(cases) / ONE_IN) :]:
            case.add_marker(pytest.mark.extra)
