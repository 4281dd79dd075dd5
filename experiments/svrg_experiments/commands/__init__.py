"""The subcommands. Each module has a docstring, which is its help, and a `main(args)`."""

import importlib
import os
import sys

from svrg_experiments.errors import UsageError, one_line

_COMMANDS = {
    "compare": "train one model with and without SVRG, and compare",
    "train": "train one model with one method, resumably",
    "eval": "score a run's checkpoint",
    "export": "write a run's model as a safetensors file",
    "study": "run a grid over seeds: the paper's analyses, or methods at equal cost",
    "models": "list the models and their sizes",
}
_USAGE = "usage: svrg-optax COMMAND [--help | FLAGS]\n\n" + "\n".join(
    f"  {name:9}{summary}" for name, summary in _COMMANDS.items()
)


def main(args: list[str]) -> None:
    if args[:1] in (["-h"], ["--help"]):
        print(_USAGE)
        return
    if not args or args[0] not in _COMMANDS:
        sys.exit(_USAGE)
    command = importlib.import_module(f"{__name__}.{args[0]}")
    try:
        command.main(args[1:])
    except BrokenPipeError:
        os._exit(141)  # The reader has left, as `head` does.
    except (UsageError, OSError) as error:
        _stop(f"svrg-optax: {one_line(str(error))}", 1)
    except KeyboardInterrupt:
        _stop("svrg-optax: Interrupted. The same command resumes", 130)


def _stop(message: str, status: int) -> None:
    import jax

    print(message, file=sys.stderr, flush=True)
    if jax.distributed.is_initialized():
        os._exit(status)  # An orderly exit would wait for processes that may be mid-step.
    sys.exit(status)
