"""References for hierarchical posteriors: quadrature over the scales, or NumPyro's NUTS."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats
from scipy.linalg import solve_triangular
from scipy.optimize import minimize
from scipy.special import logsumexp, softmax

from benchmarks.models.references import require_effective, weighted_moments

NECK = 0.05
DEGREES = 4  # of the nodes' Student-t law, whose tails outlast the exponential ones of a log sd
DEEPEST = -13.0  # Below this log sd lies no mass to speak of, and Cholesky's method fails.
NEWTON_STEPS = 15
FEW_EFFECTS = 20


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
    elif num_effects < FEW_EFFECTS:  # so too if they lie along an L, as with few data they may
        num_nodes, per_node = 16 * num_nodes, 2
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

    return _over_scales(marginal, rng, num_scales, num_nodes, per_node)


def integrate_by_laplace(joint, num_effects, num_scales, num_nodes=2**13, per_node=16):
    """The same for a `joint` that is only concave in the effects, which are then weighted too."""
    rng, values = np.random.default_rng(0), jax.jit(jax.vmap(joint, (0, None)))

    @jax.jit
    def approximate(log_sds):
        def newton(_, x):
            step = -jnp.linalg.solve(jax.hessian(joint)(x, log_sds), jax.grad(joint)(x, log_sds))
            return x + step / jnp.maximum(abs(step).max(), 1)

        mode = jax.lax.fori_loop(0, NEWTON_STEPS, newton, jnp.zeros(num_effects))
        return mode, jnp.linalg.cholesky(-jax.hessian(joint)(mode, log_sds))

    def marginal(log_sds, count=0):
        mode, factor = map(np.asarray, approximate(log_sds.clip(DEEPEST, -DEEPEST)))
        noise = np.vstack([0 * mode, rng.standard_normal((count, num_effects))])
        draws = mode + solve_triangular(factor.T, noise.T, check_finite=False).T
        heights = np.asarray(values(draws, log_sds)) + 0.5 * np.sum(noise**2, 1)
        heights = heights - np.log(np.diag(factor)).sum()
        if not (abs(log_sds).max() < -DEEPEST and np.isfinite(heights).all()):
            heights, draws = np.full(count + 1, -np.inf), np.zeros_like(draws)
        return heights[1:] if count else heights[0], draws[1:]

    return _over_scales(marginal, rng, num_scales, num_nodes, per_node)


def _over_scales(marginal, rng, num_scales, num_nodes, per_node):
    """`marginal(log_sds, count)` gives one log weight, or one for each draw; and `count` draws."""
    centre = minimize(lambda s: -marginal(s)[0], np.zeros(num_scales), method="Nelder-Mead").x
    spread = 0.5 * np.eye(num_scales)
    for size, count in [*[(num_nodes // 16, 0)] * 4, (num_nodes, per_node)]:
        t = stats.t.ppf(stats.qmc.Sobol(num_scales, seed=rng).random(size), DEGREES)
        nodes = centre + t @ np.linalg.cholesky(spread).T
        heights, draws = zip(*(marginal(node, count) for node in nodes), strict=True)
        log_weights = np.reshape(heights, (size, -1)) - stats.t.logpdf(t, DEGREES).sum(1)[:, None]
        of_nodes = logsumexp(log_weights, axis=1)
        centre = softmax(of_nodes) @ nodes
        spread = 0.9 * np.cov(nodes.T, aweights=softmax(of_nodes), ddof=0) + 0.1 * spread
    require_effective(of_nodes, 1000)
    nodes = nodes.clip(DEEPEST, -DEEPEST).repeat(per_node, 0)
    return np.vstack(draws), nodes, np.broadcast_to(log_weights, (num_nodes, per_node)).ravel()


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
