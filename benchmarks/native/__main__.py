"""Build the Stan programs of the posteriors named, or of all. It needs no idle machine."""

import sys

from benchmarks.models import load
from benchmarks.native.samplers import stan_calls, stan_python
from benchmarks.native.stan_models import MODELS

if not stan_python():
    sys.exit("Install PyStan, or name an interpreter that has it in HMCKIT_STAN_PYTHON.")
for name in sys.argv[1:] or MODELS:
    calls = stan_calls(name, load(name).args, seeds=[0], num_draws=10, radius=1)["stan"]
    print(f"{name}: built in {calls.preparing:.0f} CPU seconds", flush=True)
