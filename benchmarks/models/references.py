"""Reference moments by quadrature and importance sampling, which use no Markov chain."""

import hashlib

import jax
import numpy as np
from scipy.special import softmax

from benchmarks.cache import RESULTS, cached


def stored(name, args, compute):
    """A `Posterior.reference` that is computed once for these data, and then read from disk."""

    def reference():
        digest = hashlib.sha256(b"".join(a.astype(np.float32).tobytes() for a in args)).hexdigest()
        with jax.enable_x64(True):
            return cached(RESULTS / "references" / f"{name}-{digest[:12]}.json", compute)

    return reference


def weighted_moments(log_weights, values, variances=0.0):
    """Mean and sd of a mixture whose components have these means and variances."""
    weights = softmax(log_weights)
    mean = weights @ values
    return mean, np.sqrt(weights @ ((values - mean) ** 2 + variances))


def require_effective(log_weights, least):
    """Refuse importance weights that are too uneven to serve as a reference."""
    effective = 1 / np.sum(softmax(log_weights) ** 2)
    if not effective >= least:
        raise RuntimeError(f"The reference has {effective:.0f} effective draws, not {least}.")


def grid(*ranges, size):
    """The nodes (size², 2) of a square grid, and a mask of those on its edge."""
    nodes = np.stack(np.meshgrid(*(np.linspace(*r, size) for r in ranges)), -1).reshape(-1, 2)
    return nodes, ((nodes == nodes.min(0)) | (nodes == nodes.max(0))).any(1)


def require_covered(log_weights, on_edge):
    """Refuse a grid that cuts off part of the posterior."""
    mass = softmax(log_weights)[on_edge].sum()
    if not mass < 1e-4:
        raise RuntimeError(f"The edge of the reference's grid holds {mass:.1e} of the mass.")


def find_mode(logdensity, args, start):
    from scipy.optimize import minimize

    with jax.enable_x64(True):
        loss = jax.jit(jax.value_and_grad(lambda x, *args: -logdensity(x, *args)))
        return minimize(loss, start, args, method="BFGS", jac=True).x


def importance_moments(logdensity, args, constrain, start, num_draws, degrees=None):
    """Importance sampling from the Laplace approximation, or its Student-t with `degrees`."""
    rng, mode = np.random.default_rng(0), find_mode(logdensity, args, start)
    factor = np.linalg.cholesky(np.linalg.inv(-jax.jit(jax.hessian(logdensity))(mode, *args)))

    # With the normals' first two moments made exact, nearly even weights leave almost no error.
    z = rng.standard_normal((num_draws // 2, mode.size))
    z = np.linalg.solve(np.linalg.cholesky(z.T @ z / len(z)), z.T).T
    z = np.vstack([z, -z])
    if degrees is None:
        log_proposal = -0.5 * np.sum(z**2, 1)
    else:
        z = z * np.sqrt(degrees / rng.chisquare(degrees, (len(z), 1)))
        log_proposal = -(degrees + mode.size) / 2 * np.log1p(np.sum(z**2, 1) / degrees)

    draws = mode + z @ factor.T
    log_target = jax.lax.map(lambda x: logdensity(x, *args), draws, batch_size=50)
    log_weights = np.asarray(log_target) - log_proposal
    require_effective(log_weights, num_draws // 10)
    return weighted_moments(log_weights, constrain(draws))
