"""Write the fields' reference moments: `python -m benchmarks.fields.references [NAME ...]`."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from benchmarks.fields import held_out, held_out_references, targets
from benchmarks.fields.field import (
    REFERENCES,
    cosine_basis,
    fourier_basis,
    free_eigenvalues,
    from_modes,
    matern,
    periodic_eigenvalues,
)
from benchmarks.fields.reference_tools import (
    batch_moments,
    linear_summaries,
    quadrature,
    whitened_nuts,
    write,
)

NUM_LATTICES = 32
NUM_BURNT_SWEEPS = 200
METROPOLIS_STEP = 0.8


def cox(field):
    (counts,) = field.args
    spectrum = matern(periodic_eigenvalues(counts.shape), targets.COX_LENGTH)
    # The level absorbs the field's mean, on which the counts then say nothing.
    weights = np.full(counts.shape, counts.mean())
    weights[0, 0] = 0

    def precisions(scalars):
        return {"field": jnp.exp(-2 * scalars["log_amplitude"]) / spectrum + weights}

    def assemble(scalars, modes):
        grid = from_modes(modes["field"], fourier_basis)
        return scalars | {"field": grid, "level": scalars["level"] - grid.mean()}, 0.0

    return whitened_nuts(field, {"level": 0.5, "log_amplitude": 0.0}, precisions, assemble)


def density_3d(field):
    size = len(field.start["noise"])
    log_wavenumbers = targets.log_wavenumbers_of(size)
    blur = 0.6 + 0.4 * np.cos(2 * np.pi * np.arange(size) / size)
    weights = blur**2 * np.mean(field.args[0] ** 2) / targets.DENSITY_NOISE**2

    def precisions(scalars):
        return {"log density": 1 / targets.density_spectrum(scalars, log_wavenumbers) + weights}

    def assemble(scalars, modes):
        sds = jnp.sqrt(targets.density_spectrum(scalars, log_wavenumbers))
        noise = from_modes(modes["log density"] / sds, fourier_basis)
        return scalars | {"noise": noise}, -jnp.log(sds).sum()

    return whitened_nuts(field, {"log_amplitude": 0.1, "tilt": -0.3}, precisions, assemble)


def masked(field):
    """In the eigenvectors of the seen sites' covariance, the data are independent normals."""
    observed, mask = field.args
    sds = np.sqrt(matern(free_eigenvalues(mask.shape), targets.MASKED_LENGTH))
    root = np.kron(*map(cosine_basis, mask.shape)) * sds.ravel()
    names, rows = linear_summaries(field, "field")
    seen = root[mask.ravel() > 0]
    summaries = rows @ root
    eigenvalues, vectors = np.linalg.eigh(seen @ seen.T)
    data = observed[mask > 0] @ vectors
    covariances = summaries @ seen.T @ vectors

    def conditional(scalars):
        power = np.exp(2 * scalars[0])
        variances = power * eigenvalues + targets.MASKED_NOISE**2
        log_marginal = -0.5 * (np.sum(data**2 / variances + np.log(variances)) + scalars[0] ** 2)
        gains = power * covariances / variances
        left = power * ((summaries**2).sum(1) - (gains * covariances).sum(1))
        return log_marginal, gains @ data, left

    return quadrature(["log_amplitude", *names], conditional, [0.0])


def metropolis_sweep(rng, fields):
    """Update the two colours of a chessboard in turn. `fields` has a leading axis of lattices."""

    def action(x, neighbours):
        squares = x * x
        potential = (4 + targets.PHI4_MASS_SQUARED + targets.PHI4_COUPLING * squares) * squares
        return potential - 2 * x * neighbours

    colours = np.indices(fields.shape[1:]).sum(0) % 2
    proposed = fields + METROPOLIS_STEP * rng.uniform(-1, 1, fields.shape)
    allowed = rng.standard_exponential(fields.shape)
    for colour in (0, 1):
        neighbours = sum(np.roll(fields, shift, axis) for shift in (-1, 1) for axis in (1, 2))
        rise = action(proposed, neighbours) - action(fields, neighbours)
        fields = np.where((colours == colour) & (rise < allowed), proposed, fields)
    return fields


def flip_clusters(rng, fields):
    """Swendsen and Wang's update of the signs, which are an Ising model given the sizes."""
    sites = np.arange(fields.size).reshape(fields.shape)
    others = np.stack([np.roll(sites, 1, axis) for axis in (1, 2)])
    bonded = 4 * fields * fields.ravel()[others] > rng.standard_exponential(others.shape)
    ends = np.stack([sites, sites])[bonded], others[bonded]
    graph = sparse.coo_matrix((np.ones(bonded.sum()), ends), (fields.size, fields.size))
    num_clusters, labels = connected_components(graph, directed=False)
    return fields * rng.choice([-1.0, 1.0], num_clusters)[labels].reshape(fields.shape)


def phi4(field, num_sweeps=2500):
    """Metropolis and cluster updates (Brower and Tamayo, 1989), on independent lattices."""
    rng = np.random.default_rng(0)
    fields = rng.uniform(-1, 1, (NUM_LATTICES, *field.start["field"].shape))
    keep = jax.jit(jax.vmap(field.keep))
    draws = []
    for _ in range(NUM_BURNT_SWEEPS + num_sweeps):
        fields = flip_clusters(rng, metropolis_sweep(rng, fields))
        draws.append(jax.device_get(keep({"field": fields})))
    return batch_moments(jax.tree.map(lambda *x: np.stack(x, 1), *draws[NUM_BURNT_SWEEPS:]))


METHODS = {method.__name__: method for method in (cox, masked, phi4, density_3d)}


def main(names):
    methods = METHODS | held_out_references.METHODS
    if unknown := set(names) - set(methods):
        sys.exit(f"There is no method for {', '.join(unknown)}. Choose from {', '.join(methods)}.")
    jax.config.update("jax_enable_x64", True)
    for name in names or methods:
        field = (targets.FIELDS | held_out.FIELDS)[name]()
        write(REFERENCES if name in METHODS else held_out.REFERENCES, name, methods[name](field))
        print(f"Wrote {name}.", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
