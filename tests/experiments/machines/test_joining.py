"""Mistakes in joining a job, and in its file system, get one line with the cause."""

import errno
import os
import socket
from pathlib import Path

import jax
import pytest

from svrg_experiments.errors import UsageError
from svrg_experiments.machines import hosts, processes
from svrg_experiments.runs import folder
from tests.experiments.runs.test_train_command import SMALL


@pytest.fixture(autouse=True)
def _no_real_job(monkeypatch):
    def initialize(*_, **__):
        raise ValueError("coordinator_address should be defined.")

    monkeypatch.setattr(jax.distributed, "initialize", initialize)
    monkeypatch.setattr(hosts, "PATIENCE_SECONDS", 0)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--distributed", "found no TPU pod or Slurm job"),
        *((f"--coordinator {x}", "must be HOST:PORT") for x in ("127.0.0.1", ":80", "127.0.0.1:x")),
        ("--coordinator 127.0.0.1:65536", "must be HOST:PORT"),
        ("--coordinator 127.0.0.1:{} --num-processes 0", "must be 1 or more"),
        ("--coordinator 127.0.0.1:{}", "Address already in use"),
        ("--coordinator 127.0.0.1:{} --process-id 1", "Cannot reach --coordinator"),
    ],
)
def test_a_mistake_in_the_flags(flags, message, command, tmp_path):
    others = "" if flags == "--distributed" else "--num-processes 2 --process-id 0"
    with socket.socket() as taken:
        taken.bind(("127.0.0.1", 0))  # It does not listen.
        line = f"{SMALL} {others} {flags.format(taken.getsockname()[1])} --out"
        assert message in command(line, tmp_path / "run", fails=True)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("changes", "is_refused"),
    [
        ({}, True),
        ({"CUDA_VISIBLE_DEVICES": "0,1,2,3"}, False),  # As with --gpu-bind none.
        ({"CUDA_VISIBLE_DEVICES": "2,3"}, True),  # Each of a node's four tasks is bound to two.
        ({"CUDA_VISIBLE_DEVICES": "NoDevFiles"}, False),
        ({"CUDA_VISIBLE_DEVICES": ""}, False),
        ({"SLURM_NTASKS": "2"}, False),
        ({"JAX_LOCAL_DEVICE_IDS": "0"}, False),
    ],
)
def test_a_slurm_task_that_sees_too_few_gpus_is_refused(changes, is_refused, monkeypatch):
    step = {"SLURM_NTASKS": "8", "SLURM_STEP_NUM_NODES": "2"}
    for name, value in (step | {"CUDA_VISIBLE_DEVICES": "0"} | changes).items():
        monkeypatch.setenv(name, value)
    with pytest.raises(UsageError, match="--gpus-per-node" if is_refused else "found no TPU pod"):
        hosts.join(hosts.Hosts(distributed=True))


def test_gpus_that_slurm_gave_and_the_job_does_not_use_are_reported(monkeypatch):
    assert processes.described() == "Running on 1 host, in 1 process, with 8 cpu devices."
    monkeypatch.setenv("SLURM_GPUS_ON_NODE", "16")
    assert "Slurm gave the job 16 GPUs" in processes.described()


@pytest.mark.parametrize("code", [errno.EMFILE, errno.ENOTSUP, errno.ENOSYS, errno.EXDEV])
@pytest.mark.parametrize("refused", ["old", "orbax-checkpoint-tmp"], ids=["any", "a checkpoint"])
def test_a_bucket_that_refuses_to_rename_a_folder(code, refused, command, tmp_path, monkeypatch):
    def refusing(rename):
        def call(source, target, **options):
            if Path(source).is_dir() and refused in Path(source).name:
                raise OSError(code, os.strerror(code), str(source), None, str(target))
            return rename(source, target, **options)

        return call

    for name in ("rename", "replace"):
        monkeypatch.setattr(os, name, refusing(getattr(os, name)))
    assert "refused a rename" in command(SMALL, "--out", tmp_path, fails=True)
    assert folder.has_work(tmp_path) == (refused != "old")
