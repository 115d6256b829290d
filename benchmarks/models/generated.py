"""Hierarchical posteriors on simulated data, one of each kind that users write."""

from functools import partial

import jax.numpy as jnp
import numpy as np
from scipy import stats
from scipy.special import softmax

from benchmarks.models.hierarchy import UPPER_BOUND, Block, Hierarchy
from benchmarks.models.posterior import Posterior
from benchmarks.models.posteriordb import half_cauchy, half_normal, normal


def funnel():
    """Neal's funnel. The nine children are scored in units of their scale, which has moments."""

    def logdensity(x):
        return normal(x[1:], x[0] / 2) - x[0] ** 2 / 18

    def constrain(x):
        return np.concatenate([x[..., :1], x[..., 1:] * np.exp(-x[..., :1] / 2)], -1)

    sd = np.append(3.0, np.ones(9))
    moments = 0 * sd, sd, stats.norm.ppf(0.05) * sd
    return Posterior("funnel", 10, logdensity, (), constrain, lambda: moments, scales=(0,))


def _predictor(effects, columns, weights):
    return jnp.sum(effects[columns] * weights, axis=1)


def _normal_rest(effects, log_sds, columns, weights, y, *, num_fixed, uniform=False):
    inside = jnp.where(log_sds < float(np.log(UPPER_BOUND)) + 1e-6, log_sds, -jnp.inf)
    prior = jnp.sum(inside if uniform else half_normal(log_sds, 2))
    prior -= jnp.sum(effects[:num_fixed] ** 2) / 50
    return prior + normal(y - _predictor(effects, columns, weights), log_sds[-1])


def _poisson_rest(effects, log_sds, columns, weights, counts, *, num_fixed):
    log_rates = _predictor(effects, columns, weights)
    prior = jnp.sum(half_normal(log_sds, 1)) - jnp.sum(effects[:num_fixed] ** 2) / 50
    return prior + jnp.sum(counts * log_rates - jnp.exp(log_rates))


def _simulate(name, rng, num_fixed, blocks, sds, terms, poisson=False, **options):
    """Draw the effects, and data. Each term is (the effect of each row, its multiplier)."""
    rest = partial(_poisson_rest if poisson else _normal_rest, num_fixed=num_fixed, **options)
    parts = np.broadcast_arrays(*(part for term in terms for part in term))
    columns, weights = np.stack(parts[::2], 1).astype(np.int32), np.stack(parts[1::2], 1) * 1.0
    effects = np.ones(num_fixed)
    for block, sd in zip(blocks, sds, strict=False):
        steps = sd * rng.standard_normal(block.size)
        around = 0 if block.parent is None else effects[block.parent]
        effects = np.append(effects, around + (steps.cumsum() if block.walk else steps))
    mean = (effects[columns] * weights).sum(1)
    y = 1.0 * rng.poisson(np.exp(mean)) if poisson else rng.normal(mean, sds[-1])
    args = (columns, weights, y)
    return Hierarchy(name, num_fixed, tuple(blocks), len(sds), rest, args, gaussian=not poisson)


def groups(name, size, rows_each, sd, **options):
    """Varying intercepts around a mean, and one slope."""
    rng = np.random.default_rng(size)
    group = np.repeat(np.arange(size), 1 + rng.poisson(rows_each - 1, size))
    terms = [(2 + group, 1), (1, rng.standard_normal(group.size))]
    return _simulate(name, rng, 2, [Block(size, 0)], [sd, 1.0], terms, **options)


def crossed(name, sizes, sds, num_rows, **options):
    """An intercept, and factors with zero mean that are assigned to the rows at random."""
    rng, starts = np.random.default_rng(len(sizes)), 1 + np.cumsum([0, *sizes])
    terms = [(a + rng.integers(n, size=num_rows), 1) for a, n in zip(starts, sizes, strict=False)]
    return _simulate(name, rng, 1, [Block(n) for n in sizes], sds, [(0, 1), *terms], **options)


