"""How `references.py` finds the moments of the fields in `held_out.py`."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg, special

from benchmarks.fields import held_out
from benchmarks.fields.field import cosine_basis, free_eigenvalues, from_modes
from benchmarks.fields.reference_tools import linear_summaries, quadrature, whitened_nuts


def panel(field):
    """Given the scalars the states are normal, and their precision is tridiagonal."""
    observed, seen = field.args
    scalar_names = ["logit_persistence", "log_innovation", "log_noise"]
    names, rows = linear_summaries(field, "states")
    logdensity = jax.jit(lambda position: field.logdensity(position, *field.args))
    times = np.indices(seen.shape)[1].ravel()
    inner = (times > 0) & (times < times.max())

    def conditional(scalars):
        persistence = special.expit(scalars[0])
        stiffness, weight = np.exp(-2 * scalars[1:])
        diagonal = stiffness * (1 + inner * persistence**2) + weight * seen.ravel()
        factor = linalg.cholesky_banded([-stiffness * persistence * (times > 0), diagonal])
        right = np.column_stack([weight * observed.ravel(), rows.T])
        solved = linalg.cho_solve_banded((factor, False), right)
        position = dict(zip(scalar_names, scalars, strict=True))
        peak = float(logdensity(position | {"states": solved[:, 0].reshape(seen.shape)}))
        return peak - np.log(factor[1]).sum(), rows @ solved[:, 0], np.diag(rows @ solved[:, 1:])

    guess = [field.start[name] for name in scalar_names]
    return quadrature([*scalar_names, *names], conditional, guess)


def prevalence(field):
    shares = field.args[0] / held_out.SURVEY_SIZE
    information = held_out.SURVEY_SIZE * np.sum(shares * (1 - shares))
    map_eigenvalues = held_out.MAP_RIDGE + free_eigenvalues(held_out.MAP_SHAPE)
    differences = np.eye(held_out.NUM_WEEKS) - np.eye(held_out.NUM_WEEKS, k=-1)
    walk_eigenvalues, walks = np.linalg.eigh(differences.T @ differences)
    # The intercept absorbs both grids' means, on which the surveys then say nothing.
    map_weights = np.full(held_out.MAP_SHAPE, information / map_eigenvalues.size)
    map_weights[0, 0] = 0
    walk_weights = information * walks.var(0)

    def precisions(scalars):
        return {
            "map": map_eigenvalues * jnp.exp(-2 * scalars["log_roughness"]) + map_weights,
            "trend": walk_eigenvalues * jnp.exp(-2 * scalars["log_drift"]) + walk_weights,
        }

    def assemble(scalars, modes):
        grid = from_modes(modes["map"], cosine_basis)
        trend = walks @ modes["trend"]
        position = scalars | {
            "map": grid,
            "steps": jnp.diff(trend, prepend=0.0) * jnp.exp(-scalars["log_drift"]),
            "intercept": scalars["intercept"] - grid.mean() - trend.mean(),
        }
        return position, -trend.size * scalars["log_drift"]

    guess = {"intercept": special.logit(shares.mean()), "log_drift": -2.8, "log_roughness": -0.5}
    return whitened_nuts(field, guess, precisions, assemble)


METHODS = {method.__name__: method for method in (panel, prevalence)}
