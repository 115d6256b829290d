"""References for hierarchical posteriors: quadrature over the scales, or NumPyro's NUTS."""

import jax
import numpy as np
from scipy import stats
from scipy.linalg import solve_triangular
from scipy.optimize import minimize
from scipy.special import softmax

from benchmarks.models.references import require_effective, weighted_moments

NECK = 0.05
DEGREES = 4  # of the nodes' Student-t law, whose tails outlast the exponential ones of a log sd
DEEPEST = -13.0  # Below this log sd lies no mass to speak of, and Cholesky's method fails.


def describe(values, log_weights):
    """The mean, sd and 5% quantile of each column of weighted draws."""
    weights, quantiles = softmax(log_weights), []
    for column in np.asarray(values).T:
        order = np.argsort(column)
        quantiles.append(column[order[np.searchsorted(np.cumsum(weights[order]), NECK)]])
    return np.array([*weighted_moments(log_weights, values), quantiles])


def integrate(joint, num_effects, num_scales, num_nodes=2**13, per_node=8):
    """Weighted draws (effects, log sds, log weights) of a model that is normal given its scales.

    `joint(effects, log_sds)` must be a quadratic in the effects, whose coefficients are affine
    in the precisions. The effects are integrated exactly, and the scales on Sobol points.
    """
    if num_scales > 4:  # the nodes' law fits less well, so they count for less
        num_nodes, per_node = 4 * num_nodes, 2
    rng, zero = np.random.default_rng(0), np.zeros(num_effects)
    expand = jax.jit(lambda s: (jax.grad(joint)(zero, s), -jax.hessian(joint)(zero, s)))
    value = jax.jit(joint)
    halved = -0.5 * np.log(2) * np.eye(num_scales)  # each row raises one precision from 1 to 2
    terms = [np.array(part) for part in zip(*map(expand, [0 * halved[0], *halved]), strict=True)]
    for part in terms:
        part[1:] -= part[0]
        part[0] -= part[1:].sum(0)
        part[abs(part) < 1e-11 * abs(part).max()] = 0  # a precision would magnify the rounding

    def marginal(log_sds, count=0):
        weights = np.append(1, np.exp(-2 * log_sds.clip(DEEPEST, -DEEPEST)))
        pull, precision = (np.tensordot(weights, part, 1) for part in terms)
        try:
            factor = np.linalg.cholesky(precision)
        except np.linalg.LinAlgError:
            return -np.inf, np.zeros((count, num_effects))
        noise = rng.standard_normal((count // 2, num_effects))
        shifts = np.vstack([zero, noise, -noise]) + solve_triangular(factor, pull, lower=True)
        mean, *draws = solve_triangular(factor.T, shifts.T).T
        height = float(value(mean, log_sds)) - np.log(np.diag(factor)).sum()
        inside = abs(log_sds).max() < -DEEPEST and np.isfinite(height)
        return height if inside else -np.inf, np.array(draws)

    centre = minimize(lambda s: -marginal(s)[0], np.zeros(num_scales), method="Nelder-Mead").x
    spread = 0.5 * np.eye(num_scales)
    for size, count in [*[(num_nodes // 16, 0)] * 4, (num_nodes, per_node)]:
        t = stats.t.ppf(stats.qmc.Sobol(num_scales, seed=rng).random(size), DEGREES)
        nodes = centre + t @ np.linalg.cholesky(spread).T
        heights, draws = zip(*(marginal(node, count) for node in nodes), strict=True)
        log_weights = np.array(heights) - stats.t.logpdf(t, DEGREES).sum(1)
        centre = softmax(log_weights) @ nodes
        spread = 0.9 * np.cov(nodes.T, aweights=softmax(log_weights), ddof=0) + 0.1 * spread
    require_effective(log_weights, 1000)
    nodes = nodes.clip(DEEPEST, -DEEPEST)
    return np.vstack(draws), nodes.repeat(per_node, 0), log_weights.repeat(per_node)


def nuts(posterior, num_draws, acceptance, thin=1, dense=False, start=None):
    """Unconstrained draws of four chains of NumPyro's NUTS, which must agree."""
    from numpyro.diagnostics import split_gelman_rubin
    from numpyro.infer.hmc import hmc

    init, step = hmc(lambda x: -posterior.logdensity(x, *posterior.args))
    num_warmup, options = 1000, {"target_accept_prob": acceptance, "dense_mass": dense}

    @jax.jit
    def chain(key, position):
        def draw(state, _):
            state = jax.lax.fori_loop(0, thin, lambda _, state: step(state), state)
            return state, state.z

        state = init(position, num_warmup, rng_key=key, **options)
        return jax.lax.scan(draw, state, length=num_warmup // thin + num_draws)[1][-num_draws:]

    starts = 0.25 * posterior.starts(0) if start is None else [start] * 4
    draws = np.stack([chain(jax.random.PRNGKey(i), x) for i, x in enumerate(starts)])
    if not (rhat := split_gelman_rubin(draws).max()) < 1.03:
        raise RuntimeError(f"The reference for {posterior.name} has an R-hat of {rhat:.3f}.")
    return draws.reshape(-1, posterior.dimension)
