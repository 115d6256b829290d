"""The direct test of a kernel: chains that start at exact draws must stay at that law."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

SHAPE = 2.0
# About one false alarm in 10,000 for the thirty or so statistics of one call.
LIMIT = 4.7


def _mixing(d):
    return np.eye(d) + 0.5 * np.tri(d, k=-1)


def skewed(x):
    """Correlated logs of Gamma(2) variables: skewed, with unequal curvature."""
    y = jnp.asarray(np.linalg.inv(_mixing(x.size)), x.dtype) @ x
    return jnp.sum(SHAPE * y - jnp.exp(y))


def skewed_draws(num_chains, d, seed=0):
    return np.log(np.random.default_rng(seed).gamma(SHAPE, size=(num_chains, d))) @ _mixing(d).T


def skewed_cdf(x):
    """Maps exact draws to independent uniforms."""
    return special.gammainc(SHAPE, np.exp(np.linalg.solve(_mixing(x.shape[1]), x.T).T))


def step_chains(kernel, params, starts, num_steps=4, seed=1):
    """The final states, and the infos of all steps."""

    def chain(key, start):
        first, rest = jax.random.split(key)
        keys = jax.random.split(rest, num_steps)
        return jax.lax.scan(lambda s, k: kernel.step(k, s, params), kernel.init(first, start), keys)

    return jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(seed), len(starts)), starts)


def worst_z_score(uniforms):
    """How far from independent and uniform the columns are, in standard errors."""
    n, d = uniforms.shape
    z = stats.norm.ppf(np.clip(uniforms, 1e-12, 1 - 1e-12))
    features = [z, (z**2 - 1) / np.sqrt(2), (z**3 - 3 * z) / np.sqrt(6)]
    features += [((uniforms < p) - p) / np.sqrt(p * (1 - p)) for p in (0.05, 0.5, 0.95)]
    features += [z[:, :i] * z[:, i : i + 1] for i in range(1, d)]
    return np.abs(np.concatenate(features, axis=1).mean(axis=0)).max() * np.sqrt(n)


def assert_exact(kernel, params, d=3, num_chains=40_000, num_steps=4):
    """`kernel` must be built on `skewed`."""
    starts = skewed_draws(num_chains, d)
    ends = np.asarray(step_chains(kernel, params, starts, num_steps)[0].position)
    assert ends.dtype == jax.dtypes.canonicalize_dtype(float)
    assert np.mean((ends - starts) ** 2) > 0.3 * starts.var(axis=0).mean(), "chains barely moved"
    assert worst_z_score(skewed_cdf(ends)) < LIMIT, "the law changed"
