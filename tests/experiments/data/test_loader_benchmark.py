"""The loader's benchmark measures what it says."""

import json
import subprocess
import sys
import time

import pytest
from benchmarks import loader


def test_the_table_compares_round_by_round_with_the_fastest_whole_recipe():
    rounds = lambda rates, cpu: {"images_a_second": rates, "cpu_ms_an_image": cpu}
    loaders = {
        "timm, slow": rounds([50, 50, 50], [1, 1, 1]),
        "timm, fast": rounds([100, 200, 400], [1, 1, 1]),
        "timm, bytes only": rounds([900, 900, 900], [1, 1, 1]),
        "threads": rounds([100, 100, 100], [4, 2, 1]),
        "workers": rounds([400, 200, 800], [0.4, 0.4, 0.4]),
    }
    rows = loader.table({"workers": 3, "loaders": loaders}).splitlines()
    assert rows[3] == "| 3 workers | 400 | 2.00 (1.50 to 3.00) | 0.400 | 0.200 (0.150 to 0.300) |"
    assert rows[5].startswith("| timm, fast | 200 | 1 |")


def test_only_this_process_s_time_counts_and_every_image_must_arrive():
    def here():
        start = time.process_time()
        while time.process_time() < start + 0.2:
            pass
        return [range(10)]

    def in_a_child():
        program = "import time\nwhile time.process_time() < 0.2: pass"
        subprocess.run([sys.executable, "-c", program], check=True)
        return [range(10)]

    results = loader.compare({"here": here, "child": in_a_child}, images=10, rounds=1)
    (ours,), (theirs,) = (results[name]["cpu_ms_an_image"] for name in ("here", "child"))
    assert theirs < 20 <= ours
    with pytest.raises(RuntimeError, match="made 9 images, and not 10"):
        loader.compare({"short": lambda: [range(9)]}, images=10, rounds=1)


@pytest.mark.slow
def test_the_command_prints_the_table_of_its_record(tmp_path, capsys):
    loader.main(images=64, workers=1, rounds=2, out=tmp_path / "loader.json")
    record = json.loads((tmp_path / "loader.json").read_text())
    assert capsys.readouterr().out.endswith(loader.table(record))
    for name in ("threads", "workers"):
        assert [len(rounds) for rounds in record["loaders"][name].values()] == [2, 2]
