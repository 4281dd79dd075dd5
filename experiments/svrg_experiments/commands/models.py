"""`svrg-optax models`."""

import tyro

from svrg_experiments import models


def show() -> None:
    """Lists the models with their parameter counts, which come from shapes alone."""
    for name, count, counted_at in models.listing():
        print(f"{name:16}{count:>12,}  {counted_at}")


def main(args: list[str]) -> None:
    tyro.cli(show, args=args, prog="svrg-optax models")
