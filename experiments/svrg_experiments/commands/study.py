"""`svrg-optax study`."""

import contextlib
import dataclasses
from pathlib import Path
from typing import Any

import tyro

from svrg_experiments import console
from svrg_experiments.commands import flags, runtime
from svrg_experiments.data.sources.tree import some
from svrg_experiments.errors import UsageError
from svrg_experiments.machines import processes
from svrg_experiments.machines.hosts import ALONE, Hosts, join
from svrg_experiments.machines.resources import DEFAULT, Resources
from svrg_experiments.runs import lock
from svrg_experiments.studies import additions, design, records, report, runner
from svrg_experiments.studies.catalogue import GROUPS, STUDIES


@dataclasses.dataclass(frozen=True)
class Options:
    """Trains several methods with several seeds, and writes a table and a figure.

    Run the same command again to resume. A setting that you pass applies to every run, and the
    others keep the study's own values. If the study tunes the learning rate, its search starts at
    --learning-rate.
    """

    name: tyro.conf.Positional[str | None] = None
    """The study. Leave it out for the list."""
    out: Path | None = None
    """The folder for the runs, records.jsonl, table.md and figure.png. None means runs/NAME."""
    seeds: tuple[int, ...] | None = None
    """Train each method once with each of these seeds. Most studies default to 0 1 2."""
    only: tuple[str, ...] = ()
    """Keep only these panels, lines or swept values, named as in the table."""
    stop_after: int | None = None
    """Train only each run's first epochs, on its full-length schedule. Drop the flag to go on."""
    quick: bool = False
    """Train for a few seconds on the digits, without tuning, to check that the study runs."""
    redraw: bool = False
    """Train nothing: make table.md and figure.png again from records.jsonl."""
    hosts: Hosts = ALONE
    resources: Resources = DEFAULT


def main(args: list[str]) -> None:
    options, overrides = flags.parse("study", Options, args)
    if options.name is None:
        for title, group in GROUPS.items():
            rows = [(name, study.question, _defaults(study)) for name, study in group.items()]
            console.table([title, "", "by default"], rows, labels=3)
        return
    if options.name not in STUDIES:
        raise UsageError(f"There is no study {options.name!r}. Choose from: {', '.join(STUDIES)}")
    study = STUDIES[options.name]
    out = options.out or Path("runs") / (f"{options.name}-quick" if options.quick else options.name)
    join(options.hosts)
    if options.redraw:
        if overrides or options.only or (options.seeds, options.stop_after) != (None, None):
            raise UsageError("--redraw draws the records as they are, and takes only --out")
        processes.on_first(lambda: report.write(study, records.read(out), out))
    else:
        _train(study, options, overrides, out)
    console.say(f"records.jsonl, table.md and figure.png are in {out}")


def _defaults(study: design.Study) -> str:
    cells = design.cells(study, {})
    names = lambda key: some([*dict.fromkeys(getattr(x.settings, key) for x in cells)], 2)
    return f"{names('model')} on {names('data')}"


def _train(study: design.Study, options: Options, overrides: dict[str, Any], out: Path) -> None:
    seeds = study.seeds if options.seeds is None else options.seeds
    if not seeds or len(set(seeds)) < len(seeds):
        raise UsageError("--seeds needs one or more different numbers")
    whole = design.scaled_down(study) if options.quick else study
    kept = processes.found_by_first(lambda: records.kept_by(out))
    whole = dataclasses.replace(whole, base={**whole.base, **kept})
    study = design.narrowed(whole, options.only)
    if options.stop_after is not None and (study.tune or study.equal_budgets or study.speed_up):
        raise UsageError(
            "--stop-after cannot cut this study short, since it chooses its runs by their final "
            "losses"
        )
    cells = design.cells(study, overrides)
    runtime.start()
    with processes.together():
        runner.check_data(cells)
    with contextlib.ExitStack() as stack:
        processes.on_first(lambda: stack.enter_context(lock.locked(out)))
        processes.on_first(lambda: additions.check(whole, study, overrides, out))
        train = runner.in_folders(out, options.resources, options.stop_after)
        runs = runner.run(dataclasses.replace(study, seeds=seeds), cells, train)
        processes.on_first(lambda: report.write(whole, records.add(out, runs), out))
