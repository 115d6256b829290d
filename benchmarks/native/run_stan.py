"""Time PyStan on the job in a folder. This script needs no JAX, so it can run in another venv."""

import dataclasses
import json
import os
import shutil
import sys
from pathlib import Path
from time import perf_counter

import httpstan.cache
import numpy as np
import stan


def main(folder):
    job, start = json.loads((folder / "job.json").read_text()), sum(os.times()[:4])
    model = stan.build(job["program"], job["data"])
    # httpstan keeps what it has compiled, so the time of the first build is kept beside it.
    cache = httpstan.cache.model_directory(model.model_name)
    if not (record := cache / "build-seconds.json").exists():
        record.write_text(json.dumps(sum(os.times()[:4]) - start))

    for i, seed in enumerate(job["seeds"]):
        shutil.rmtree(cache / "fits", ignore_errors=True)  # or it would return an earlier run
        start = perf_counter()
        fit = dataclasses.replace(model, random_seed=seed + 1).sample(**job["options"])
        seconds, shape = perf_counter() - start, (-1, job["options"]["num_samples"], fit.num_chains)
        draws = {name: fit[name].reshape(shape).T for name in [*fit.param_names, "n_leapfrog__"]}
        np.savez(
            folder / f"{i}.npz", seconds=seconds, build=json.loads(record.read_text()), **draws
        )


if __name__ == "__main__":
    main(Path(sys.argv[1]))
