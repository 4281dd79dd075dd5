"""The subcommands. Each module has a docstring, which is its help, and a `main(args)`."""

import importlib.util
import io
import os
import re
import sys
from importlib import metadata

from svrg_experiments import interrupt
from svrg_experiments.dry_run import libtpu
from svrg_experiments.errors import SPELL_OUT, SharedError, Stopped, UsageError, one_line

_COMMANDS = {
    "compare": "train one model with and without SVRG, and compare",
    "train": "train one model with one method, resumably",
    "eval": "score a run, on its own data or on others",
    "predict": "print the classes of new images, as CSV",
    "export": "write a run's model as a safetensors file",
    "study": "compare methods over several seeds, or repeat an analysis of the paper",
    "models": "list the models and their sizes",
}
_USAGE = "usage: svrg-optax COMMAND [--help | FLAGS]\n       svrg-optax --version\n\n" + "\n".join(
    f"  {name:9}{summary}" for name, summary in _COMMANDS.items()
)
_EXTRA = "flax matplotlib orbax PIL rich safetensors sklearn tensorboardX tensorflow_datasets tyro"
_NO_MEMORY = re.compile("RESOURCE_EXHAUSTED|[Oo]ut of memory|bad_alloc")
_LOST_PEER = re.compile("Connection (reset|closed) by peer|Gloo .* Broken pipe")


def main(args: list[str]) -> None:
    if args[:1] in (["-h"], ["--help"]):
        print(_USAGE)
        return
    if args[:1] == ["--version"]:
        present = filter(importlib.util.find_spec, ("jax", "optax", "flax"))
        versions = (f"{name} {metadata.version(name)}" for name in present)
        print(f"svrg-optax {metadata.version('svrg-optax')} ({', '.join(versions)})")
        return
    if not args or args[0] not in _COMMANDS:
        sys.exit(_USAGE)
    if missing := [name for name in _EXTRA.split() if importlib.util.find_spec(name) is None]:
        sys.exit(
            f"svrg-optax: the command needs the `experiments` extra ({', '.join(missing)} not "
            'found). Run: pip install "svrg-optax[experiments]"'
        )
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=SPELL_OUT)
    try:
        _refuse_urls(args)
        if any(arg.partition("=")[0] == "--topology" for arg in args):
            libtpu.keep_offline()
        importlib.import_module(f"{__name__}.{args[0]}").main(args[1:])
    except BrokenPipeError:
        os._exit(141)  # The reader has left, as `head` does.
    except Stopped as error:
        _stop(f"svrg-optax: {error}", interrupt.TERMINATED, shared=True)
    except (UsageError, OSError) as error:
        _stop(f"svrg-optax: {one_line(str(error))}", 1, shared=isinstance(error, SharedError))
    except (MemoryError, RuntimeError) as error:
        if _LOST_PEER.search(str(error)) and _is_one_of_several():
            _stop("svrg-optax: Another process has stopped. Its message gives the cause", 1)
        if not (isinstance(error, MemoryError) or _NO_MEMORY.search(str(error))):
            raise
        _stop(
            "svrg-optax: Out of memory. Lower --batch-size or --image-size, or raise --accumulate",
            1,
        )
    except KeyboardInterrupt:
        _stop("svrg-optax: Interrupted. The same command resumes", 130)


def _refuse_urls(args: list[str]) -> None:
    """As a path, gs://bucket/run would be a local folder, and be lost with its machine."""
    for arg in args:
        if url := re.match(r"(?:--[\w-]+=)?([A-Za-z][\w+.-]+://.*)", arg):
            raise UsageError(
                f"{url[1]} is a URL, and only paths are read and written. Mount the bucket, and "
                "pass a path in it. For --out, the mount must rename folders atomically, as "
                "gcsfuse does on a bucket with a hierarchical namespace, and must not cache the "
                "folder's .lease file"
            )


def _is_one_of_several() -> bool:
    import jax

    return jax.distributed.is_initialized()


def _stop(message: str, status: int, *, shared: bool = False) -> None:
    print(message, file=sys.stderr, flush=True)
    if _is_one_of_several() and not shared:
        os._exit(status)  # An orderly exit would wait for processes that may be mid-step.
    sys.exit(status)
