import dataclasses
import os

import numpy as np
import pytest

from svrg_experiments.data import Split, default_workers, load
from svrg_experiments.data.cores import usable_cores
from tests.experiments.data.samples import noise, write_arrays


@pytest.fixture
def host(monkeypatch, tmp_path):
    """Makes this a host of 256 cores, of which the process may use so many."""

    def allow(cores, cgroup=None):
        monkeypatch.setattr(os, "cpu_count", lambda: 256)
        monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(cores)), raising=False)
        monkeypatch.setattr("svrg_experiments.data.cores._CGROUP", tmp_path)
        for name, text in (cgroup or {}).items():
            (tmp_path / name).parent.mkdir(exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    return allow


def sized(examples, side, in_memory=False):
    """A data set with these sizes, and no images."""
    shape = side, side, 3
    train = Split(None, np.arange(examples), shape, in_memory=False)
    digits = load("digits", train_examples=10, val_examples=10)
    return dataclasses.replace(digits, train=train, image_shape=shape, in_memory=in_memory)


@pytest.mark.parametrize(
    ("cores", "examples", "side", "expected"),
    [
        (1, 10**6, 224, 0),
        (4, 10**6, 224, 0),
        (8, 10**6, 224, 6),
        (48, 10**6, 224, 36),
        (240, 10**6, 224, 64),
        (240, 400, 224, 10),
        (240, 50_000, 32, 16),
        (240, 2_000, 32, 0),
    ],
)
def test_the_default_grows_with_the_cores_and_the_work(host, cores, examples, side, expected):
    host(cores)
    assert default_workers(sized(examples, side)) == expected


def test_there_are_no_workers_for_nothing_to_do(host, tmp_path):
    host(64)
    assert default_workers(load("digits")) == 0
    assert default_workers(sized(10_000, 224, in_memory=True), augment=False) == 0
    assert default_workers(sized(10_000, 224, in_memory=True), augment=True) == 48
    assert default_workers(sized(10_000, 224), augment=False) == 48
    table = load(write_arrays(tmp_path, x=noise(10, 3), y=np.arange(10) % 2))
    assert default_workers(dataclasses.replace(sized(10_000, 224), standard=table.standard)) == 0


@pytest.mark.parametrize(
    ("cgroup", "cores"),
    [
        ({}, 32),
        ({"cpu.max": "max 100000"}, 32),
        ({"cpu.max": "750000 100000"}, 8),
        ({"cpu.max": "6400000 100000"}, 32),
        ({"cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 100000}, 32),
        ({"cpu/cpu.cfs_quota_us": 100000, "cpu/cpu.cfs_period_us": 50000}, 2),
    ],
)
def test_a_containers_quota_limits_the_cores(host, cgroup, cores):
    host(32, cgroup)
    assert usable_cores() == cores
