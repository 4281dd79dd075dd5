"""`svrg-optax train`."""

import dataclasses
from pathlib import Path

from svrg_experiments import console, presets
from svrg_experiments.commands import flags, runtime
from svrg_experiments.errors import UsageError
from svrg_experiments.training import folder, forecast, run
from svrg_experiments.training.resources import DEFAULT, Resources


@dataclasses.dataclass(frozen=True)
class Options:
    """Trains one model with one method. The same command resumes an interrupted run."""

    out: Path | None = None
    """The run's folder. Needed unless this is a dry run."""
    preset: str | None = None
    """A row of the paper's tables as MODEL-DATA, such as vit_base-imagenet. Flags override it."""
    dry_run: bool = False
    """Print the settings, the memory and the gradient evaluations, and stop."""
    checkpoint_seconds: float = 0.0
    """The least time between checkpoints. 0 saves after every epoch."""
    distributed: bool = False
    """Join the other hosts of a TPU pod or a Slurm job, which JAX detects."""
    coordinator: str | None = None
    """HOST:PORT of process 0, to join other hosts without detection."""
    num_processes: int | None = None
    """How many processes meet at the coordinator."""
    process_id: int | None = None
    """This process's number, from 0."""
    resources: Resources = DEFAULT


def main(args: list[str]) -> None:
    options, overrides = flags.parse("train", Options, args)
    first = options.out is not None and folder.has_first_presets(options.out, "")
    settings = presets.configure(options.preset, overrides, first=first).resolved()
    if options.out is None and not options.dry_run:
        raise UsageError("--out is needed: name a folder for the run")
    runtime.join(
        options.distributed, options.coordinator, options.num_processes, options.process_id
    )
    if options.dry_run or options.out is None:
        forecast.show(settings)
        return
    runtime.start()
    last = run.run(
        settings,
        options.out,
        label=settings.method,
        checkpoint_seconds=options.checkpoint_seconds,
        resources=options.resources,
    )[-1]
    console.say(
        f"Training loss {last['train_loss']:.4g}, validation top-1 {last['val_top1']:.2%}. "
        f"The records are in {options.out}"
    )
