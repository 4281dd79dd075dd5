import pytest

pytest.register_assert_rewrite("tests.experiments.data.samples")
