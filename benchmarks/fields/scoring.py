"""Whether the draws of a field's scored quantities agree with its reference."""

import numpy as np

from benchmarks.scoring import MEAN_TOLERANCE, SD_TOLERANCE
from hmckit.diagnostics import ess, summarize

# A miss beyond the suite's tolerance is excused if it is within this many Monte Carlo errors.
NUM_ERRORS = 4
# A run that fails either of these has no error worth the name, and is not right.
RHAT_LIMIT = 1.05
LEAST_ESS = 50


def misses(values, reference):
    """The errors of the mean and of the sd, in reference sds, and whether both are allowed."""
    squares = (values - values.mean()) ** 2
    sd = values.std()
    mean_error = np.hypot(sd / np.sqrt(ess(values)), reference["mean_error"])
    sd_error = np.hypot(squares.std() / np.sqrt(ess(squares)) / (2 * sd), reference["sd_error"])
    found = np.array([values.mean() - reference["mean"], sd - reference["sd"]]) / reference["sd"]
    noise = NUM_ERRORS * np.array([mean_error, sd_error]) / reference["sd"]
    return *found, np.all(np.abs(found) <= np.fmax(noise, [MEAN_TOLERANCE, SD_TOLERANCE]))


def score(field, draws):
    """Judge a dict of the quantities of `field.keep`, each shaped (chain, draw).

    Returns:
        A dict of the worst values: `ess` (bulk or tail) and its `slowest` quantity, `rhat`, and
        `mean_error` and `sd_error` (in reference sds); and `right`. What cannot be computed counts
        as the worst possible.
    """
    reference = field.reference()
    values = np.stack([np.asarray(draws[name], float) for name in reference], -1)
    described = np.moveaxis(values**2 if field.squared else values, -1, 0)
    with np.errstate(all="ignore"):  # A failed run may overflow.
        summary = summarize(values)
        means, sds, allowed = np.array(list(map(misses, described, reference.values()))).T

    def worst(errors):
        return float(np.max(np.where(np.isnan(errors), np.inf, np.abs(errors))))

    sizes = np.nan_to_num([summary.ess_bulk, summary.ess_tail]).min(0)
    converged = worst(summary.rhat) < RHAT_LIMIT and sizes.min() >= LEAST_ESS
    return {
        "ess": float(sizes.min()),
        "slowest": list(reference)[sizes.argmin()],
        "rhat": worst(summary.rhat),
        "mean_error": worst(means),
        "sd_error": worst(sds),
        "right": bool(converged and allowed.all()),
    }