def nested():
    """Three regions, twelve schools in them and 48 classes in those, each around its parent."""
    blocks = [Block(3, 0), Block(12, 1 + np.arange(12) // 4), Block(48, 4 + np.arange(48) // 4)]
    terms = [(16 + np.arange(192) // 4, 1)]
    return _simulate("nested", np.random.default_rng(0), 1, blocks, [0.5, 0.3, 0.3, 1.0], terms)


def slopes():
    """An intercept and a slope for each of 40 groups."""
    rng, group = np.random.default_rng(0), np.arange(240) // 6
    terms = [(2 + group, 1), (42 + group, rng.normal(0.5, 1, 240))]
    return _simulate("slopes", rng, 2, [Block(40, 0), Block(40, 1)], [0.5, 0.15, 1.0], terms)


def walk(name, size, sd):
    """A random walk, seen through noise of sd 1."""
    blocks, terms = [Block(size, 0, walk=True)], [(1 + np.arange(size), 1)]
    return _simulate(name, np.random.default_rng(0), 1, blocks, [sd, 1.0], terms)


def horseshoe(centred, size=40):
    """Sparse normal means, four of them large. x holds log τ, the means or their z, and log λ."""
    y = np.random.default_rng(0).standard_normal(size) + 6.0 * (np.arange(size) < 4)

    def logdensity(x, y):
        values, log_sds = x[1 : 1 + size], x[0] + x[1 + size :]
        prior = half_cauchy(x[0], 1) + jnp.sum(half_cauchy(x[1 + size :], 1))
        if centred:
            prior -= jnp.sum(0.5 * (values * jnp.exp(-log_sds)) ** 2 + log_sds)
            return prior - 0.5 * jnp.sum((y - values) ** 2)
        return prior - 0.5 * jnp.sum(values**2 + (y - values * jnp.exp(log_sds)) ** 2)

    def constrain(x):  # The scales are scored as logarithms, since a half-Cauchy has no moments.
        parameters = x.copy()
        parameters[..., 1 : 1 + size] *= 1 if centred else np.exp(x[..., :1] + x[..., 1 + size :])
        return parameters

    def quadrature():  # Given τ, the means are independent.
        log_tau, log_local = np.linspace(-7, 3, 401), np.linspace(-16, 16, 321)
        variance = np.exp(2 * np.add.outer(log_tau, log_local))
        joint = stats.norm.pdf(y[:, None, None], 0, np.sqrt(1 + variance)) / np.cosh(log_local)
        tau = softmax(np.log(joint.sum(2)).sum(0) - np.log(np.cosh(log_tau)))
        weights = joint / joint.sum(2, keepdims=True) * tau[:, None]
        kept = variance / (1 + variance)
        mean = kept * y[:, None, None]
        first, second = (
            np.hstack([tau @ t, (weights * m).sum((1, 2)), (weights * s).sum((1, 2))])
            for t, m, s in [(log_tau, mean, log_local), (log_tau**2, mean**2 + kept, log_local**2)]
        )
        neck = np.interp(0.05, tau.cumsum() - tau / 2, log_tau)
        return first, np.sqrt(second - first**2), np.append(neck, np.full(2 * size, np.nan))

    name = f"horseshoe_{'centred' if centred else 'noncentred'}"
    return Posterior(name, 1 + 2 * size, logdensity, (y,), constrain, quadrature, scales=(0,))


def _form(make, **form):
    return lambda: make().posterior(**form)


_weak = partial(groups, "weak", 12, 3, 0.3)
_IN_BOTH_FORMS = {
    "three_levels": partial(crossed, "three_levels", [3], [0.5, 1.0], 60),
    "crossed": partial(crossed, "crossed", [3, 6], [0.3, 0.3, 1.0], 90),
    "five_factors": partial(
        crossed, "five_factors", [4, 4, 5, 16, 40], [0.1, 0.5, 0.2, 0.1, 0.4, 1.0], 500
    ),
    "counts": partial(crossed, "counts", [4, 20], [0.3, 0.2], 80, poisson=True),
    "nested": nested,
    "slopes": slopes,
    "walk": partial(walk, "walk", 100, 0.1),
    # In the next two, the data can hardly tell the effects from the noise.
    "local_level": partial(walk, "local_level", 15, 0.1),
    "few_repeats": partial(groups, "few_repeats", 14, 1.1, 1.0),
    "strong": partial(groups, "strong", 15, 60, 1.5),
    "many_groups": partial(groups, "many_groups", 600, 2, 0.25),
}
MODELS = {
    "funnel": funnel,
    **{f"{name}_centred": _form(make) for name, make in _IN_BOTH_FORMS.items()},
    **{f"{name}_noncentred": _form(make, centred=False) for name, make in _IN_BOTH_FORMS.items()},
    "weak_variance": _form(_weak, link="variance"),
    "weak_precision": _form(_weak, link="precision"),
    "uniform_bounded": _form(partial(groups, "uniform", 6, 4, 0.5, uniform=True), link="bounded"),
    "horseshoe_centred": partial(horseshoe, True),
    "horseshoe_noncentred": partial(horseshoe, False),
}
