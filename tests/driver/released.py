"""The calls whose checkpoints and results are stored in `release-0.3.0`.

Version 0.3.0 wrote them under JAX 0.10.2, by running this file with that version on the path.
Never rewrite them, and never change a call: a folder serves only the call that wrote it.
"""

import sys
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

import hmckit

STORED_DRAWS = 10


def funnel(x):
    """The scale x[0] is N(0, 3²)."""
    return -(x[0] ** 2) / 18 - 3 * x[0] / 2 - jnp.sum(x[1:] ** 2) * jnp.exp(-x[0]) / 2


def two_modes(x):
    """It is normalised, and has 70% of its mass above zero."""
    modes = norm.logpdf(x[0], jnp.array([-4.0, 4.0]), 0.5)
    return jax.nn.logsumexp(modes, b=jnp.array([0.3, 0.7]))


def labelled(position):
    """The label is 1 with probability 0.7, and x is N(label, 1)."""
    prior = jnp.where(position["label"] == 1, np.log(0.7), np.log(0.3))
    return prior - (position["x"] - position["label"]) ** 2 / 2


def update_label(key, position):
    log_odds = np.log(0.7 / 0.3) + position["x"] - 0.5
    return {"label": jax.random.bernoulli(key, jax.nn.sigmoid(log_odds)).astype(jnp.int32)}


def pair(position):
    """Both entries are N(0, 1)."""
    return -(position["a"] ** 2 + position["b"] ** 2) / 2


def call_for(name):
    """The arguments of `sample`, but for the number of draws."""
    origin = {"a": 1.0, "b": 1.0}
    calls = {
        "reparameterised": {"logdensity": funnel, "initial_position": np.zeros(4)},
        "tempered": {
            "logdensity": two_modes,
            "initial_position": np.zeros(1),
            "sampler": hmckit.recipe("tempered", num_levels=4),
        },
        "gibbs": {
            "logdensity": labelled,
            "initial_position": {"label": np.int32(0), "x": 0.0},
            "sampler": hmckit.recipe("auto", gibbs=[update_label]),
        },
        "bounded": {
            "logdensity": pair,
            "initial_position": origin,
            "sampler": hmckit.recipe("hmc", bounds=({"a": 0.0}, None)),
            "warm_start": hmckit.Params(0.5, 1.5, hmckit.metrics.diagonal(np.ones(2))),
        },
        "warming-up": {"logdensity": pair, "initial_position": origin},
    }
    return {"key": 0, "progress": False, **calls[name]}


def write(folder):
    from hmckit.driver.devices.placed import PlacedEngine

    for name in ("reparameterised", "tempered", "gibbs", "bounded"):
        result = hmckit.sample(**call_for(name), num_draws=STORED_DRAWS, checkpoint=folder / name)
        result.save(folder / f"{name}.npz")

    advance = PlacedEngine.advance

    def advance_until_stopped(self, stage, plan, *others):
        if plan.block.first_step >= 40:
            raise KeyboardInterrupt
        return advance(self, stage, plan, *others)

    PlacedEngine.advance = advance_until_stopped
    hmckit.sample(**call_for("warming-up"), checkpoint=folder / "warming-up")


if __name__ == "__main__":
    assert hmckit.__version__ == "0.3.0"
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", hmckit.SamplingWarning)
    write(Path(sys.argv[1]))
