import jax
import pytest


@pytest.fixture(autouse=True)
def float32():
    """What users get by default, and where data are most easily lost."""
    with jax.enable_x64(False):
        yield
