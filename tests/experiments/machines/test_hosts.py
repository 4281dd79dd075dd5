"""Two real processes on 127.0.0.1 decide as one, whatever each of them sees alone."""

import json

import pytest

from tests.cases import exhaustive
from tests.experiments.commands.test_failing import after
from tests.experiments.machines.test_shard_state import RUN, assert_same_curve
from tests.experiments.runs.test_train_command import SMALL, curve
from tests.processes import outcomes, run_together

pytestmark = pytest.mark.slow

# In this process alone, every epoch seems to take an hour more than the last.
RACING_CLOCK = (
    "import itertools, types; from svrg_experiments.runs import saving; "
    "from svrg_experiments.machines import stopping; "
    "hours = (3600.0 * n * n for n in itertools.count()); now = lambda: next(hours); "
    "saving.time = stopping.time = types.SimpleNamespace(monotonic=now, perf_counter=now)"
)


def job(line, *more, setting_up=("pass", "pass"), own=((), ()), meanwhile=None):
    """Each process's exit status and output."""

    def arguments(address, index):
        hosts = f"--coordinator {address} --num-processes 2 --process-id {index}"
        return [*after(setting_up[index])[1:], *f"{line} {hosts}".split(), *more, *own[index]]

    return outcomes(arguments, meanwhile=meanwhile)


def succeed(*args, **options):
    results = job(*args, **options)
    assert [status for status, _ in results] == [0, 0], results


def last_words(*args, **options):
    results = job(*args, **options)
    assert [status for status, _ in results] == [1, 1], results
    assert not any("Traceback" in output for _, output in results), results
    return [output.splitlines()[-1] for _, output in results]


@pytest.mark.parametrize("setting_up", [(RACING_CLOCK, "pass"), exhaustive(("pass", RACING_CLOCK))])
def test_clocks_that_disagree_about_a_checkpoint(tmp_path, setting_up):
    succeed(SMALL, "--checkpoint-seconds", 1000, "--out", tmp_path, setting_up=setting_up)
    assert len(curve(tmp_path)) == 3
    assert [path.name for path in (tmp_path / "checkpoints").iterdir()] == ["3"]


def test_several_processes_keep_no_compiled_programs_by_default(tmp_path):
    """Process 0 alone would write them, and later skip compilations that the others run."""

    def home(index):
        return (
            "import os; del os.environ['JAX_COMPILATION_CACHE_DIR']; "
            f"os.environ['XDG_CACHE_HOME'] = {str(tmp_path / f'home{index}')!r}"
        )

    succeed(SMALL, "--out", tmp_path / "run", setting_up=(home(0), home(1)))
    assert not list(tmp_path.glob("home*/svrg-optax/*"))


def test_processes_that_see_the_same_gpus_take_one_each():
    cases = [  # A host, its variables, and the GPUs that JAX is then told to use.
        ("a", {}, "0"),
        ("b", {}, "all"),
        ("a", {}, "1"),
        ("a", {"CUDA_VISIBLE_DEVICES": "2,3"}, "all"),
        ("a", {"JAX_LOCAL_DEVICE_IDS": "4,5"}, "4,5"),
    ]

    def arguments(address, index):
        host, variables, _ = cases[index]
        program = f"""if True:
            import os, socket, jax
            from svrg_experiments.machines import hosts
            socket.gethostname = lambda: {host!r}
            for name in hosts._GPU_LISTS:
                os.environ.pop(name, None)
            os.environ.update({variables})
            hosts.join(hosts.Hosts(False, {address!r}, {len(cases)}, {index}))
            print("GPUs:", jax.config.values["jax_cuda_visible_devices"])
        """
        return ["-c", program]

    for output, (*_, expected) in zip(run_together(arguments, len(cases)), cases, strict=True):
        assert f"GPUs: {expected}" in output.splitlines()


def test_compare(command, tmp_path):
    line = SMALL.replace("train", "compare", 1) + " --methods baseline alpha --keep-best"
    command(line, "--out", tmp_path / "one")
    succeed(line, "--out", tmp_path / "two", setting_up=("pass", RACING_CLOCK))
    assert_same_curve(tmp_path / "two/alpha", tmp_path / "one/alpha")
    assert (tmp_path / "two/loss.png").exists()


