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
    topology: str | None = None
    """With --dry-run, compile for a TPU such as v5e:8x8, and print its memory and whether the run
    fits. It needs the `topology` extra, and no TPU."""
    checkpoint_seconds: float = 0.0
    """The least time between checkpoints. 0 saves after every epoch."""
    hosts: runtime.Hosts = runtime.ALONE
    resources: Resources = DEFAULT


def main(args: list[str]) -> None:
    options, overrides = flags.parse("train", Options, args)
    first = options.out is not None and folder.has_first_presets(options.out, "")
    if options.out is not None:
        overrides = folder.kept_settings(options.out, "") | overrides
    settings = presets.configure(options.preset, overrides, first=first).resolved()
    if options.out is None and not options.dry_run:
        raise UsageError("--out is needed: name a folder for the run")
    if options.topology is not None and (not options.dry_run or options.hosts != runtime.ALONE):
        raise UsageError("--topology only compiles, in one process. Use it with --dry-run alone")
    runtime.join(options.hosts)
    if options.dry_run or options.out is None:
        forecast.show(settings, shard_state=options.resources.shard_state, tpu=options.topology)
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
