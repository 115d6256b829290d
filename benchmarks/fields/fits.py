"""One fit of a field by hmckit, its last release or BlackJAX, each in a fresh process."""

import warnings
from functools import partial

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

from benchmarks import harness
from benchmarks.fields import held_out, targets
from benchmarks.release import timed, unpacked_release

FIELDS = targets.FIELDS | held_out.FIELDS
# BlackJAX has no length of a draw. Its tuning takes a third as many steps again as its sampling.
BLACKJAX_STEPS_A_DRAW = 10


def hmckit_fit(field, sampler, seed, num_chains, num_draws):
    import hmckit

    call = partial(
        hmckit.sample,
        seed,
        field.logdensity,
        field.start,
        args=field.args,
        sampler=sampler,
        keep=field.keep,
        num_chains=num_chains,
        num_draws=num_draws,
        progress=False,
    )
    result, clock = timed(call)
    return clock | {
        "draws": result.draws,
        "num_gradients": int(result.num_gradients),
        "sampling_gradients": int(result.stats["num_gradients"].sum()),
        "findings": sorted({finding.kind for finding in result.findings}),
        "doubtful": bool(result.doubtful),
    }


def blackjax_fit(field, sampler, seed, num_chains, num_draws):
    """MCLMC with all three stages of its tuning, from within ±1 of the field's start."""
    import blackjax

    start, unravel = ravel_pytree(field.start)
    kernel = blackjax.mcmc.mclmc.build_kernel()
    num_steps = BLACKJAX_STEPS_A_DRAW * num_draws

    def logdensity(x):
        return field.logdensity(unravel(x), *field.args)

    @jax.jit
    def sample(key, state, params):
        def step(state, key):
            tuning = params.inverse_mass_matrix, params.L, params.step_size
            return kernel(key, state, logdensity, *tuning)[0], None

        def draw(state, keys):
            state = jax.lax.scan(step, state, keys)[0]
            return state, field.keep(unravel(state.position))

        keys = jax.random.split(key, (num_draws, BLACKJAX_STEPS_A_DRAW))
        return jax.lax.scan(draw, state, keys)[1]

    @jax.jit
    def tune(start_key, init_key, key):
        position = start + jax.random.uniform(start_key, start.shape, minval=-1)
        state = blackjax.mcmc.mclmc.init(position, logdensity, init_key)
        return blackjax.mclmc_find_L_and_step_size(kernel, num_steps, state, key, logdensity)

    def chain(keys):
        state, params, tuning_steps = tune(*keys[1:])
        return sample(keys[0], state, params), tuning_steps

    keys = jax.random.split(jax.random.key(seed), (num_chains, 4))
    chains, clock = timed(lambda: [chain(row) for row in keys])
    draws, tuning_steps = jax.tree.map(lambda *leaves: np.stack(leaves), *chains)
    # Its integrator takes two gradients a step.
    return clock | {
        "draws": draws,
        "num_gradients": 2 * int(np.sum(tuning_steps + num_steps)),
        "sampling_gradients": 2 * num_chains * num_steps,
        "findings": [],
        "doubtful": False,
    }


def fit(who, name, *settings):
    library, sampler = who.split("-")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        function = blackjax_fit if library == "blackjax" else hmckit_fit
        record = function(FIELDS[name](), sampler, *settings)
    return record | {"draws": {key: np.asarray(x).tolist() for key, x in record["draws"].items()}}


def measure(who, name, seed, num_chains, num_draws):
    """The cached record of one fit, or None. It holds the draws, so that it can be scored anew."""
    arguments = who, name, seed, num_chains, num_draws

    def in_fresh_process():
        released = who.startswith("release")
        return harness.python(
            "import json, sys, jax",
            f"sys.path.insert(0, {unpacked_release().name!r})" if released else "",
            "jax.config.update('jax_enable_x64', True)",
            "jax.config.update('jax_enable_compilation_cache', False)",
            "from benchmarks.fields.fits import fit",
            f"print(json.dumps(fit(*{arguments!r})))",
        )

    key = [name, f"{num_chains}x{num_draws}", "seed", seed]
    return harness.measure("fields", who, key, in_fresh_process)
