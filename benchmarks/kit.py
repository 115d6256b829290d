"""What the kit gives a user's own kernel, a daily refit and a Gibbs sampler. All are counts."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np

import hmckit
from benchmarks import harness
from benchmarks.harness import geometric_mean
from hmckit.diagnostics import ess

NUM_DAYS, ROWS_A_DAY, NUM_FEATURES = 30, 50, 8


def mala(logdensity):
    def init(key, position):
        return hmckit.State(position, *jax.value_and_grad(logdensity)(position))

    def step(key, state, params):
        (noise_key, key), size = jax.random.split(key), params.step_size
        noise = jax.random.normal(noise_key, state.position.shape)
        new = init(key, state.position + size**2 / 2 * state.gradient + size * noise)
        back = noise + size / 2 * (state.gradient + new.gradient)
        log_ratio = new.logdensity - state.logdensity + (noise @ noise - back @ back) / 2
        return hmckit.accept(key, log_ratio, new, state)

    return hmckit.Kernel(init, step)


def langevin(dimension, seeds):
    """Against the same kernel on the whitened normal, at the best step of a grid."""
    sampler, start = hmckit.recipe(mala, target_acceptance=0.574), np.zeros(dimension)

    def least_ess(seed, sds, **options):
        result = hmckit.sample(
            seed,
            lambda x: -0.5 * jnp.sum((x / sds) ** 2),
            start,
            sampler=sampler,
            num_draws=4000,
            progress=False,
            **options,
        )
        return ess(result.draws).min() / result.stats["acceptance"].size

    learned = geometric_mean([least_ess(seed, np.logspace(-2, 1, dimension)) for seed in seeds])
    steps = np.array([1.2, 1.4, 1.65, 1.9]) * dimension ** (-1 / 6)
    ideal = max(
        geometric_mean([least_ess(seed, start + 1, params=hmckit.Params(step)) for seed in seeds])
        for step in steps
    )
    return {
        "Langevin kernel": f"d = {dimension}",
        "ESS per draw": learned,
        "with the true metric": ideal,
        "ratio": learned / ideal,
    }


def daily_refits():
    """A linear regression with a known noise, whose posterior is known on every day."""
    rng, rows = np.random.default_rng(0), NUM_DAYS * ROWS_A_DAY
    x = (rng.normal(size=(rows, NUM_FEATURES)) + 1) * np.logspace(-1, 1, NUM_FEATURES)
    y = x @ rng.normal(size=NUM_FEATURES) + rng.normal(size=rows)

    def logdensity(beta, day):
        seen = jnp.arange(rows) < ROWS_A_DAY * (day + 1)
        return -0.5 * (jnp.sum(seen * (y - x @ beta) ** 2) + beta @ beta / 100)

    def refit(carry, day):
        positions, params = carry
        options = {"initial_positions": positions, "args": (day,), "warm_start": params}
        result = hmckit.sample(day, logdensity, **options)
        return (result.draws[:, -1], result.params), result

    def warmup_gradients(result):
        return result.num_gradients - result.stats["num_gradients"].sum((-2, -1))

    starts = rng.uniform(-2, 2, (4, NUM_FEATURES))
    states, params, _ = hmckit.tune(0, lambda beta: logdensity(beta, 0), starts)
    warm = jax.lax.scan(refit, (states.position, params), jnp.arange(NUM_DAYS))[1]
    right, cold = 0, 0
    for day, draws in enumerate(np.asarray(warm.draws)):
        seen = slice(ROWS_A_DAY * (day + 1))
        covariance = np.linalg.inv(x[seen].T @ x[seen] + np.eye(NUM_FEATURES) / 100)
        z = (draws - covariance @ x[seen].T @ y[seen]) / np.sqrt(np.diag(covariance))
        close = abs(z.mean((0, 1))).max() < 0.15 and abs(z.std((0, 1)) - 1).max() < 0.12
        right += close and not warm.doubtful[day]
        fresh = hmckit.sample(
            day, logdensity, initial_positions=starts, args=(day,), progress=False
        )
        cold += warmup_gradients(fresh)
    spent = int(warmup_gradients(warm).sum())
    return {
        "refits in one scan": NUM_DAYS,
        "right and quiet": int(right),
        "warm-up gradients": spent,
        "of cold fits": int(cold),
        "ratio": spent / cold,
    }


def spike_and_slab(seeds):
    """Both samplers draw the indicators from their exact conditionals."""
    import numpyro
    import numpyro.distributions as dist
    from numpyro.infer import MCMC, NUTS, HMCGibbs
    from scipy import special, stats

    rng = np.random.default_rng(1)
    x = rng.normal(size=(60, NUM_FEATURES))
    y = x @ [1.0, -0.6, 0.35, 0.25, 0, 0, 0, 0] + rng.normal(size=60)
    models = np.array(list(itertools.product([0, 1], repeat=NUM_FEATURES)))
    logs = [stats.multivariate_normal.logpdf(y, cov=np.eye(60) + (x * m) @ x.T) for m in models]
    truth = special.softmax(logs) @ models

    def logdensity(p):
        return -0.5 * (jnp.sum((y - x @ (p["beta"] * p["included"])) ** 2) + p["beta"] @ p["beta"])

    def update(key, p):
        def draw(included, each):
            on, off = (logdensity(p | {"included": included.at[each[0]].set(v)}) for v in (1, 0))
            return included.at[each[0]].set((each[1] < jax.nn.sigmoid(on - off)).astype(int)), None

        each = jnp.arange(NUM_FEATURES), jax.random.uniform(key, (NUM_FEATURES,))
        return {"included": jax.lax.scan(draw, p["included"].astype(int), each)[0]}

    def ours(seed):
        start = {"beta": np.zeros(NUM_FEATURES), "included": np.zeros(NUM_FEATURES, int)}
        sampler = hmckit.recipe("auto", gibbs=[update])
        result = hmckit.sample(seed, logdensity, start, sampler=sampler, progress=False)
        return result.draws, result.stats["num_gradients"].sum()

    def model():
        beta = numpyro.sample("beta", dist.Normal().expand([NUM_FEATURES]))
        included = numpyro.sample("included", dist.Bernoulli(0.5).expand([NUM_FEATURES]))
        numpyro.sample("y", dist.Normal(x @ (beta * included)), obs=y)

    def gibbs_fn(rng_key, gibbs_sites, hmc_sites):
        return update(rng_key, gibbs_sites | hmc_sites)

    kernel = HMCGibbs(NUTS(model), gibbs_fn, ["included"])
    options = {"num_chains": 4, "chain_method": "sequential", "progress_bar": False}
    peer = MCMC(kernel, num_warmup=1000, num_samples=1000, **options)

    def theirs(seed):
        peer.run(jax.random.key(seed), extra_fields=["hmc_state.num_steps"])
        steps = peer.get_extra_fields()["hmc_state.num_steps"]
        return peer.get_samples(group_by_chain=True), (steps + 1).sum()

    def row(name, runs):
        errors = [abs(np.mean(draws["included"], (0, 1)) - truth).max() for draws, _ in runs]
        rates = [ess(np.asarray(draws["beta"])).min() / float(spent) for draws, spent in runs]
        return {
            "spike and slab": name,
            "worst error in an inclusion probability": float(max(errors)),
            "least ESS of a coefficient, per gradient of sampling": geometric_mean(rates),
        }

    return [
        row("hmckit", list(map(ours, seeds))),
        row("NumPyro HMCGibbs", list(map(theirs, seeds))),
    ]


def run(full):
    seeds = harness.seeds(3 if full else 1)
    rows = [langevin(dimension, seeds) for dimension in ([10, 100] if full else [10])]
    return [*rows, daily_refits(), *spike_and_slab(seeds)]
