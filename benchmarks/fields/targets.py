"""Five fields, each written as its users write it. The simulated data have fixed seeds."""

import jax.numpy as jnp
import numpy as np

from benchmarks.fields.field import (
    Field,
    cosine_basis,
    fourier_basis,
    free_eigenvalues,
    from_modes,
    matern,
    normal,
    periodic_eigenvalues,
    sized,
    stored,
)
from benchmarks.models import classics

SCORED_DAYS = (0, 400, 1200, 2000, 2426)
COX_LENGTH = 4.0  # In cells, as are the other lengths.
MASKED_LENGTH = 4.0
MASKED_NOISE = 0.3
# With this mass the infinite lattice is critical at a coupling of about 4.25.
PHI4_MASS_SQUARED = -4.0
PHI4_COUPLING = 4.4
DENSITY_NOISE = 0.4


def volatility():
    """The centred random walk of Robnik et al. (arXiv:2212.08549), with their moments."""
    flat = classics.volatility()
    prior_means = np.log([classics.SIGMA_MEAN, classics.NU_MEAN])

    def logdensity(p, returns):
        scalars = jnp.stack([p["log_sigma"], p["log_nu"]]) - prior_means
        return classics.random_walk_volatility(jnp.append(p["log_r"], scalars), returns)

    def keep(p):
        days = {f"log_r[{day}]": p["log_r"][day] for day in SCORED_DAYS}
        return {"sigma": jnp.exp(p["log_sigma"]), "nu": jnp.exp(p["log_nu"])} | days

    def reference():
        """The authors give no Monte Carlo errors."""
        columns = {"sigma": -2, "nu": -1} | {f"log_r[{day}]": day for day in SCORED_DAYS}
        return {
            name: {"mean": flat.mean[i], "sd": flat.sd[i], "mean_error": 0.0, "sd_error": 0.0}
            for name, i in columns.items()
        }

    start = {
        "log_r": np.zeros(flat.dimension - 2),
        "log_sigma": prior_means[0],
        "log_nu": prior_means[1],
    }
    return Field(logdensity, flat.args, start, keep, reference, squared=True)


