"""The bias of an unadjusted kernel, predicted from its integrator's shadow Hamiltonian.

A splitting of step h conserves H + h²·(α·‖g‖² + β·pᵀ∇²U·p), not H. That has two effects:

- A coordinate's variance is off by the fraction 2·(β − α)·h²·E[gᵢ²].
- A slow coordinate that sets the curvature of many others, such as a hierarchical scale,
  feels the extra potential (α + β)·h²·‖g‖². Its mean moves by (α + β)·h²·Cov(xᵢ, ‖g‖²).

The energy error is an average over coordinates, and does not show the second.
"""

import numpy as np

from hmckit.base import Metric
from hmckit.driver.tuning.history import Snapshot, centred
from hmckit.dynamics.balanced import corrected_share
from hmckit.dynamics.integrators import Integrator, leapfrog

# Where an integrator cancels these terms, others remain. This is the coefficient measured for
# minimal_norm on stochastic volatility, against NUTS; its α + β is half as much.
_LEAST = 0.025


def shadow_coefficients(integrator: Integrator) -> tuple[float, float]:
    """α and β of a symmetric splitting, by the Baker–Campbell–Hausdorff formula."""
    kicks, drifts = np.array(integrator[0::2]), np.array(integrator[1::2])
    kicked, time = np.cumsum(kicks)[:-1], np.append(0, np.cumsum(drifts))
    return float(1 / 3 - drifts @ kicked**2) / -2, float(kicks @ time**2 - 1 / 3) / 2


def _coefficients(integrator: Integrator | None, dimension: int) -> tuple[float, float]:
    """Of the two effects. None stands for the balanced step, which cancels most of both."""
    if integrator is None:
        # At the default tolerance, this keeps each coordinate within half its stable step.
        return _LEAST, sum(shadow_coefficients(leapfrog)) / 4 * (1 - corrected_share(dimension))
    alpha, beta = shadow_coefficients(integrator)
    return max(abs(beta - alpha), _LEAST / 2), max(abs(alpha + beta), _LEAST)


def worst_bias(
    window: Snapshot, metric: Metric, integrator: Integrator | None, effective_draws: float
) -> tuple[float, int]:
    """The largest bias over h², in posterior standard deviations, and its coordinate."""
    own, hierarchical = _coefficients(integrator, metric.dimension)
    x, squared = centred(window.position), metric.apply_transpose(window.gradient) ** 2
    in_sd = own * squared.mean(axis=(0, 1))

    force = centred(squared.sum(axis=2))
    sd_x, sd_force = np.sqrt((x**2).mean(axis=(0, 1))), force.std()
    covariance = np.einsum("cn,cni->i", force, x) / force.size
    correlation = covariance / np.maximum(sd_x * sd_force, np.finfo(x.dtype).tiny)
    noise = 2 * np.log(2 * x.shape[2]) / effective_draws  # the largest that chance would give
    signal = np.sqrt(np.maximum(correlation**2 - min(noise, 0.5) * (1 - correlation**2), 0))
    bias = np.maximum(in_sd, hierarchical * signal * sd_force)
    return float(bias.max()), int(bias.argmax())
