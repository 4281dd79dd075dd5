import dataclasses
import json
import math
import re
import shutil
import statistics
from pathlib import Path

import numpy as np
import pytest
from examples import study as examples
from PIL import Image

from svrg_experiments import models, plots
from svrg_experiments.data.sources.presets import PRESETS
from svrg_experiments.errors import UsageError
from svrg_experiments.studies import additions, design, overlay, records, report, runner, speed_up
from svrg_experiments.studies.catalogue import GROUPS, STUDIES
from svrg_experiments.training.trainer import Trainer
from tests.cases import exhaustive
from tests.experiments.data.samples import write_classes

STORED = Path(__file__).parents[1] / "stored" / "study-v1"
RESULTS = Path(__file__).parents[3] / "experiments" / "results"


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    return tmp_path_factory.mktemp("studies")


@pytest.fixture
def out(shared):
    """One folder for all studies, so that a run that two of them share is trained once."""
    (shared / "records.jsonl").unlink(missing_ok=True)
    return shared


def read(out):
    records = [json.loads(line) for line in (out / "records.jsonl").read_text().splitlines()]
    lines = (out / "table.md").read_text().splitlines()[2:]
    return records, [line.strip("| ").split(" | ") for line in lines]


# One study of each kind: equal cost, tracked variance, the tracked coefficient, a swept setting,
# presets as panels, the paper's curves, a longer baseline, windows, speed-ups and a convex problem.
KINDS = ("equal-cost", "variance", "depth", "batch-size", "resnet", "paper-curves")
KINDS += ("paper-flowers", "window-mlp", "table-many-batches", "convex")


@pytest.mark.slow
@pytest.mark.parametrize("name", [x if x in KINDS else exhaustive(x) for x in STUDIES])
def test_quick_scale(name, command, out):
    command(f"study {name} --quick --seeds 0 --out", out)
    records, table = read(out)
    metrics = STUDIES[name].metrics
    assert len(records) == len(table) >= 2
    for record, row in zip(records, table, strict=True):
        is_tracked = record["settings"]["track_variance"]  # The other cells are left empty.
        shown = [metric for metric in metrics if is_tracked or "variance" not in metric]
        finals = [record["rows"][-1][metric] for metric in shown]
        assert list(map(float, row[-len(shown) :])) == pytest.approx(finals, rel=1e-3)
    assert len({record["rows"][-1][metrics[0]] for record in records}) > 1
    assert Image.open(out / "figure.png").format == "PNG"


def test_mean_and_deviation_over_seeds_and_resuming(command, out, monkeypatch):
    line = "study alpha0 --quick --seeds 0 1 2 --only alpha 0.2 --out"
    first = command(line, out)
    records, (row,) = read(out)
    losses = [record["rows"][-1]["train_loss"] for record in records]
    assert row[2] == f"{statistics.mean(losses):#.4g} ± {statistics.stdev(losses):.2g}"
    monkeypatch.delattr(Trainer, "epoch")
    assert command(line, out) == first


NARROW = "study mlp-methods --quick --only baseline"


def test_a_narrower_study_adds_to_the_records_and_shows_them_all(command, tmp_path):
    command("study mlp-methods --quick --only baseline adaptive --seeds 0 1 --out", tmp_path)
    before = read(tmp_path)[0]
    shutil.rmtree(tmp_path / "runs")  # As in a clone.
    command(f"{NARROW} --seeds 1 7 --out", tmp_path)
    after, table = read(tmp_path)
    places = lambda runs: [(run["line"], run["settings"]["seed"]) for run in runs]
    assert places(after) == [*places(before), ("baseline", 7)]
    assert [after[i] for i in (0, 2, 3)] == [before[i] for i in (0, 2, 3)]
    assert [row[1:3] for row in table] == [["baseline", "3"], ["adaptive", "2"]]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"{NARROW} --epochs 3", "records of baseline with --epochs 2 (now 3)"),
        ("study mlp-methods --quick --only adaptive --batch-size 32", "--batch-size 64 (now 32)"),
        ("study alpha0 --quick", "records of another study"),
        (NARROW, "Line 2 of"),
    ],
)
def test_records_that_do_not_go_together_are_refused_before_training(
    line, message, command, tmp_path, monkeypatch
):
    command(f"{NARROW} --seeds 0 --out", tmp_path)
    path = tmp_path / "records.jsonl"
    path.write_text(before := path.read_text() + ("{" if line == NARROW else ""))
    monkeypatch.delattr(Trainer, "begin")
    assert message in command(f"{line} --out", tmp_path, fails=True)
    assert path.read_text() == before