def test_a_study_whose_budgets_are_in_seconds(tmp_path):
    timed = (
        "import dataclasses; from svrg_experiments.studies.catalogue import STUDIES; "
        "STUDIES['timed'] = dataclasses.replace(STUDIES['equal-cost'], cost='seconds')"
    )
    line = "study timed --quick --seeds 0"
    succeed(line, "--out", tmp_path, setting_up=(timed, f"{timed}; {RACING_CLOCK}"))
    records = map(json.loads, (tmp_path / "records.jsonl").read_text().splitlines())
    seconds = [row["seconds"] for record in records for row in record["rows"]]
    assert 0 < max(seconds) < 3600
    assert (tmp_path / "figure.png").exists()


@pytest.mark.parametrize(
    "flags",
    [
        "--method adaptive_saga --cache-dtype int4 --augment --workers 2",
        exhaustive("--method optimal --cached --track-variance --track-coefficient"),
        exhaustive("--method alpha --cached --cache-on-host"),
    ],
)
def test_a_spread_state(command, tmp_path, flags):
    command(f"{RUN} {flags}", "--out", tmp_path / "one")
    succeed(f"{RUN} {flags} --shard-state", "--out", tmp_path / "two")
    assert_same_curve(tmp_path / "two", tmp_path / "one")


@pytest.mark.parametrize(
    ("own", "message"),
    [
        (["--shard-state"], "differ in --shard-state: False in process 0, and True in process 1"),
        exhaustive(["--seed", 1], "differ in --seed: 0 in process 0, and 1 in process 1"),
        (["--data", "{}/missing"], "missing"),
        (["--out", "{}/elsewhere"], "a file system that all hosts share"),
    ],
)
def test_a_process_with_other_flags_stops_both(tmp_path, own, message):
    own = [str(arg).format(tmp_path) for arg in own]
    for line in last_words(SMALL, "--out", tmp_path / "run", own=((), own)):
        assert message in line


def test_a_full_disk_in_one_process_stops_both(tmp_path):
    full = "import shutil as s; u = s.disk_usage('.')._replace(free=0); s.disk_usage = lambda _: u"
    first, second = last_words(SMALL, "--out", tmp_path, setting_up=("pass", full))
    assert first.startswith("svrg-optax: Process 1 stopped: The disk is too full")
    assert second.startswith("svrg-optax: The disk is too full")


def test_a_record_that_cannot_be_written_stops_both(tmp_path):
    failing = (
        "from svrg_experiments.runs import folder; write = folder._write; "
        "folder._write = lambda p, mode, text: write(p / 'x' if mode == 'a' else p, mode, text)"
    )
    for line in last_words(SMALL, "--out", tmp_path, setting_up=(failing, "pass")):
        assert "Cannot write" in line


def test_the_other_process_does_not_wait_for_one_that_stops_in_mid_epoch(tmp_path):
    failing = (
        "from svrg_experiments.machines import devices; "
        "devices.keep_up = lambda outputs: outputs[-1][0].block_until_ready() and open('missing')"
    )
    first, second = last_words(SMALL, "--out", tmp_path, setting_up=("pass", failing))
    assert "Another process has stopped" in first
    assert "missing" in second


# Like NFS, this process goes on believing that a path is missing once it has found it so.
REMEMBERS_MISSES = """exec('''
import os
missing = set()
def remembering(look):
    def call(path, *args, **options):
        name = os.path.abspath(path) if isinstance(path, (str, os.PathLike)) else ""
        if any(name == x or name.startswith(x + os.sep) for x in missing):
            raise FileNotFoundError(2, "No such file or directory", name)
        try:
            return look(path, *args, **options)
        except FileNotFoundError:
            if "nfs-out" in name and "orbax-checkpoint-tmp" not in name:
                missing.add(name)
            raise
    return call
os.stat, os.lstat, os.listdir, os.scandir = map(
    remembering, (os.stat, os.lstat, os.listdir, os.scandir)
)
''')"""


@pytest.mark.parametrize("name", [exhaustive("train"), "compare --methods alpha"])
def test_a_fresh_run_on_a_file_system_that_remembers_misses(tmp_path, name):
    line, out = SMALL.replace("train", name, 1), tmp_path / "nfs-out"
    results = job(line, "--out", out, setting_up=("pass", REMEMBERS_MISSES))
    assert [status for status, _ in results] == [0, 0], results
    assert "Running on 1 host, in 2 processes, with 4 cpu devices." in results[0][1]
