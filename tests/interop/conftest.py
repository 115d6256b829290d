import jax
import pytest


@pytest.fixture
def as_a_new_user():
    """JAX's own defaults."""
    with jax.enable_x64(False), jax.numpy_rank_promotion("allow"):
        yield


@pytest.fixture
def without_a_compiler():
    with pytest.importorskip("pytensor").config.change_flags(cxx="", mode="FAST_COMPILE"):
        yield


@pytest.fixture
def compilations():
    """A list that gains an entry whenever XLA compiles."""
    seen = []

    def listen(event, seconds, **details):
        if "backend_compile" in event:
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    # Older releases of JAX cannot remove one listener, and this one is harmless.
    getattr(jax.monitoring, "unregister_event_duration_listener", id)(listen)