@pytest.mark.parametrize(
    "name", sorted(path.parent.name for path in RESULTS.glob("*/records.jsonl"))
)
def test_a_committed_study_takes_more_runs_of_itself(name):
    study = (STUDIES | examples.STUDIES)[name]
    data = {"data": records.read(RESULTS / name)[0].settings["data"]}
    additions.check(study, study, data, RESULTS / name)
    with pytest.raises(UsageError, match="--label-noise"):
        additions.check(study, study, data | {"label_noise": 0.1}, RESULTS / name)


def test_the_first_epochs_are_those_of_the_whole_run_which_goes_on_later(command, tmp_path):
    line = "study alpha0 --quick --seeds 0 --only alpha 0.2 --epochs 4 --eval-every 4 --out"
    curve = lambda out: [row | {"seconds": 0} for row in read(out)[0][0]["rows"]]
    command(line, tmp_path / "whole")
    assert "alpha, after epoch 2" in command(line, tmp_path / "parts", "--stop-after", 2)
    first, second = curve(tmp_path / "parts")
    assert first == curve(tmp_path / "whole")[0]
    assert second.items() > curve(tmp_path / "whole")[1].items()  # It was also evaluated.
    command(line, tmp_path / "parts")
    shutil.rmtree(tmp_path / "parts" / "runs")
    command(line, tmp_path / "parts", "--stop-after", 1)  # It must not replace the whole run.
    assert curve(tmp_path / "parts") == curve(tmp_path / "whole")


@pytest.mark.parametrize(
    ("changes", "share", "flags"),
    [
        ({"seed": 5, "data": "my-cifar", "eval_every": 1}, 1, []),
        ({"epochs": 3}, 1, ["--epochs"]),
        ({"train_examples": 5000}, 0.1, ["--train-examples"]),
        ({"data": "digits"}, 0.02, ["--data"]),
    ],
)
def test_only_the_paper_s_settings_are_compared_with_the_paper(changes, share, flags):
    def changed(run):
        spent = lambda row: {"gradient_evaluations": share * row["gradient_evaluations"]}
        rows = [row | spent(row) for row in run.rows[:3]]
        return dataclasses.replace(run, settings=run.settings | changes, rows=rows)

    study = dataclasses.replace(STUDIES["paper-curves"], metrics=("batch_loss",))
    runs = list(map(changed, records.read(RESULTS / "paper-curves")))
    assert overlay.unlike_the_paper(study, runs) == flags
    assert ("mean gap" in report.markdown(study, runs)) == (not flags)


def test_a_released_study_is_redrawn_and_its_folders_keep_their_names(command, tmp_path):
    """Never regenerate these files."""
    old = Path(shutil.copytree(STORED, tmp_path / "old", ignore=shutil.ignore_patterns("*.md")))
    command("study alpha0 --redraw --out", old)
    assert (old / "table.md").read_text("utf-8") == (STORED / "table.md").read_text("utf-8")
    assert Image.open(old / "figure.png").format == "PNG"
    assert "another study" in command("study depth --redraw --out", old, fails=True)
    first = "--init default --mix-group None --posterize-bits 1 --decay-position-bias"
    command(f"study alpha0 --quick --seeds 0 --only 0.2 {first} --out", tmp_path)
    folders = sorted(path.name for path in (tmp_path / "runs").glob("*-*"))
    assert folders == (STORED / "folders.txt").read_text().split()
    for new, released in zip(read(tmp_path)[0], read(STORED)[0], strict=True):
        assert new["settings"].items() >= released["settings"].items()
        losses = [[row["train_loss"] for row in run["rows"]] for run in (new, released)]
        assert losses[0] == pytest.approx(losses[1], rel=1e-4)


