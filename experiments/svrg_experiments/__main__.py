"""The entry point of `svrg-optax`."""

import sys

from svrg_experiments import interrupt


def main() -> None:
    interrupt.install()
    from svrg_experiments import commands

    commands.main(sys.argv[1:])


if __name__ == "__main__":
    main()
