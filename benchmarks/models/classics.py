"""The usual test posteriors: those of inference-gym (Sountsov et al., 2020), and volatility."""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax.nn import log_sigmoid
from jax.scipy.special import gammaln

from benchmarks.models.data import data_path, gym_moments
from benchmarks.models.posterior import Posterior, exp_of
from benchmarks.models.references import find_mode

SIGMA_MEAN, NU_MEAN = 0.02, 10.0  # Of the volatility model's exponential priors.


def logistic(x, signed_design):
    """Each row of the design is multiplied by its label, ±1."""
    return jnp.sum(log_sigmoid(signed_design @ x)) - 0.5 * jnp.sum(x**2)


def sparse_logistic(x, signed_design):
    """x holds the log global scale, the log local scales and the unscaled weights."""
    log_scales, unscaled = jnp.split(x, [signed_design.shape[1] + 1])
    weights = unscaled * jnp.exp(log_scales[0] + log_scales[1:])
    prior = 0.5 * jnp.sum(log_scales - jnp.exp(log_scales)) - 0.5 * jnp.sum(unscaled**2)
    return jnp.sum(log_sigmoid(signed_design @ weights)) + prior


def schools(x, effects, errors):
    mu, log_tau, z = x[0], x[1], x[2:]
    residuals = (effects - mu - jnp.exp(log_tau) * z) / errors
    return -0.5 * (jnp.sum(residuals**2 + z**2) + (mu / 10) ** 2 + (log_tau - 5) ** 2)


def rasch(x, answers):
    """`answers` has a row for each student: 1 if right, −1 if wrong and 0 if not asked."""
    abilities, difficulties = jnp.split(x[1:], [len(answers)])
    logits = (x[0] + abilities)[:, None] - difficulties[None]
    prior = -0.5 * ((x[0] - 0.75) ** 2 + jnp.sum(x[1:] ** 2))
    return jnp.sum(jnp.abs(answers) * log_sigmoid(answers * logits)) + prior


def random_walk_volatility(x, returns):
    """x holds the log volatilities, log(σ / 0.02) and log(ν / 10)."""
    log_r, n = x[:-2], returns.size
    sigma, nu = SIGMA_MEAN * jnp.exp(x[-2]), NU_MEAN * jnp.exp(x[-1])
    walk = -0.5 * (log_r[0] ** 2 + jnp.sum(jnp.diff(log_r) ** 2)) / sigma**2 - n * x[-2]
    constant = gammaln((nu + 1) / 2) - gammaln(nu / 2) - 0.5 * jnp.log(nu)
    tails = jnp.log1p(returns**2 * jnp.exp(-2 * log_r) / nu)
    student = n * constant - jnp.sum(log_r + (nu + 1) / 2 * tails)
    return walk + student + jnp.sum(x[-2:] - jnp.exp(x[-2:]))


def _german_design():
    table = np.loadtxt(data_path("uci/german.data-numeric"))
    predictors, signs = table[:, :-1], 2 * table[:, -1:] - 3
    standard = (predictors - predictors.mean(0)) / predictors.std(0)
    return signs * np.column_stack([standard, np.ones(len(table))])


def german_credit():
    reference = partial(gym_moments, "german_credit_numeric_logistic_regression")
    return Posterior("german_credit", 25, logistic, (_german_design(),), np.asarray, reference)


def sparse_german_credit():
    args = (_german_design(),)
    order = ("global_scale", "local_scales", "unscaled_weights")
    reference = partial(gym_moments, "german_credit_numeric_sparse_logistic_regression", *order)

    def around_mode(rng, n):
        return find_mode(sparse_logistic, args, np.zeros(51)) + rng.standard_normal((n, 51))

    return Posterior(
        "sparse_german_credit",
        51,
        sparse_logistic,
        args,
        exp_of(slice(26)),
        reference,
        paper_start=around_mode,
    )


def eight_schools():
    def constrain(draws):
        mu, log_tau, z = np.split(draws, [1, 2], axis=-1)
        return np.concatenate([mu, log_tau, mu + np.exp(log_tau) * z], -1)

    effects = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])  # Rubin (1981)
    errors = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])
    reference = partial(gym_moments, "eight_schools", "avg_effect", "log_stddev", "school_effects")
    return Posterior("eight_schools", 10, schools, (effects, errors), constrain, reference)


def item_response():
    from inference_gym.internal.datasets import synthetic_item_response_theory as data

    answers = np.zeros((400, 100))
    answers[data.STUDENT_IDS, data.QUESTION_IDS] = 2.0 * data.CORRECT - 1
    order = ("mean_student_ability", "centered_student_ability", "question_difficulty")
    reference = partial(gym_moments, "synthetic_item_response_theory", *order)
    return Posterior("item_response", 501, rasch, (answers,), np.asarray, reference)


def volatility():
    """The centred model of Robnik et al. (arXiv:2212.08549), with their reference."""
    returns = np.load(data_path("sp500/SP500.npy")).astype(float)

    def constrain(draws):
        return np.concatenate(
            [draws[..., :-2], np.exp(draws[..., -2:]) * [SIGMA_MEAN, NU_MEAN]], -1
        )

    def reference():
        mean, variance = np.load(data_path("sp500/moments.npy"))
        return mean, np.sqrt(variance)

    def from_prior(rng, n):
        """As in the authors' code, σ and ν start at their prior means."""
        walks = np.cumsum(SIGMA_MEAN * rng.standard_normal((n, returns.size)), axis=1)
        return np.hstack([walks, np.zeros((n, 2))])

    return Posterior(
        "volatility",
        returns.size + 2,
        random_walk_volatility,
        (returns,),
        constrain,
        reference,
        squared=True,
        paper_start=from_prior,
    )
