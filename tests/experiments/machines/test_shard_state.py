"""`--shard-state` changes where a run's state is, and nothing else."""

import shutil
import subprocess
import sys

import jax
import pytest

from svrg_experiments import data
from svrg_experiments.machines.resources import Resources
from svrg_experiments.runs.fine_tuning import initial_state
from svrg_experiments.settings import Settings
from svrg_experiments.training.trainer import Trainer
from tests.experiments.commands.test_failing import after
from tests.experiments.runs.test_train_command import SMALL as STORED_FLAGS
from tests.experiments.runs.test_train_command import STORED, curve

RUN = "train --model mlp2 --epochs 3 --batch-size 32 --train-examples 130 --val-examples 37"
slow = lambda flags: pytest.param(flags, marks=pytest.mark.slow)


def assert_same_curve(actual, expected):
    for ours, theirs in zip(curve(actual), curve(expected), strict=True):
        for points in zip(ours.pop("tracked", ()), theirs.pop("tracked", ()), strict=True):
            assert points[0] == pytest.approx(points[1], rel=1e-3)
        assert ours == pytest.approx(theirs, rel=1e-4)


def stop_after_two_epochs(monkeypatch):
    begin = Trainer.begin

    def interrupted(trainer, state, number, progress):
        if number == 2:
            raise KeyboardInterrupt
        return begin(trainer, state, number, progress)

    monkeypatch.setattr(Trainer, "begin", interrupted)


@pytest.mark.parametrize(
    "flags",
    [
        "--method adaptive_saga --cache-dtype int4",
        "--method adaptive --cached --snapshot-interval 6",
        slow("--method alpha --track-variance --track-coefficient --ema 0.5"),
        slow("--method optimal --cached --track-variance"),
        slow("--method alpha --cached --cache-on-host --cache-dtype int8 --accumulate 2"),
        slow("--method exact_mars --optimizer muon --clip-norm 1"),
    ],
)
def test_the_curve_is_the_replicated_run_s(command, tmp_path, flags):
    command(f"{RUN} {flags}", "--out", tmp_path / "whole")
    command(f"{RUN} {flags} --shard-state", "--out", tmp_path / "spread")
    assert_same_curve(tmp_path / "spread", tmp_path / "whole")


@pytest.mark.parametrize("method", ["adaptive_saga", "alpha"])
def test_each_device_keeps_its_share_through_an_epoch(method):
    settings = Settings(model="mlp2", method=method, batch_size=32, train_examples=130).resolved()
    trainer = Trainer(settings, data.load(**settings.data_options()), Resources(shard_state=True))
    state, _ = trainer.epoch(initial_state(trainer), 0)
    large = [x for x in jax.tree.leaves(state.opt_state) if x.size >= 1024 and 64 in x.shape]
    assert len(large) == 4  # Two of the method's, and Adam's moments.
    assert all(8 * x.addressable_data(0).size == x.size for x in large)
    assert all(x.is_fully_replicated for x in jax.tree.leaves(state.params))


@pytest.mark.parametrize("method", ["saga", "alpha --cached"])
@pytest.mark.extra
def test_the_limit_is_on_one_device_s_share(command, tmp_path, method):
    line = f"{RUN} --method {method} --cache-limit-gib {20_000 / 2**30}"
    assert "or --shard-state" in command(line, "--out", tmp_path, fails=True)
    assert "refused" in command(line, "--dry-run")
    assert "refused" not in command(line, "--dry-run", "--shard-state")
    command(line, "--shard-state", "--out", tmp_path)
    assert len(curve(tmp_path)) == 3


@pytest.mark.slow
def test_a_checkpoint_resumes_with_or_without_it_on_other_devices(command, tmp_path, monkeypatch):
    line = f"{RUN} --method adaptive_saga --cache-dtype int4"
    command(line, "--out", tmp_path / "whole")
    with monkeypatch.context() as patch:
        stop_after_two_epochs(patch)
        with pytest.raises(SystemExit):
            command(line, "--shard-state", "--out", tmp_path / "stopped")
    assert len(curve(tmp_path / "stopped")) == 2
    for count, flags in ((1, []), (2, ["--shard-state"])):
        out = shutil.copytree(tmp_path / "stopped", tmp_path / str(count))
        program = after(f"import os; os.environ['JAX_NUM_CPU_DEVICES'] = '{count}'")
        subprocess.run([*program, *line.split(), *flags, "--out", out], check=True)
        assert_same_curve(out, tmp_path / "whole")


def test_a_run_of_the_first_release_resumes_with_it(command, tmp_path):
    for name, flags in (("whole", []), ("spread", ["--shard-state"])):
        command(STORED_FLAGS, *flags, "--out", shutil.copytree(STORED, tmp_path / name))
    assert_same_curve(tmp_path / "spread", tmp_path / "whole")


def test_a_topology_needs_a_dry_run_and_its_extra(command, tmp_path, monkeypatch):
    monkeypatch.setattr("os.environ", {})
    monkeypatch.setitem(sys.modules, "libtpu", None)  # As if it were not installed.
    assert "with --dry-run" in command("train --topology v5e:2x2", "--out", tmp_path, fails=True)
    assert "svrg-optax[topology]" in command("train --topology v5e:2x2 --dry-run", fails=True)


def test_libtpu_is_told_to_stay_offline_before_jax_is_imported():
    program = """if True:
        import os, sys
        sys.modules["libtpu"] = None

        def report(event, args):
            if event == "import" and args[0] == "jax":
                names = "JAX_PLATFORMS TPU_SKIP_MDS_QUERY ENABLE_RUNTIME_UPTIME_TELEMETRY"
                print(*map(os.environ.get, names.split()), flush=True)
                os._exit(0)

        sys.addaudithook(report)
        from svrg_experiments.__main__ import main
        main()
    """
    arguments = [sys.executable, "-c", program, "train", "--dry-run", "--topology=v5e:2x2"]
    assert subprocess.run(arguments, capture_output=True, text=True).stdout == "cpu 1 0\n"
