"""The bias of an unadjusted kernel, predicted from its integrator's shadow Hamiltonian.

A splitting of step h conserves H + h²·(α·‖g‖² + β·pᵀ∇²U·p), not H. That has two effects:

- A coordinate's variance is off by the fraction 2·(β − α)·h²·E[gᵢ²].
- A slow coordinate that sets the curvature of many others, such as a hierarchical scale,
  feels the extra potential (α + β)·h²·‖g‖². Its mean moves by (α + β)·h²·Cov(xᵢ, ‖g‖²).

The energy error is an average over coordinates, and does not show the second.
"""

import numpy as np

from hmckit.base import Metric, Numeric
from hmckit.control import choose
from hmckit.dynamics.balanced import corrected_share
from hmckit.dynamics.integrators import Integrator, leapfrog
from hmckit.engine.setup import Setup
from hmckit.engine.state import Run
from hmckit.engine.warmup import large
from hmckit.engine.warmup.observations import Observations
from hmckit.engine.warmup.window import Window
from hmckit.trees import namespace

# Where an integrator cancels these terms, others remain. This is the coefficient measured for
# minimal_norm on stochastic volatility, against NUTS; its α + β is half as much.
_LEAST_COEFFICIENT = 0.025
# At most this squared correlation is put down to chance, or a short window would hide any bias.
_MOST_NOISE = 0.5


def review(setup: Setup, run: Run, seen: Observations) -> Run:
    """Estimate the worst bias, by which the step size is limited and the run is checked."""
    if not setup.spec.is_unadjusted:
        return run
    xp = namespace(seen.mixing)
    window = seen.window
    num_draws = len(window.rows.position) * window.size
    effective_draws = num_draws * xp.minimum(seen.mixing.mean_decorrelation, 1) / 2
    integrator = setup.spec.traits.integrator
    worst, column = worst_bias(
        window, seen.new.metric, integrator, effective_draws, setup.dimension
    )
    coordinate = setup.coordinate_of(column)
    if setup.is_large:  # the first effect is known for the coordinates that are not watched too
        of_variance, _ = _coefficients(integrator, setup.dimension)
        forces = large.mean_squared_forces(setup, window, run.metric)
        largest = of_variance * forces.max()
        coordinate = xp.where(largest > worst, forces.argmax(), coordinate)
        worst = xp.maximum(largest, worst)
    estimated = run.with_step(bias=worst / setup.step_unit**2, bias_at=coordinate)
    # While the chains still drift the estimate is too large, and long steps bring them in sooner.
    return choose(seen.is_drifting, run, estimated)


def shadow_coefficients(integrator: Integrator) -> tuple[float, float]:
    """α and β of a symmetric splitting, by the Baker–Campbell–Hausdorff formula."""
    kicks = np.array(integrator[0::2])
    drifts = np.array(integrator[1::2])
    kicked = np.cumsum(kicks)[:-1]
    time = np.append(0, np.cumsum(drifts))
    alpha = float(1 / 3 - drifts @ kicked**2) / -2
    beta = float(kicks @ time**2 - 1 / 3) / 2
    return alpha, beta


def worst_bias(
    window: Window,
    metric: Metric,
    integrator: Integrator | None,
    effective_draws: Numeric,
    dimension: int,
) -> tuple[Numeric, Numeric]:
    """The largest bias over h², in posterior standard deviations, and its column of the window."""
    xp = namespace(window.rows)
    mean = window.pooled_mean
    of_variance, of_mean = _coefficients(integrator, dimension)

    x = window.centred(window.rows.position)
    squared_force = metric.apply_transpose(window.rows.gradient) ** 2
    power = squared_force.sum(axis=2) if window.rows.power is None else window.rows.power  # ‖g‖²
    power = window.centred(power)
    sd_x = xp.sqrt(mean(x**2))
    sd_power = xp.sqrt(mean(power**2))
    correlation = mean(power[..., None] * x) / xp.maximum(sd_x * sd_power, xp.finfo(x.dtype).tiny)
    # The largest squared correlation that chance would give among so many coordinates.
    noise = xp.minimum(2 * float(np.log(2 * x.shape[2])) / effective_draws, _MOST_NOISE)
    signal = xp.sqrt(xp.maximum(correlation**2 - noise * (1 - correlation**2), 0))
    bias = xp.maximum(of_variance * mean(squared_force), of_mean * signal * sd_power)
    return bias.max(), bias.argmax()


def _coefficients(integrator: Integrator | None, dimension: int) -> tuple[float, float]:
    """Those of the two effects. None stands for the balanced step, which cancels most of both."""
    if integrator is None:
        uncorrected = sum(shadow_coefficients(leapfrog)) / 4 * (1 - corrected_share(dimension))
        # At the default tolerance, the first keeps each coordinate within half its stable step.
        return _LEAST_COEFFICIENT, uncorrected
    alpha, beta = shadow_coefficients(integrator)
    of_variance = max(abs(beta - alpha), _LEAST_COEFFICIENT / 2)
    of_mean = max(abs(alpha + beta), _LEAST_COEFFICIENT)
    return of_variance, of_mean
