import jax
import pytest


@pytest.fixture(autouse=True, scope="module")
def quick_compilation():
    """For tests that compile many programs and run each once: optimising them would not pay."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)
