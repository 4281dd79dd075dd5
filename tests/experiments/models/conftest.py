import jax
import pytest


@pytest.fixture(autouse=True)
def quick_compilation():
    """These tests run each tiny program once, so optimising it would take most of their time."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)
