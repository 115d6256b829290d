"""`hmckit.evidence` at its defaults, on models whose evidence is known exactly.

Run `python -m benchmarks.evidence [--full]`.
"""

import json
import sys
import warnings
from functools import partial

import jax
import numpy as np

import hmckit
from tests.importance import models

hard_regression = partial(models.regression, noise=0.1, scale=100.0, decades=4, correlation=0.9)
narrow_mode = partial(models.mixture, share=0.1, widths=(0.3, 0.5), centres=(-2, 2), scale=30.0)

# Each entry is a name, a model of any dimension, and the number of seeds at each dimension.
QUICK = [("regression", models.regression, {5: 3}), ("two modes", models.mixture, {5: 3})]
FULL = [
    ("regression", models.regression, {2: 3, 15: 50, 50: 3}),
    ("vague, badly scaled regression", hard_regression, {15: 3}),
    ("regression with unknown noise", models.unknown_noise, {15: 50}),
    ("two modes", models.mixture, {15: 50, 30: 3, 50: 3}),
    ("two modes, one with a small basin", narrow_mode, {15: 5}),
    ("normal cut by a box", models.box, {15: 3}),
    ("centred funnel", models.funnel, {10: 3}),
]


def measure(name, case, d, num_seeds):
    """One row of the table."""
    estimates, warned = [], 0
    for seed in range(num_seeds):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", hmckit.SamplingWarning)
            estimates.append(case.estimate(seed))
        warned += any(w.category is hmckit.SamplingWarning for w in caught)
    errors = np.array([abs(e.log_evidence - case.log_evidence) for e in estimates])
    standard_errors = np.array([e.standard_error for e in estimates])
    share_error = None
    if case.first_share is not None:
        weights = [np.exp(e.log_weights - e.log_evidence) for e in estimates]
        sides = [e.draws.mean(1) < 0 for e in estimates]
        shares = np.array([w @ side / w.sum() for w, side in zip(weights, sides, strict=True)])
        share_error = float(abs(shares - case.first_share).max())
    return {
        "model": name,
        "d": d,
        "seeds": num_seeds,
        "worst error": float(errors.max()),
        "standard error": float(np.median(standard_errors)),
        "within 2 errors": int((errors < 2 * standard_errors).sum()),
        "warned": warned,
        "mode's weight": None if case.first_share is None else float(case.first_share),
        "its worst error": share_error,
        "gradients": int(np.median([e.num_gradients for e in estimates])),
    }


def run(full: bool) -> list[dict]:
    """The table's rows, in float64."""
    with jax.enable_x64(True):
        return [
            measure(name, model(d), d, num_seeds)
            for name, model, seeds in (FULL if full else QUICK)
            for d, num_seeds in seeds.items()
        ]


if __name__ == "__main__":
    print(json.dumps(run("--full" in sys.argv), indent=1))
