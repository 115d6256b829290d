import atexit
import os
import shutil
import tempfile
from importlib.metadata import version

# Before JAX starts: two devices for the sharding tests, and where XLA still has it, the code
# generator that compiles twice as fast. Idle BLAS threads would spin against the other worker.
os.environ["XLA_FLAGS"] = "--xla_force_host_platform_device_count=2"
if version("jaxlib").startswith(("0.8.", "0.9.", "0.10.")):
    os.environ["XLA_FLAGS"] += " --xla_cpu_use_fusion_emitters=false"
os.environ["OPENBLAS_NUM_THREADS"] = "1"

# Many tests compile the same programs, so the workers of one run share a cache of them.
# An empty name turns it off, as the programs for an absent GPU need.
if "HMCKIT_TEST_CACHE" not in os.environ:
    os.environ["HMCKIT_TEST_CACHE"] = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, os.environ["HMCKIT_TEST_CACHE"], ignore_errors=True)

import hypothesis
import jax
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_compilation_cache_dir", os.environ["HMCKIT_TEST_CACHE"] or None)
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.02)

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=20, database=None
)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(params=["float32", pytest.param("float64", marks=pytest.mark.exhaustive)])
def precision(request):
    """Run a test in JAX's default precision, and with the exhaustive tests in float64 too."""
    with jax.enable_x64(request.param == "float64"):
        yield


def pytest_runtest_logreport(report):
    """Print a failure at once, since a run that is stopped for its length never reports it."""
    if report.failed and "PYTEST_XDIST_WORKER" not in os.environ:
        crash = getattr(report.longrepr, "reprcrash", report.longrepr)
        print(f"\nFAILED {report.nodeid}\n{crash}", flush=True)
