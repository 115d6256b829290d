"""The clock's posteriors in PyMC. Each function fills the open model."""

from functools import partial

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions import transforms

from benchmarks.models.posteriordb import STEPS_PER_YEAR

scan = partial(pytensor.scan, return_updates=False)


def regression(beta_prior, sigma_prior, design, y):
    beta = beta_prior("beta", shape=design.shape[1])
    pm.Normal("y", pt.dot(design, beta), sigma_prior("sigma"), observed=y)


def arma(y):
    mu, phi, theta = pm.Normal("mu", 0, 10), pm.Normal("phi", 0, 2), pm.Normal("theta", 0, 2)
    innovations = y - mu - phi * pt.concatenate([mu[None], y[:-1]])
    errors = scan(lambda new, last, t: new - t * last, [innovations], [pt.zeros(())], [theta])
    pm.Potential("y", pm.logp(pm.Normal.dist(0, pm.HalfCauchy("sigma", 2.5)), errors))


def gp_regr(distances, y):
    rho, alpha = pm.Gamma("rho", 25, 4), pm.HalfNormal("alpha", 2)
    noise = pm.HalfNormal("sigma", 1) * np.eye(len(y))
    covariance = alpha**2 * pt.exp(-0.5 * distances / rho**2) + noise
    pm.MvNormal("y", np.zeros(len(y)), covariance, observed=y)


def hmm(y):
    to_first = pm.Uniform("to_first", shape=2)
    ordered = transforms.Chain([transforms.log, transforms.ordered])
    mu = pm.Normal("mu", np.array([3.0, 10.0]), 1, transform=ordered)
    log_emissions = -0.5 * (y[:, None] - mu) ** 2
    peaks = pytensor.gradient.disconnected_grad(log_emissions.max(axis=1))
    emissions = pt.exp(log_emissions - peaks[:, None])

    def forward(one, two, chance, from_one, from_two):
        first, second = chance * one, (1 - chance) * two
        return (first * from_one + second * from_two) / (first + second), first + second

    half, columns = pt.constant(np.float64(0.5)), [emissions[:, 0], emissions[:, 1]]
    _, totals = scan(forward, columns, [half, None], [to_first[0], to_first[1]])
    pm.Potential("y", pt.log(totals).sum() + peaks.sum())


def lynx_hare(log_counts):
    centres = np.array([1, 0.05, 1, 0.05])
    theta = pm.TruncatedNormal("theta", centres, np.array([0.5, 0.05, 0.5, 0.05]), lower=0)
    start, sigma = pm.LogNormal("start", np.log(10), shape=2), pm.LogNormal("sigma", -1, shape=2)
    h = 1 / STEPS_PER_YEAR

    def runge_kutta(prey, hunters, a, b, c, d):  # On scalars, which PyTensor fuses into one loop.
        def rate(step, k):
            return a - b * pt.exp(hunters + step * k[1]), d * pt.exp(prey + step * k[0]) - c

        k1 = rate(0, (0, 0))
        k2 = rate(h / 2, k1)
        k3 = rate(h / 2, k2)
        k4 = rate(h, k3)
        return [
            z + h / 6 * (k1[i] + 2 * (k2[i] + k3[i]) + k4[i]) for i, z in enumerate([prey, hunters])
        ]

    first, num_steps = pt.log(start), STEPS_PER_YEAR * (len(log_counts) - 1)
    rates = [theta[i] for i in range(4)]
    steps = scan(runge_kutta, [], [first[0], first[1]], rates, n_steps=num_steps)
    path = pt.concatenate([first[None], pt.stack(steps, axis=1)])[::STEPS_PER_YEAR]
    pm.Normal("y", path, sigma, observed=log_counts)


def schools_centred(y, sigma):
    theta = pm.Normal("theta", pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5), shape=len(y))
    pm.Normal("y", theta, sigma, observed=y)


def radon(centred, county, design, y):
    mu, beta = pm.Normal("mu", 0, 10), pm.Normal("beta", 0, 10, shape=2)
    sigma, size = pm.HalfNormal("sigma", 1, shape=2), int(county.max()) + 1
    if centred:
        intercepts = pm.Normal("a", mu, sigma[0], shape=size)
    else:
        intercepts = mu + sigma[0] * pm.Normal("a", shape=size)
    pm.Normal("y", intercepts[county] + pt.dot(design, beta), sigma[1], observed=y)


MODELS = {
    "earnings": partial(regression, pm.Flat, pm.HalfFlat),
    "kidiq": partial(regression, pm.Flat, partial(pm.HalfCauchy, beta=2.5)),
    "mesquite": partial(regression, pm.Flat, pm.HalfFlat),
    "sblri": partial(regression, partial(pm.Normal, sigma=10), partial(pm.HalfNormal, sigma=10)),
    "arma": arma,
    "gp_regr": gp_regr,
    "hmm": hmm,
    "lynx_hare": lynx_hare,
    "schools_centred": schools_centred,
    "radon_centred": partial(radon, True),
    "radon_noncentred": partial(radon, False),
}
