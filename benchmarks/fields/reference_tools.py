"""Ways to a field's moments that owe nothing to hmckit: quadrature, and BlackJAX's NUTS."""

import itertools
import json

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from scipy import optimize, special

# A rule with nodes one sd apart integrates a normal to eight digits.
NODES = np.arange(-8.0, 9.0)
EDGE_MASS = 1e-6
NUM_WARMUP = 400
NUM_BATCHES = 40
DRAWS_A_BATCH = 100


def write(path, name, moments):
    known = json.loads(path.read_text()) if path.exists() else {}
    known[name] = {
        quantity: {key: float(f"{value:.6g}") for key, value in row.items()}
        for quantity, row in moments.items()
    }
    path.write_text(json.dumps(known, indent=1, sort_keys=True) + "\n")


def batch_moments(draws):
    """Moments of quantities shaped (batch, draw), with errors from the spread of the batches."""

    def moments(x):
        error = lambda values: values.mean(1).std(ddof=1) / np.sqrt(len(x))  # noqa: E731
        sd_error = error((x - x.mean()) ** 2) / (2 * x.std())
        return {"mean": x.mean(), "sd": x.std(), "mean_error": error(x), "sd_error": sd_error}

    return {name: moments(np.asarray(x)) for name, x in draws.items()}


def linear_summaries(field, leaf):
    """The names of the quantities that are linear in a grid, and a row of weights for each."""
    rows = jax.jacobian(lambda grid: field.keep(field.start | {leaf: grid}))(field.start[leaf])
    names = [name for name in rows if name not in field.start]
    return names, np.array([np.ravel(rows[name]) for name in names])


def quadrature(names, conditional, guess):
    """Exact moments of a few scalars, and of quantities that are normal given them.

    `conditional(scalars)` returns their log marginal density, and the others' means and variances.
    `names` lists the scalars and then the others.
    """

    def cost(scalars):
        return -conditional(scalars)[0]

    def slope(scalars):
        return optimize.approx_fprime(scalars, cost, 1e-3)

    mode = optimize.minimize(cost, guess, method="Nelder-Mead").x
    hessian = np.atleast_2d(optimize.approx_fprime(mode, slope, 1e-3))
    nodes = np.array(list(itertools.product(NODES, repeat=len(mode))))
    points = mode + nodes @ np.linalg.cholesky(np.linalg.inv(hessian)).T
    logs, means, variances = map(np.array, zip(*map(conditional, points), strict=True))
    weights = special.softmax(logs)
    if weights[np.abs(nodes).max(1) == NODES[-1]].sum() > EDGE_MASS:
        raise RuntimeError("The scalars' posterior reaches the edge of the nodes.")
    means = np.hstack([points, means])
    mean = weights @ means
    sd = np.sqrt(weights @ ((means - mean) ** 2 + np.hstack([0 * points, variances])))
    return {
        name: {"mean": mean[i], "sd": sd[i], "mean_error": 0.0, "sd_error": 0.0}
        for i, name in enumerate(names)
    }


def whitened_nuts(field, guess, precisions, assemble):
    """Moments by NUTS, in coordinates where each mode of a grid is nearly a standard normal.

    Args:
        guess: A dict of rough values for the scalars.
        precisions: Maps the scalars to a dict of each mode's rough conditional precision.
        assemble: Maps the scalars and the modes to the field's position and a log determinant.
    """
    import blackjax

    def position_of(free, pulls):
        """A mode's conditional mean is its pull from the data over its precision."""
        scalars, noise = free
        totals = precisions(scalars)
        modes = jax.tree.map(lambda z, pull, h: pull / h + z * h**-0.5, noise, pulls, totals)
        position, log_det = assemble(scalars, modes)
        return position, log_det - sum(jnp.log(h).sum() for h in totals.values()) / 2

    def logdensity(free, pulls):
        position, log_det = position_of(free, pulls)
        return field.logdensity(position, *field.args) + log_det

    zeros = jax.tree.map(jnp.zeros_like, precisions(guess))
    flat, unravel = ravel_pytree(zeros)
    cost = jax.jit(jax.value_and_grad(lambda z: -logdensity((guess, unravel(z)), zeros)))
    best = unravel(optimize.minimize(cost, flat, jac=True, method="L-BFGS-B").x)
    pulls = jax.tree.map(lambda z, h: z * h**0.5, best, precisions(guess))

    # The scalars are known to about 1/√d, and NUTS warms up sooner if it starts from that scale.
    scale = flat.size**-0.5

    def free_of(x):
        shifts = dict(zip(guess, scale * x[: len(guess)], strict=True))
        return jax.tree.map(jnp.add, guess, shifts), unravel(x[len(guess) :])

    def target(x):
        return logdensity(free_of(x), pulls)

    start_key, warmup_key, key = jax.random.split(jax.random.key(0), 3)
    start = jax.random.normal(start_key, (len(guess) + flat.size,))
    warmup = blackjax.window_adaptation(blackjax.nuts, target)
    state, tuning = warmup.run(warmup_key, start, NUM_WARMUP)[0]
    kernel = blackjax.nuts(target, **tuning)

    def step(state, key):
        state, info = kernel.step(key, state)
        position = position_of(free_of(state.position), pulls)[0]
        return state, (field.keep(position), info.is_divergent)

    keys = jax.random.split(key, NUM_BATCHES * DRAWS_A_BATCH)
    draws, divergent = jax.lax.scan(step, state, keys)[1]
    if divergent.any():
        raise RuntimeError(f"NUTS diverged {divergent.sum()} times.")
    return batch_moments({name: x.reshape(NUM_BATCHES, -1) for name, x in draws.items()})
