"""The priors that tempering starts from: normalised, and in the density's own coordinates."""

import jax
import numpy as np
import pytest
from scipy import special, stats

import hmckit
from hmckit.interop import fitting
from hmckit.interop.numpyro_model import NumPyroModel
from hmckit.interop.numpyro_prior import numpyro_prior
from hmckit.interop.pymc_model import translate_pymc
from hmckit.trees import Layout, flatten

numpyro, pm = pytest.importorskip("numpyro"), pytest.importorskip("pymc")
dist, handlers = numpyro.distributions, numpyro.handlers
pytestmark = pytest.mark.usefixtures("as_a_new_user", "without_a_compiler")

Y, SIZE = np.array([1.0, np.nan, 2.0]), 20_000


def assert_normalised(prior, centre):
    """Under draws of p, any narrower density q has E[q / p] = 1."""
    draws = jax.jit(jax.vmap(prior.sample_prior))(jax.random.split(jax.random.key(0), SIZE))
    assert Layout.of(jax.tree.map(lambda x: x[0], draws)) == Layout.of(centre)
    flat = np.asarray(flatten(draws, batch_axes=1))
    narrow = stats.multivariate_normal(flat.mean(0), 0.5 * np.cov(flat.T))
    ratio = np.exp(narrow.logpdf(flat) - jax.jit(jax.vmap(prior.log_prior))(draws))
    assert abs(ratio.mean() - 1) < 4 * ratio.std() / np.sqrt(SIZE) < 0.15


@pytest.mark.slow
def test_a_numpyro_prior_leaves_out_data_and_factors():
    def model():
        scale = numpyro.sample("scale", dist.LogNormal(0, 0.2))
        share = numpyro.sample("share", dist.Dirichlet(np.full(3, 5.0)))
        which = numpyro.sample("which", dist.Bernoulli(share[0]), infer={"enumerate": "parallel"})
        mean = numpyro.sample("mean", dist.Normal(which, scale))
        numpyro.factor("penalty", -(mean**2))
        with numpyro.plate("row", 3):
            numpyro.sample("y", dist.LogNormal(mean / 4, 1), obs=Y, obs_mask=~np.isnan(Y))

    pytest.importorskip("funsor")
    bound = NumPyroModel(model, (), {})
    assert_normalised(numpyro_prior(bound), bound.centre)


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (
            lambda: numpyro.sample("x", dist.ImproperUniform(dist.constraints.real, (), ())),
            "improper",
        ),
        (lambda: numpyro.sample("x", dist.Normal().mask(False)), "masked"),
        (handlers.scale(lambda: numpyro.sample("x", dist.Normal()), 2.0), "scaled"),
    ],
)
def test_a_numpyro_prior_that_is_not_its_draws_gives_the_reason(model, cause):
    reason = numpyro_prior(NumPyroModel(model, (), {})).reason
    assert "'x'" in reason and cause in reason


@pytest.mark.slow
def test_a_pymc_prior_leaves_out_data_and_potentials():
    with pm.Model(coords={"side": range(3)}) as model, jax.enable_x64(True):
        scale = pm.TruncatedNormal("scale", 1, 0.2, lower=0.1)
        mean = pm.Normal("mean", pm.Data("centre", 3.0), scale)
        pm.Dirichlet("share", np.full(3, 5.0), dims="side")
        pm.Potential("penalty", -(mean**2))
        pm.Uniform("later", 0, pm.LogNormal("y", mean, observed=2.0))
        found = translate_pymc(model, None)
        assert_normalised(found.prior(), found.centre)


@pytest.mark.parametrize(
    "declare",
    [
        lambda: pm.Flat("x"),
        lambda: pm.VonMises("x"),
        lambda: pm.Normal("x", [0, 1], transform=pm.distributions.transforms.ordered),
    ],
)
def test_a_pymc_prior_that_is_not_its_draws_gives_the_reason(declare):
    with pm.Model() as model, jax.enable_x64(True):
        pm.Normal("first")
        declare()
        assert "prior of 'x'" in translate_pymc(model, None).prior().reason


@pytest.mark.slow
def test_tempering_gives_the_evidence_under_a_prior_whose_draws_underflow():
    vague = 0.001
    y = np.random.default_rng(0).normal(size=20)

    def model():
        precision = numpyro.sample("precision", dist.Gamma(vague, vague))
        numpyro.sample("y", dist.Normal(0, precision**-0.5), obs=y)

    result = hmckit.sample_numpyro(0, model, sampler="tempered", progress=False)
    shape = vague + len(y) / 2
    rate = vague + y @ y / 2
    prior_constant = vague * np.log(vague) - special.gammaln(vague)
    posterior_constant = shape * np.log(rate) - special.gammaln(shape)
    exact = prior_constant - posterior_constant - len(y) / 2 * np.log(2 * np.pi)
    assert abs(result.log_evidence - exact) < 4 * result.log_evidence_error < 0.5


class Unnormalised(dist.Normal):
    def log_prob(self, value):
        return super().log_prob(value) + 1


@pytest.mark.slow
def test_an_unnormalised_prior_is_dropped_with_a_reason(monkeypatch):
    class Ready(Exception):
        """Carries the sampler that passed its own checks, so that no run has to be compiled."""

    def prepare(key, logdensity, sampler, initial_position, **options):
        sampler.for_model(logdensity, initial_position, None)
        raise Ready(sampler)

    monkeypatch.setattr(fitting, "fit", prepare)
    with pytest.raises(Ready) as caught:
        hmckit.sample_numpyro(0, lambda: numpyro.sample("x", Unnormalised()), sampler="tempered")
    (sampler,) = caught.value.args
    assert not sampler.evidence and "integrates to 1" in sampler.why_no_evidence
