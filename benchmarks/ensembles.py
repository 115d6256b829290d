"""Gradients for each of 1,024 chains from U(−2, 2), until the ensemble is at the posterior.

That is when one draw from each chain has every mean within 0.15 sd and every sd within 12%.
hmckit's figure is its whole warm-up, which it ends by itself; a star marks a first draw that
missed. A peer is stopped at the first step that passes, which only the truth can tell it. An
empty cell means that no step did, within about 1,500 gradients.
"""

import warnings

import jax
import jax.numpy as jnp
import numpy as np

import hmckit
from benchmarks import harness
from benchmarks.harness import geometric_mean
from benchmarks.models import SUITE, load
from benchmarks.scoring import MEAN_TOLERANCE, SD_TOLERANCE

NUM_CHAINS, BUDGET = 1024, 1500
QUICK, FULL = ["kidiq", "eight_schools"], SUITE[: SUITE.index("raw_regression_30")]


def has_arrived(posterior, positions):
    with np.errstate(all="ignore"):
        values = posterior.quantities(positions)
        means = abs(values.mean(axis=0) - posterior.mean) <= MEAN_TOLERANCE * posterior.sd
        return bool((means & (abs(values.std(axis=0) / posterior.sd - 1) <= SD_TOLERANCE)).all())


def first_arrival(posterior, history, costs):
    for positions, spent in zip(np.asarray(history), np.cumsum(costs), strict=True):
        if spent <= BUDGET and has_arrived(posterior, positions):
            return {"gradients": float(spent), "arrived": True}
    return {"gradients": None, "arrived": False}


def ours(posterior, logdensity, starts):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hmckit.SamplingWarning)
        result = hmckit.sample(0, logdensity, initial_positions=starts, num_draws=1, progress=False)
    spent = result.num_gradients - result.stats["num_gradients"].sum()
    return {"gradients": spent / NUM_CHAINS, "arrived": has_arrived(posterior, result.draws[:, 0])}


def laps(posterior, logdensity, starts):
    from blackjax.adaptation.laps import laps

    info, per_step, _, _ = laps(
        logdensity,
        lambda key: jax.random.choice(key, jnp.asarray(starts)),
        posterior.dimension,
        BUDGET // 2,
        BUDGET // 2,
        NUM_CHAINS,
        jax.sharding.Mesh(jax.devices()[:1], "chains"),
        jax.random.key(0),
        all_chains_info=lambda x: jax.lax.psum(
            x, "chains"
        ),  # over one device, to satisfy shard_map
    )
    unadjusted, adjusted = (info[phase]["all_chains_info"] for phase in ("phase_1", "phase_2"))
    costs = np.append(np.ones(len(unadjusted)), per_step * info["phase_2"]["steps_per_sample"])
    return first_arrival(posterior, np.concatenate([unadjusted, adjusted]), costs)


def chees(posterior, logdensity, starts):
    import blackjax
    import optax

    adaptation = blackjax.chees_adaptation(
        logdensity,
        NUM_CHAINS,
        max_leapfrog_steps=32,  # longer trajectories would spend the budget in a few steps
        mass_matrix_estimation="diagonal",
    )
    optimiser = optax.adam(0.025, b1=0, b2=0.95)
    _, log = adaptation.run(jax.random.key(0), starts, 0.1, optimiser, BUDGET // 6)
    return first_arrival(posterior, log.state.position, log.info.num_integration_steps.mean(axis=1))


def meads(posterior, logdensity, starts):
    import blackjax

    adaptation = blackjax.meads_adaptation(
        logdensity, NUM_CHAINS, adaptation_info_fn=lambda state, *_: state.position
    )
    _, history = adaptation.run(jax.random.key(0), starts, BUDGET)
    return first_arrival(posterior, history, np.ones(BUDGET))


SAMPLERS = {"hmckit": ours, "blackjax-laps": laps, "blackjax-chees": chees, "blackjax-meads": meads}


def measure(who, name):
    def compute():
        posterior = load(name)
        starts = posterior.starts(0, NUM_CHAINS)
        return SAMPLERS[who](posterior, lambda x: posterior.logdensity(x, *posterior.args), starts)

    return harness.measure("ensembles", who, [name], compute)


def cell(record):
    if record is None:
        return "not run"
    star = "" if record["arrived"] else "*"
    return None if record["gradients"] is None else f"{record['gradients']:,.0f}{star}"


def run(full):
    names = harness.targets(FULL if full else QUICK, SUITE)
    records = {name: {who: measure(who, name) for who in SAMPLERS} for name in names}
    rows = [{"posterior": n} | {who: cell(x) for who, x in records[n].items()} for n in names]
    mean = geometric_mean([x["hmckit"] and x["hmckit"]["gradients"] for x in records.values()])
    return [*rows, dict.fromkeys(rows[0]) | {"posterior": "geometric mean", "hmckit": mean}]
