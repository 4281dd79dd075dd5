"""The entry point of `svrg-optax`."""

import importlib.util
import sys

from svrg_experiments import interrupt

_EXTRA = (
    "flax grain matplotlib orbax PIL rich safetensors sklearn tensorboardX tensorflow_datasets tyro"
)


def main() -> None:
    interrupt.install()
    missing = [name for name in _EXTRA.split() if importlib.util.find_spec(name) is None]
    if missing:
        sys.exit(
            f"svrg-optax: the command needs the `experiments` extra ({', '.join(missing)} not "
            'found). Run: pip install "svrg-optax[experiments]"'
        )
    from svrg_experiments import commands

    commands.main(sys.argv[1:])


if __name__ == "__main__":
    main()
