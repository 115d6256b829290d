"""nutpie with Numba, and Stan. Each function returns the `Calls` of each of its samplers."""

import importlib.util
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.native import stan_models
from benchmarks.native.layouts import as_vectors, named_data
from benchmarks.peers import NUM_CHAINS, Calls, Run, num_cores, nutpie_metric, timed


def nutpie_calls(name, args, seeds, num_draws):
    """Both metrics with their default warm-ups, from one compile. PyMC chooses the starts."""
    import nutpie
    import pymc as pm

    from benchmarks.native.pymc_models import MODELS

    with pm.Model() as model:
        MODELS[name](**named_data(name, args))
    compiled, compiling = timed(nutpie.compile_pymc_model, model, backend="numba")

    def run(seed, metric):
        options = {"draws": num_draws, "chains": NUM_CHAINS, "cores": num_cores(), "seed": seed + 1}
        trace, seconds = timed(nutpie.sample, compiled, progress_bar=False, **options, **metric)
        steps = trace.sample_stats["n_steps"].sum() + trace.warmup_sample_stats["n_steps"].sum()
        draws = {key: x.values for key, x in trace.posterior.data_vars.items()}
        return Run(as_vectors(name, draws), int(steps)), seconds

    return {
        f"nutpie-numba-{label}": Calls(compiling, [run(seed, nutpie_metric(m)) for seed in seeds])
        for label, m in [("diagonal", "diag"), ("low-rank", "low_rank")]
    }


def stan_python():
    """An interpreter that has PyStan: the one that HMCKIT_STAN_PYTHON names, this one, or None."""
    here = sys.executable if importlib.util.find_spec("stan") else None
    return os.environ.get("HMCKIT_STAN_PYTHON") or here


def stan_calls(name, args, seeds, num_draws, radius):
    """PyStan offers only the diagonal metric. Gradients leave out the warm-up."""
    program, forms = stan_models.MODELS[name]
    data = {key: x.tolist() for key, x in named_data(name, args).items()}
    job = {
        "program": program,
        "data": data | forms | dict(zip("NK", args[0].shape, strict=False)),
        "seeds": seeds,
        "options": {"num_chains": NUM_CHAINS, "num_samples": num_draws, "init_radius": radius},
    }
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "job.json").write_text(json.dumps(job))
        command = [stan_python(), "-P", Path(__file__).with_name("run_stan.py"), folder]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
        if done.returncode:
            raise RuntimeError(f"PyStan failed on {name}:\n{done.stderr[-2000:]}")
        fits = [dict(np.load(Path(folder, f"{i}.npz"))) for i in range(len(seeds))]
    runs = [
        (Run(as_vectors(name, fit), int(fit["n_leapfrog__"].sum())), float(fit["seconds"]))
        for fit in fits
    ]
    return {"stan": Calls(float(fits[0]["build"]), runs)}
