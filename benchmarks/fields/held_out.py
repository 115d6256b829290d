"""Two fields that were neither read nor run while the grid's fit was designed."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.fields.field import (
    Field,
    cosine_basis,
    free_eigenvalues,
    from_modes,
    normal,
    sized,
    stored,
)

REFERENCES = Path(__file__).with_name("held_out.json")
NUM_SERIES = 24
MAP_SHAPE = (24, 40)
MAP_RIDGE = 0.02  # It makes the map's prior proper.
NUM_WEEKS = 260
NUM_SURVEYS = 2500
SURVEY_SIZE = 20


def panel_scalar_prior(p):
    return (
        normal(p["logit_persistence"], 2.0)
        + normal(p["log_innovation"], -1.0)
        + normal(p["log_noise"], -1.0)
    )


def panel(size=150):
    """Unrelated autoregressions, one to a row, seen with noise. Some join late, and all have gaps.

    They share their persistence, their innovations' sd and their noise's sd, which are unknown.
    """
    rng = np.random.default_rng(4)
    truth = 0.2 * rng.standard_normal((NUM_SERIES, size))
    truth[:, 0] /= np.sqrt(1 - 0.95**2)
    for t in range(1, size):
        truth[:, t] += 0.95 * truth[:, t - 1]
    joins = np.where(np.arange(NUM_SERIES) % 4 == 3, size // 3, 0)
    seen = 1.0 * (rng.uniform(size=truth.shape) > 0.1) * (np.arange(size) >= joins[:, None])
    observed = seen * (truth + 0.5 * rng.standard_normal(truth.shape))

    def logdensity(p, observed, seen):
        states = p["states"]
        persistence = jax.nn.sigmoid(p["logit_persistence"])
        shrinkage = jnp.sqrt(1 - persistence**2)
        later = states[:, 1:] - persistence * states[:, :-1]
        innovations = jnp.hstack([shrinkage * states[:, :1], later])
        prior = normal(innovations * jnp.exp(-p["log_innovation"]))
        prior += len(states) * jnp.log(shrinkage) - states.size * p["log_innovation"]
        residuals = (observed - seen * states) * jnp.exp(-p["log_noise"])
        return normal(residuals) - seen.sum() * p["log_noise"] + prior + panel_scalar_prior(p)

    def keep(p):
        """The states' summaries are linear, so that their reference is exact."""
        scalars = {name: p[name] for name in ("logit_persistence", "log_innovation", "log_noise")}
        return scalars | {
            "a last state": p["states"][0, -1],
            "a state before its series joins": p["states"][3, size // 6],
            "mean of a series": p["states"][7].mean(),
        }

    start = {
        "states": np.zeros(truth.shape),
        "logit_persistence": 2.0,
        "log_innovation": -1.0,
        "log_noise": -1.0,
    }
    reference = stored(sized("panel", size, 150), REFERENCES)
    return Field(logdensity, (observed, seen), start, keep, reference)


def prevalence():
    """Binomial surveys whose log odds add a centred map and a random walk in white noise."""
    rng = np.random.default_rng(5)
    modes = rng.standard_normal(MAP_SHAPE) / np.sqrt(MAP_RIDGE + free_eigenvalues(MAP_SHAPE))
    true_map = 0.6 * from_modes(modes, cosine_basis)
    true_trend = 0.06 * np.cumsum(rng.standard_normal(NUM_WEEKS))
    rows, columns, weeks = (rng.integers(n, size=NUM_SURVEYS) for n in (*MAP_SHAPE, NUM_WEEKS))
    odds = np.exp(-1 + true_map[rows, columns] + true_trend[weeks])
    cases = rng.binomial(SURVEY_SIZE, odds / (1 + odds)).astype(float)

    def trend(p):
        return jnp.exp(p["log_drift"]) * jnp.cumsum(p["steps"])

    def logdensity(p, cases, rows, columns, weeks):
        logits = p["intercept"] + p["map"][rows, columns] + trend(p)[weeks]
        likelihood = jnp.sum(cases * logits - SURVEY_SIZE * jax.nn.softplus(logits))
        scaled = p["map"] * jnp.exp(-p["log_roughness"])
        prior = normal(jnp.diff(scaled, axis=0)) + normal(jnp.diff(scaled, axis=1))
        prior += MAP_RIDGE * normal(scaled) - scaled.size * p["log_roughness"] + normal(p["steps"])
        scalars = normal(p["log_roughness"]) + normal(p["log_drift"], -2.0)
        return likelihood + prior + scalars + normal(p["intercept"], sd=2.0)

    def keep(p):
        scalars = {name: p[name] for name in ("intercept", "log_roughness", "log_drift")}
        return scalars | {
            "the map at a corner": p["map"][0, 0],
            "sd of the map": p["map"].std(),
            "the trend's last value": trend(p)[-1],
            "a step": p["steps"][NUM_WEEKS // 2],
        }

    start = {
        "map": np.zeros(MAP_SHAPE),
        "steps": np.zeros(NUM_WEEKS),
        "intercept": 0.0,
        "log_roughness": 0.0,
        "log_drift": -2.0,
    }
    args = (cases, rows, columns, weeks)
    return Field(logdensity, args, start, keep, stored("prevalence", REFERENCES))


FIELDS = {field.__name__: field for field in (panel, prevalence)}
