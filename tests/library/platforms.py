"""The platforms whose branches the fixture `platform` imitates. `make test` takes the CPU alone."""

import pytest

PLATFORMS = ["cpu", "tpu", "tpu, by masks", "cuda"]

# For the tests that `make test` runs on all of them.
every_platform = pytest.mark.parametrize("platform", PLATFORMS, indirect=True)