@pytest.mark.slow
def test_equal_cost_on_a_user_s_data(command, tmp_path, monkeypatch):
    x = np.random.default_rng(0).integers(256, size=(200, 4, 4), dtype=np.uint8)
    np.savez(tmp_path / "mine.npz", x=x, y=x[:, 0, 0] > 127)
    line = "study equal-cost --model logistic --epochs 2 --batch-size 32 --learning-rate 0.2"
    line += f" --seeds 0 --only baseline alpha --data {tmp_path / 'mine.npz'} --out"
    first = command(line, tmp_path / "out")
    records, table = read(tmp_path / "out")
    assert [(row[0], row[2]) for row in table] == [
        ("baseline", "320"),
        ("alpha", "960"),
        ("baseline, 6 epochs", "960"),
    ]
    assert {(run["tuning"], run["settings"]["seed"]) for run in records} == {
        (True, 1000),
        (False, 0),
    }
    assert str(tmp_path) not in json.dumps(records)
    monkeypatch.delattr(Trainer, "epoch")
    assert command(line, tmp_path / "out") == first
    shutil.rmtree(tmp_path / "out" / "runs")
    (tmp_path / "mine.npz").unlink()
    assert command("study equal-cost --redraw --out", tmp_path / "out") == first


def simulated_records(study, loss, limit=math.inf, **overrides):
    """Runs a study with `loss(settings)` in place of training. α-SVRG costs 2.5 times as much."""

    def train(settings, _):
        cost = 100 if settings.method == "baseline" else 250
        rows = [
            {
                "train_loss": loss(settings),
                "gradient_evaluations": n * cost,
                "seconds": 9 + n * cost / 100,
            }
            for n in range(1, settings.epochs + 1)
        ]
        return runner.Outcome(rows, diverged=settings.learning_rate > limit)

    cells = design.cells(study, {"learning_rate": 1.0, **overrides})
    return runner.run(study, cells, train)


def simulated(*args, **overrides):
    runs = simulated_records(*args, **overrides)
    return {run.line: run.settings for run in runs if not run.tuning}


PAIR = design.Study("", design.each("method", "baseline", "alpha"), tune="each")


@pytest.mark.parametrize(("best", "limit"), [(1, 9), (8, 9), (1 / 16, 9), (4, 1.5), (1 / 16, 0.1)])
def test_tuning_finds_the_best_rate_that_does_not_diverge(best, limit):
    lines = simulated(PAIR, lambda s: math.log(s.learning_rate / best) ** 2, limit)
    assert lines["baseline"]["learning_rate"] == (best if best < limit else 1)


@pytest.mark.parametrize(("tune", "rates"), [("each", [2, 8]), ("first", [2, 2]), (None, [1, 1])])
def test_whose_rate_is_tuned(tune, rates):
    loss = lambda s: abs(s.learning_rate - {"baseline": 2, "alpha": 8}[s.method])
    lines = simulated(dataclasses.replace(PAIR, tune=tune), loss)
    assert [settings["learning_rate"] for settings in lines.values()] == rates


def test_tuning_gives_up_with_a_remedy():
    with pytest.raises(
        UsageError, match=r"No best learning rate for baseline .* another --learning-rate"
    ):
        simulated(PAIR, lambda s: -s.learning_rate)


def test_the_best_trial_on_the_tracked_seed_is_the_reported_run():
    trained = []

    def train(settings, _):
        trained.append(settings)
        loss = abs(np.log2(settings.learning_rate / 4e-3))
        return runner.Outcome([{"epoch": 1, "train_loss": loss}], diverged=False)

    study = STUDIES["paper-convnext-all"]
    runs = runner.run(study, design.cells(study, {}), train)
    baselines = {settings for settings in trained if settings.method == "baseline"}
    assert sorted(settings.learning_rate for settings in baselines) == [2e-3, 4e-3, 8e-3]
    reported = [run.settings for run in runs if not run.tuning]
    assert [(s["learning_rate"], s["track_variance"]) for s in reported] == [
        *3 * [(4e-3, True)],
        *2 * [(4e-3, False)],
    ]


@pytest.mark.parametrize("cost", ["gradient_evaluations", "seconds"])
def test_the_longer_baseline_has_the_budget_a_whole_schedule_and_its_own_rate(cost):
    study = dataclasses.replace(PAIR, cost=cost, equal_budgets=True)
    loss = lambda s: abs(s.learning_rate - (1 if s.epochs == 10 else 0.25))
    *_, (line, longer) = simulated(study, loss, epochs=10, warmup_epochs=2).items()
    assert line == "baseline, 25 epochs"
    assert (longer["epochs"], longer["warmup_epochs"], longer["learning_rate"]) == (25, 5, 0.25)


