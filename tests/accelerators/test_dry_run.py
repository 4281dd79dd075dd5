"""`train --dry-run --topology`, with the real compiler."""

import re

import pytest

from svrg_experiments import commands

UNITS = {"B": 1, "KiB": 2**10, "MiB": 2**20, "GiB": 2**30}
IMAGENET = "--data imagenet --image-size 32 --batch-size 4096"  # It has 312 steps.


@pytest.fixture
def dry_run(capsys):
    def call(flags, topology="v5e:2x2"):
        commands.main(f"train {flags} --dtype bfloat16 --dry-run --topology {topology}".split())
        text = capsys.readouterr().out
        rows = re.findall(r"(a step|a snapshot pass) .* ([\d.,]+) (\w+)\s*\n", text)
        return {name: float(x.replace(",", "")) * UNITS[unit] for name, x, unit in rows}, text

    return call


@pytest.mark.parametrize("method", ["adaptive_saga", "alpha --cached"])
def test_a_table_or_cache_counts_once_or_as_a_quarter(dry_run, method):
    line = f"--model logistic {IMAGENET} --method {method}"
    size = 312 * 4 * (32 * 32 * 3 + 1) * 1000
    whole, text = dry_run(line)
    assert size < whole["a step"] < 1.1 * size
    assert "The run fits on v5e:2x2" in text
    assert "of the 15.8 GiB" in text
    spread, _ = dry_run(line + " --shard-state")
    assert size / 4 < min(spread.values()) <= max(spread.values()) < 1.2 * size / 4


@pytest.mark.parametrize("method", ["adaptive_saga", "alpha --cached"])
def test_a_run_that_does_not_fit(dry_run, method):
    """The compiler refuses the table's step. It never sees the whole cache."""
    sizes, text = dry_run(f"--model logistic {IMAGENET} --batch-size 512 --method {method}")
    assert sizes["a step"] > 2502 * 4 * 3072 * 1000
    assert re.search("does not fit on v5e:2x2.* --shard-state", text)
    assert "needs a higher --cache-limit-gib" in text


def test_activations_are_counted(dry_run):
    line = "--model mlp4 --data imagenet --image-size 8 --method baseline --batch-size"
    small, large = (dry_run(f"{line} {size}")[0]["a step"] for size in (1024, 65_536))
    inputs = 4 * (8 * 8 * 3 + 1000) * 65_536 / 4
    assert large - small > 1.5 * inputs


@pytest.mark.parametrize("flags", ["optimal --cached --cache-on-host", "alpha --accumulate 2"])
def test_other_ways_to_train_on_a_pod(dry_run, flags):
    sizes, text = dry_run(f"--model mlp2 --method {flags} --shard-state", "v5e:4x4")
    assert set(sizes) == {"a step", "a snapshot pass"}
    assert "each of 16 chips, compiled and not run" in text


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--topology v5e-8", "such as v5e:8x8"),
        ("--topology v5e:8x8 --batch-size 100", "must be a multiple of 64"),
    ],
)
def test_bad_flags(flags, message, capsys):
    with pytest.raises(SystemExit):
        commands.main(f"train --dry-run {flags}".split())
    assert message in capsys.readouterr().err.splitlines()[-1]
