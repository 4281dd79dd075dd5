"""Parses a command's own options together with the flags of `Settings`."""

import dataclasses
from typing import Annotated, Any, TypeVar

import tyro

from svrg_experiments.settings import Settings

Options = TypeVar("Options")


def parse(command: str, options: type[Options], args: list[str]) -> tuple[Options, dict[str, Any]]:
    """Returns the options, and only those settings that `args` names, to put on top of others."""
    unprefixed = tyro.conf.arg(name="")
    both = dataclasses.make_dataclass(
        "Flags",
        [
            ("options", Annotated[options, unprefixed]),
            ("settings", Annotated[Settings, unprefixed]),
        ],
    )
    parsed: Any = tyro.cli(
        both, args=args, prog=f"svrg-optax {command}", description=options.__doc__
    )
    named = {
        arg[2:].partition("=")[0].replace("-", "_").removeprefix("no_")
        for arg in args
        if arg.startswith("--")
    }
    settings = dataclasses.asdict(parsed.settings)
    return parsed.options, {name: value for name, value in settings.items() if name in named}