def cox(size=64):
    """Poisson counts on a periodic lognormal field. It is centred, with its prior by FFT."""
    rng = np.random.default_rng(1)
    spectrum = matern(periodic_eigenvalues((size, size)), COX_LENGTH)
    truth = from_modes(np.sqrt(spectrum) * rng.standard_normal((size, size)), fourier_basis)
    counts = rng.poisson(np.exp(0.5 + truth)).astype(float)
    whitening = spectrum[:, : size // 2 + 1] ** -0.5

    def logdensity(p, counts):
        white = jnp.fft.irfft2(whitening * jnp.fft.rfft2(p["field"]), counts.shape)
        prior = normal(white * jnp.exp(-p["log_amplitude"])) - counts.size * p["log_amplitude"]
        log_rate = p["level"] + p["field"]
        likelihood = jnp.sum(counts * log_rate - jnp.exp(log_rate))
        return likelihood + prior + normal(p["log_amplitude"]) + normal(p["level"], sd=2.0)

    def keep(p):
        log_rate = p["level"] + p["field"]
        return {
            "log_amplitude": p["log_amplitude"],
            "level": p["level"],
            "log rate at a corner": log_rate[0, 0],
            "log rate at the centre": log_rate[size // 2, size // 2],
            "mean rate": jnp.exp(log_rate).mean(),
            "sd of the field": p["field"].std(),
        }

    start = {"field": np.zeros((size, size)), "log_amplitude": 0.0, "level": 0.0}
    return Field(logdensity, (counts,), start, keep, stored(sized("cox", size, 64)))


def survey_mask(size):
    """1 where the map is seen. A slanting band and two discs hide a third of it."""
    x, y = np.meshgrid(*[(np.arange(size) + 0.5) / size] * 2, indexing="ij")
    hidden = np.abs(x - 0.3 * y - 0.35) < 0.1
    hidden |= np.hypot(x - 0.15, y - 0.7) < 0.14
    hidden |= np.hypot(x - 0.8, y - 0.25) < 0.15
    return 1.0 - hidden


def masked(size=64):
    """A noisy, masked map of a Gaussian field with free edges. Its prior is by differences."""
    rng = np.random.default_rng(2)
    eigenvalues = free_eigenvalues((size, size))
    spectrum = matern(eigenvalues, MASKED_LENGTH)
    truth = 1.5 * from_modes(np.sqrt(spectrum) * rng.standard_normal((size, size)), cosine_basis)
    mask = survey_mask(size)
    observed = mask * (truth + MASKED_NOISE * rng.standard_normal((size, size)))

    def logdensity(p, observed, mask):
        field = p["field"]
        padded = jnp.pad(field, 1, mode="edge")
        neighbours = padded[2:, 1:-1] + padded[:-2, 1:-1] + padded[1:-1, 2:] + padded[1:-1, :-2]
        white = (field + MASKED_LENGTH**2 * (4 * field - neighbours)) / np.sqrt(spectrum[0, 0])
        prior = normal(white * jnp.exp(-p["log_amplitude"])) - field.size * p["log_amplitude"]
        return normal(mask * field, observed, MASKED_NOISE) + prior + normal(p["log_amplitude"])

    def keep(p):
        """The field's summaries are linear, so that their reference is exact."""
        field = p["field"]
        return {
            "log_amplitude": p["log_amplitude"],
            "a seen site": field[size // 8, size // 8],
            "a site in the band": field[size // 2, size // 2],
            "a site in a disc": field[4 * size // 5, size // 4],
            "mean where seen": jnp.average(field, weights=mask),
            "mean where hidden": jnp.average(field, weights=1 - mask),
        }

    start = {"field": np.zeros((size, size)), "log_amplitude": 0.0}
    return Field(logdensity, (observed, mask), start, keep, stored(sized("masked", size, 64)))


def phi4(size=32):
    """The φ⁴ theory on a periodic lattice, just on the disordered side of its critical point."""

    def kinetic(field):
        return sum((jnp.roll(field, 1, axis) - field) ** 2 for axis in (0, 1))

    def logdensity(p):
        squares = p["field"] ** 2
        potential = PHI4_MASS_SQUARED * squares + PHI4_COUPLING * squares**2
        return -jnp.sum(kinetic(p["field"]) + potential)

    def keep(p):
        field = p["field"]
        return {
            "magnetisation": field.mean(),
            "absolute magnetisation": jnp.abs(field.mean()),
            "mean square": jnp.mean(field**2),
            "kinetic term": kinetic(field).mean(),
            "a site": field[0, 0],
        }

    start = {"field": np.zeros((size, size))}
    return Field(logdensity, (), start, keep, stored(sized("phi4", size, 32)))


def density_spectrum(p, log_wavenumbers):
    """The variance of each mode of the log density: a power law, whose slope is −2 + tilt."""
    return 0.3 * jnp.exp(2 * p["log_amplitude"] + (p["tilt"] - 2) * log_wavenumbers)


def log_wavenumbers_of(size):
    """The longest waves level off, so that the mean has a finite variance."""
    return 0.5 * np.log(0.05 + periodic_eigenvalues((size,) * 3)) - 0.5


def density_3d(size=16):
    """A lognormal density in a periodic box, blurred along the line of sight, with noise.

    The position holds white noise, which the model colours by FFT.
    """
    rng = np.random.default_rng(3)
    shape = (size,) * 3
    log_wavenumbers = log_wavenumbers_of(size)[..., : size // 2 + 1]

    def log_density_field(p):
        colour = jnp.sqrt(density_spectrum(p, log_wavenumbers))
        return jnp.fft.irfftn(colour * jnp.fft.rfftn(p["noise"]), shape)

    def forward(p):
        density = jnp.exp(log_density_field(p))
        return 0.6 * density + 0.2 * (jnp.roll(density, 1, 2) + jnp.roll(density, -1, 2))

    truth = {"noise": rng.standard_normal(shape), "log_amplitude": 0.1, "tilt": -0.3}
    observed = np.asarray(forward(truth)) + DENSITY_NOISE * rng.standard_normal(shape)

    def logdensity(p, observed):
        prior = normal(p["noise"]) + normal(p["log_amplitude"], sd=0.5) + normal(p["tilt"], sd=0.5)
        return normal(forward(p), observed, DENSITY_NOISE) + prior

    def keep(p):
        field = log_density_field(p)
        return {
            "log_amplitude": p["log_amplitude"],
            "tilt": p["tilt"],
            "noise at a corner": p["noise"][0, 0, 0],
            "log density at the centre": field[size // 2, size // 2, size // 2],
            "mean log density": field.mean(),
            "sd of the log density": field.std(),
        }

    start = {"noise": np.zeros(shape), "log_amplitude": 0.0, "tilt": 0.0}
    return Field(logdensity, (observed,), start, keep, stored(sized("density_3d", size, 16)))


FIELDS = {field.__name__: field for field in (volatility, cox, masked, phi4, density_3d)}
