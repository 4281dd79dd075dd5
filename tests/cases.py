"""Marks single cases of a parametrised test. docs/contributing.md says what the marks mean."""

import pytest


def extra(*values, **options):
    return pytest.param(*values, marks=pytest.mark.extra, **options)


def exhaustive(*values, **options):
    return pytest.param(*values, marks=pytest.mark.exhaustive, **options)


def named(cases, *, quick):
    """Cases from a dict by their names, or from a list of names. Those not `quick` are `extra`."""
    values = cases if isinstance(cases, dict) else {name: name for name in cases}
    assert set(quick) <= set(values)
    return [
        pytest.param(value, id=name) if name in quick else extra(value, id=name)
        for name, value in values.items()
    ]