RACE = dataclasses.replace(PAIR, speed_up=True, metrics=("train_loss",))


@pytest.mark.parametrize(
    ("worth", "lengths", "text"),
    [
        (1.0, [16], "0.40"),
        (1.1, [16, 20], "0.44"),
        (1.5, [16, 20, 25], "0.60"),
        (0.7, [16, 13, 10], "0.28"),
        (9.0, [20, 25, 31, 39, 49], "over 0.98"),
        (0.1, [16, 13, 10, 8, 6], "under 0.15"),
    ],
)
def test_the_speed_up_of_a_power_law(worth, lengths, text, tmp_path):
    """An epoch of α-SVRG is worth `worth` of the baseline's, whose best rate falls with length."""

    def loss(s):
        best = 1 if s.epochs <= lengths[0] else 0.5
        epochs = s.epochs * (worth if s.method == "alpha" else 1)
        return (1 + abs(s.learning_rate - best)) * (1 + s.seed) / epochs**2

    runs = simulated_records(RACE, loss, epochs=lengths[0])
    (contest,) = speed_up.contests(runs).values()
    assert [len(group[0].rows) for group in contest.lengths] == lengths
    row = report.markdown(RACE, runs).splitlines()[3].split(" | ")
    assert row[2:4] == [str(lengths[0]), text]
    (gain,) = speed_up.of(runs).values()
    assert gain.epochs == pytest.approx(2.5 * gain.gradients)
    report.draw(RACE, runs, tmp_path / "figure.png")


@pytest.mark.parametrize("method", ["baseline", "alpha"])
def test_a_diverged_contender_has_no_speed_up(method, tmp_path):
    lines = {name: {"method": name, "learning_rate": 1.0 + (name == method)} for name in RACE.lines}
    study = dataclasses.replace(RACE, lines=lines, tune=None)
    train = lambda s, _: runner.Outcome(
        [{"train_loss": 1, "gradient_evaluations": 1, "seconds": 1}] * (s.learning_rate == 1),
        diverged=s.learning_rate > 1,
    )
    runs = runner.run(study, design.cells(study, {}), train)
    assert (len(runs), speed_up.of(runs)) == (6, {})
    assert "3 of 3 diverged" in report.markdown(study, runs)
    report.draw(study, runs, tmp_path / "figure.png")


def test_going_by_the_folders_keeps_a_stored_run_s_name():
    assert runner.digest(design.Settings(label_file="none")) == "44136fa3"  # Of "{}".


def test_a_line_may_stand_in_one_panel():
    cells = design.cells(design.narrowed(STUDIES["table-mlp"], ("MARS",)), {})
    assert [cell.name for cell in cells] == [
        "AdamW baseline",
        "AdamW MARS",
        "NAdamW baseline",
        "Muon baseline",
    ]


RECORD = records.Record("", None, "α", {"learning_rate": 1, "epochs": 1}, [{"loss": 0.5}], False)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_records_are_read_as_windows_saves_them(encoding, tmp_path):
    text = json.dumps(vars(RECORD), ensure_ascii=False) + "\r\n"
    (tmp_path / "records.jsonl").write_bytes(text.encode(encoding))
    assert records.read(tmp_path) == [RECORD]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (None, "Cannot read"),
        ("{", "damaged"),
        ("\n[]", "Line 2 of"),
        ("", "no results"),
        (json.dumps(vars(RECORD)).replace("0.5", '"0.5"'), "the text '0.5' in place of a number"),
    ],
)
def test_redraw_without_usable_records(command, tmp_path, text, message):
    if text is not None:
        (tmp_path / "records.jsonl").write_text(text)
    assert message in command("study alpha0 --redraw --out", tmp_path, fails=True)


def test_a_diverged_run_is_reported_and_the_study_goes_on(command, tmp_path):
    line = "study resnet --quick --seeds 0 --only baseline --learning-rate 1e30 --out"
    assert "1 of 1 diverged" in command(line, tmp_path)


