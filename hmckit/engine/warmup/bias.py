"""The bias of an unadjusted kernel, predicted from its integrator's shadow Hamiltonian.

A splitting of step h conserves H + h²·(α·‖g‖² + β·pᵀ∇²U·p), not H. That has two effects:

- A coordinate's variance is off by the fraction 2·(β − α)·h²·E[gᵢ²].
- A slow coordinate that sets the curvature of many others, such as a hierarchical scale,
  feels the extra potential (α + β)·h²·‖g‖². Its mean moves by (α + β)·h²·Cov(xᵢ, ‖g‖²).

The energy error is an average over coordinates, and does not show the second.
"""

import numpy as np

from hmckit.base import Metric, Numeric
from hmckit.dynamics.balanced import corrected_share
from hmckit.dynamics.integrators import Integrator, leapfrog
from hmckit.engine.warmup.window import Window
from hmckit.trees import namespace

# Where an integrator cancels these terms, others remain. This is the coefficient measured for
# minimal_norm on stochastic volatility, against NUTS; its α + β is half as much.
_LEAST = 0.025
_MOST_NOISE = 0.5  # of a squared correlation; a short window must not explain everything away


def shadow_coefficients(integrator: Integrator) -> tuple[float, float]:
    """α and β of a symmetric splitting, by the Baker–Campbell–Hausdorff formula."""
    kicks = np.array(integrator[0::2])
    drifts = np.array(integrator[1::2])
    kicked = np.cumsum(kicks)[:-1]
    time = np.append(0, np.cumsum(drifts))
    return float(1 / 3 - drifts @ kicked**2) / -2, float(kicks @ time**2 - 1 / 3) / 2


def _coefficients(integrator: Integrator | None, dimension: int) -> tuple[float, float]:
    """Of the two effects. None stands for the balanced step, which cancels most of both."""
    if integrator is None:
        # At the default tolerance, this keeps each coordinate within half its stable step.
        return _LEAST, sum(shadow_coefficients(leapfrog)) / 4 * (1 - corrected_share(dimension))
    alpha, beta = shadow_coefficients(integrator)
    return max(abs(beta - alpha), _LEAST / 2), max(abs(alpha + beta), _LEAST)


def worst_bias(
    window: Window, metric: Metric, integrator: Integrator | None, effective_draws: Numeric
) -> tuple[Numeric, Numeric]:
    """The largest bias over h², in posterior standard deviations, and its coordinate."""
    xp = namespace(window.rows)
    own, hierarchical = _coefficients(integrator, metric.dimension)

    def mean(values: Numeric) -> Numeric:
        return window.mean(values).mean(axis=0)

    x = window.centred(window.rows.position)
    squared = metric.apply_transpose(window.rows.gradient) ** 2
    force = window.centred(squared.sum(axis=2))
    sd_x = xp.sqrt(mean(x**2))
    sd_force = xp.sqrt(mean(force**2))
    correlation = mean(force[..., None] * x) / xp.maximum(sd_x * sd_force, xp.finfo(x.dtype).tiny)
    # The largest squared correlation that chance would give among so many coordinates.
    noise = xp.minimum(2 * float(np.log(2 * x.shape[2])) / effective_draws, _MOST_NOISE)
    signal = xp.sqrt(xp.maximum(correlation**2 - noise * (1 - correlation**2), 0))
    bias = xp.maximum(own * mean(squared), hierarchical * signal * sd_force)
    return bias.max(), bias.argmax()
