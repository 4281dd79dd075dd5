"""`svrg-optax study`."""

import dataclasses
from pathlib import Path

import tyro

from svrg_experiments import console
from svrg_experiments.commands import flags, runtime
from svrg_experiments.errors import UsageError
from svrg_experiments.studies import design, report, runner
from svrg_experiments.studies.catalogue import STUDIES
from svrg_experiments.training import folder


@dataclasses.dataclass(frozen=True)
class Options:
    """Runs one of the paper's analyses over seeds, and draws it. The same command resumes.

    A setting's flag applies to every run. Without one, the study's own value holds.
    """

    name: tyro.conf.Positional[str | None] = None
    """The study. Leave it out for the list."""
    out: Path | None = None
    """Gets the runs, records.jsonl, table.md and figure.png. None is runs/NAME."""
    seeds: tuple[int, ...] = (0, 1, 2)
    """Each cell runs once for each."""
    only: tuple[str, ...] = ()
    """Keep only these panels, lines or swept values, named as in the table."""
    quick: bool = False
    """A few seconds on digits, to see that it works."""


def main(args: list[str]) -> None:
    options, overrides = flags.parse("study", Options, args)
    if options.name is None:
        console.table(["study", ""], [(k, s.question) for k, s in STUDIES.items()], labels=2)
        return
    if options.name not in STUDIES:
        raise UsageError(f"There is no study {options.name!r}. Choose from: {', '.join(STUDIES)}")
    if not options.seeds or len(set(options.seeds)) < len(options.seeds):
        raise UsageError("--seeds needs one or more different numbers")
    study = STUDIES[options.name]
    study = design.narrowed(design.scaled_down(study) if options.quick else study, options.only)
    cells = design.cells(study, overrides)
    out = options.out or Path("runs") / (options.name + "-quick" * options.quick)
    runtime.start()
    with folder.locked(out):
        report.write(study, runner.run(cells, options.seeds, out), options.seeds, out)
    console.say(f"records.jsonl, table.md and figure.png are in {out}")
