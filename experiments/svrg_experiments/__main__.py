"""The entry point of `svrg-optax`, and the place for whatever changes the whole process."""

import sys

from svrg_experiments import interrupt, quiet


def main() -> None:
    interrupt.install()
    quiet.install()
    from svrg_experiments import commands

    commands.main(sys.argv[1:])


if __name__ == "__main__":
    main()
