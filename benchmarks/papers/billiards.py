"""Billiards on a standard normal: the bounces to a distant point, and the best partner."""

import math

import jax
import jax.numpy as jnp
import numpy as np

import hmckit
from benchmarks.papers.chains import chain_runner, over_seeds, step_size_for
from hmckit.diagnostics import ess

NUM_SEEDS = 4


def run(full):
    return bounces_needed(full) + (partners(full) if full else [])


def bounces_needed(full):
    """The bounces after which a draw's correlation with its start is ½, against dimension.

    The talk finds that they grow about as √d for the ball, and gives no law for the cube.
    """
    dimensions = {"ball": (8, 32, 128, 512), "cube": (8, 32, 128)} if full else {"ball": (8, 128)}
    rows = []
    for region, sizes in dimensions.items():
        bounces = np.array([_bounces_to_half(region, d) for d in sizes])
        exponents = np.polyfit(np.log(sizes), np.log(bounces), 1)[0]
        for d, needed in zip(sizes, bounces, strict=True):
            rows.append(
                {"region": region, "dimension": d}
                | over_seeds("bounces", needed)
                | over_seeds("exponent", exponents)
                | {"published_exponent": 0.5 if region == "ball" else None}
            )
    return rows


def _bounces_to_half(region, d, chains_per_seed=200):
    target = hmckit.targets.standard_normal(d)
    kernel = hmckit.billiard(target.logdensity, region=region)

    def correlation(key, bounces):
        place, move = jax.random.split(key)
        start = target.sample(place, 1)[0]
        end = kernel.step(move, kernel.init(key, start), hmckit.Params(1.0, bounces))[0].position
        return start @ end / (start @ start)

    correlations = jax.jit(jax.vmap(correlation, (0, None)))
    keys = jax.random.split(jax.random.key(d), NUM_SEEDS * chains_per_seed)
    counts, curves = [0], [np.ones(NUM_SEEDS)]
    while curves[-1].max() > 0.5:
        counts.append(math.floor(1.4 * counts[-1]) + 1)
        curves.append(np.reshape(correlations(keys, counts[-1]), (NUM_SEEDS, -1)).mean(axis=1))
    return [np.interp(-0.5, -curve, counts) for curve in np.transpose(curves)]


def partners(full):
    """ESS per gradient of billiards with each partner, at its best length for each count.

    The ESS is the worst of those of a coordinate, its square and the log density.
    """
    rows = []
    for d in (10, 100) if full else (10,):
        target, root = hmckit.targets.standard_normal(d), math.sqrt(d)
        choices = {  # acceptance to tune for, lengths
            hmckit.random_walk: (0.25, (d / 2, 2.0 * d)),
            hmckit.hmc: (0.8, (0.7, 1.1, 1.5)),
            hmckit.mams: (0.8, (0.7 * root, 1.1 * root, 1.5 * root)),
        }
        starts = target.sample(jax.random.key(0), 4 * NUM_SEEDS)
        for partner, (acceptance, lengths) in choices.items():
            kernel = hmckit.compose(hmckit.billiard(target.logdensity), partner(target.logdensity))
            runner = chain_runner(kernel, lambda x: jnp.stack([x[0], x[0] ** 2, x @ x]))
            step_size = step_size_for(
                acceptance, runner, starts, lambda e, length=lengths[0]: _both(1, e, length)
            )
            for bounces in (1, round(root), round(3 * root)):
                trials = []
                for length in lengths:
                    params = _both(bounces, step_size, length)
                    values, infos = runner(1, starts, params, 500 if full else 200)
                    cost = infos.num_gradients.sum() / NUM_SEEDS
                    sizes = [ess(group, "mean").min() for group in np.split(values, NUM_SEEDS)]
                    efficiency = over_seeds("ess_per_gradient", np.divide(sizes, cost))
                    trials.append({"length": length} | efficiency)
                labels = {"dimension": d, "partner": partner.__name__, "bounces": bounces}
                rows.append(labels | max(trials, key=lambda trial: trial["ess_per_gradient"]))
    return rows


def _both(bounces, step_size, length):
    return hmckit.Params(1.0, float(bounces)), hmckit.Params(step_size, length)
