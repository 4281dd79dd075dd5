"""`svrg-optax train`."""

import dataclasses
from pathlib import Path

from svrg_experiments import console, presets
from svrg_experiments.commands import flags, runtime
from svrg_experiments.dry_run import forecast
from svrg_experiments.errors import UsageError
from svrg_experiments.machines import processes
from svrg_experiments.machines.hosts import ALONE, Hosts, join
from svrg_experiments.machines.resources import DEFAULT, Resources
from svrg_experiments.runs import fine_tuning, folder, run


@dataclasses.dataclass(frozen=True)
class Options:
    """Trains one model with one method. The same command resumes an interrupted run."""

    out: Path | None = None
    """The run's folder. Needed unless this is a dry run."""
    preset: str | None = None
    """The settings of one of the paper's runs, named MODEL-DATA, such as vit_base-imagenet. Other
    flags override them."""
    dry_run: bool = False
    """Print the settings, the memory and the gradient evaluations, and stop."""
    topology: str | None = None
    """With --dry-run, compile for a TPU such as v5e:8x8, and print its memory and whether the run
    fits. It needs the `topology` extra, and no TPU."""
    stop_after: int | None = None
    """Stop after this epoch, with all schedules as for --epochs. Drop the flag to go on."""
    checkpoint_seconds: float = 0.0
    """Save about this often, also within an epoch. 0 saves after every epoch, and not within."""
    hosts: Hosts = ALONE
    resources: Resources = DEFAULT


def main(args: list[str]) -> None:
    options, overrides = flags.parse("train", Options, args)
    if options.out is None and not options.dry_run:
        raise UsageError("--out is needed: name a folder for the run")
    if options.topology is not None and (not options.dry_run or options.hosts != ALONE):
        raise UsageError("--topology only compiles, in one process. Use it with --dry-run alone")
    join(options.hosts)
    out = options.out
    stored = processes.found_by_first(lambda: folder.begun_with(out)) if out else {}
    overrides = presets.kept_by(stored, options.preset) | overrides
    settings = presets.configure(options.preset, overrides).resolved()
    if options.dry_run or options.out is None:
        if settings.init_from and Path(settings.init_from).exists():
            settings = fine_tuning.with_its_preprocessing(settings, out)
        forecast.show(settings, shard_state=options.resources.shard_state, tpu=options.topology)
        return
    runtime.start()
    last = run.run(
        settings,
        options.out,
        label=settings.method,
        checkpoint_seconds=options.checkpoint_seconds,
        within_epochs=True,
        stop_after=options.stop_after,
        resources=options.resources,
    )[-1]
    console.say(
        f"Training loss {last['train_loss']:.4g}, validation top-1 {last['val_top1']:.2%}. "
        f"The records are in {options.out}"
    )
