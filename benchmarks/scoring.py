"""Whether a run is right, and what it cost."""

import numpy as np

from hmckit.diagnostics import summarize

MEAN_TOLERANCE, SD_TOLERANCE, RHAT_LIMIT = 0.15, 0.12, 1.02


def score(posterior, draws, num_gradients):
    """Compare unconstrained draws, shaped (chain, draw, d), with the posterior's reference.

    Returns:
        A dict of the worst values over the coordinates: `mean_error` (in reference sds),
        `sd_error` (relative), `rhat` and `ess` (bulk or tail); and `num_gradients`,
        `ess_per_gradient` and `right`. What cannot be computed counts as the worst possible.
    """

    def worst(values):
        return float(np.max(np.where(np.isnan(values), np.inf, values)))

    with np.errstate(all="ignore"):  # A failed run may overflow.
        values = posterior.quantities(draws)
        mean_error = worst(np.abs(values.mean((0, 1)) - posterior.mean) / posterior.sd)
        sd_error = worst(np.abs(values.std((0, 1)) / posterior.sd - 1))
        summary = summarize(posterior.parameters(draws))
    rhat = worst(summary.rhat)
    ess = float(np.min(np.nan_to_num([summary.ess_bulk, summary.ess_tail])))
    return {
        "mean_error": mean_error,
        "sd_error": sd_error,
        "rhat": rhat,
        "ess": ess,
        "num_gradients": int(num_gradients),
        "ess_per_gradient": ess / int(num_gradients),
        "right": mean_error <= MEAN_TOLERANCE and sd_error <= SD_TOLERANCE and rhat < RHAT_LIMIT,
    }
