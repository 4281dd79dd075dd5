"""Parses a command's own options together with the flags of `Settings`."""

import dataclasses
from typing import Any, TypeVar

import tyro

from svrg_experiments.settings import GROUPS

Options = TypeVar("Options")


def parse(command: str, options: type[Options], args: list[str]) -> tuple[Options, dict[str, Any]]:
    """Returns the options, and only those settings that `args` names, to put on top of others."""
    groups = {group.__name__.lower(): group for group in GROUPS}
    fields = {command: options, **groups}.items()
    both = dataclasses.make_dataclass("Flags", list(fields))
    parsed: Any = tyro.cli(
        both,
        args=args,
        prog=f"svrg-optax {command}",
        description=options.__doc__,
        config=(tyro.conf.OmitArgPrefixes,),
    )
    named = {
        arg[2:].partition("=")[0].replace("-", "_").removeprefix("no_")
        for arg in args
        if arg.startswith("--")
    }
    values = [item for group in groups for item in vars(getattr(parsed, group)).items()]
    return getattr(parsed, command), {name: value for name, value in values if name in named}