@pytest.mark.parametrize(("name", "panel"), [("data", "shop"), ("models", "mlp2")])
def test_a_study_names_what_it_ran(name, panel, command, tmp_path, monkeypatch):
    write_classes(tmp_path / "shop", {"hat": 50, "shoe": 50})
    titles, draw = [], plots.draw
    monkeypatch.setattr(plots, "draw", lambda *args: (titles.append(args[1]), draw(*args)))
    monkeypatch.chdir(tmp_path / "shop")
    command(f"study {name} --quick --seeds 0 --only baseline --data . --out", tmp_path)
    assert [row[:2] for row in read(tmp_path)[1]] == [[panel, "baseline"]]
    assert "Trained mlp2 on up to 256 examples of shop" in titles[0]


def test_no_question_names_a_model_or_data():
    names = "|".join([*models.MODELS, *PRESETS, "cifar", r"\d images"])
    assert not [x.question for x in STUDIES.values() if re.search(names, x.question, re.I)]


def test_the_list_is_in_groups_with_equal_cost_first(command):
    listed = command("study")
    assert all(title in listed for title in GROUPS)
    assert listed.index("equal-cost") < listed.index("variance")


def test_full_scale_cells_follow_the_paper():
    cells = {name: design.cells(study, {}) for name, study in STUDIES.items()}
    rates = {c.settings.batch_size: c.settings.learning_rate for c in cells["batch-size"]}
    assert rates == pytest.approx({32: 1e-3, 64: 2e-3, 128: 4e-3, 256: 8e-3, 512: 16e-3})
    assert (len(cells["models"]), len(cells["data"])) == (6 * 3, 8 * 3)
    assert {(c.settings.model, c.settings.data) for c in cells["inner-loop"]} == {
        ("convnext_femto", "stl10")
    }
    assert len({c.settings for c in cells["alpha0"] if c.line == "baseline"}) == 1


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("study nothing", "Choose from: equal-cost"),
        ("study alpha0 --alpha0 0.3", "varies --alpha0 itself"),
        ("study data --data shop", "varies --data itself. Narrow it with --only"),
        ("study models --model mlp4", "varies --model itself"),
        ("study alpha0 --only svrg", "--only has no 'svrg'"),
        ("study alpha0 --redraw --epochs 3", "takes only --out"),
        ("study equal-cost --stop-after 1", "by their final losses"),
        ("study alpha0 --seeds 1 1", "different numbers"),
    ],
)
def test_misuse(command, line, message):
    assert message in command(line, fails=True)


def drawn(study, runs, monkeypatch):
    panels = []
    monkeypatch.setattr(plots, "draw", lambda path, title, given, columns: panels.extend(given))
    report.draw(study, runs, None)
    return panels


@pytest.mark.parametrize("name", ["paper-small-data", "paper-convnext-all"])
def test_no_figure_ranks_methods_by_the_batch_loss(name, monkeypatch):
    study, runs = STUDIES[name], records.read(RESULTS / name)
    labels = {panel.y_label for panel in drawn(study, runs, monkeypatch)}
    assert "validation top-1" in labels
    assert "batch loss" not in labels
    assert "final batch loss" in report.markdown(study, runs)


def test_a_training_loss_that_is_the_batch_loss_is_not_drawn_either(monkeypatch):
    runs = records.read(RESULTS / "paper-small-data")
    panels = drawn(design.Study("", {}, metrics=("train_loss",)), runs, monkeypatch)
    assert [panel.y_label for panel in panels] == ["validation top-1"]


def test_a_batch_loss_is_drawn_beside_the_paper_s_alone(monkeypatch):
    panels = drawn(STUDIES["paper-curves"], records.read(RESULTS / "paper-curves"), monkeypatch)
    assert [list(panel.curves) for panel in panels if panel.y_label == "batch loss"] == [
        [line, f"{line}, the paper"] for line in ("baseline", "SVRG", "α-SVRG")
    ]


@pytest.mark.parametrize("name", ["table", "adaptive_saga"])
def test_a_line_is_chosen_by_its_stored_label_or_by_its_name_in_the_table(name):
    study = design.narrowed(STUDIES["table-mlp"], ("AdamW", name))
    assert [cell.name for cell in design.cells(study, {})] == [
        "AdamW baseline",
        "AdamW adaptive_saga",
    ]
    assert design.shown("vegetables") == "vegetables"
