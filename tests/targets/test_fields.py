"""The benchmark fields, their references and their scoring."""

import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy import special

from benchmarks import harness
from benchmarks.fields import held_out, held_out_references, references, targets
from benchmarks.fields.mclmc_authors import gradients_to_low_error, median_curve, worst_errors
from benchmarks.fields.scoring import score

SIMULATED = {k: v for k, v in (targets.FIELDS | held_out.FIELDS).items() if k != "volatility"}


@pytest.fixture(autouse=True)
def double_precision():
    with harness.precision("float64"):
        yield


@pytest.mark.parametrize("name", SIMULATED)
def test_each_field_starts_where_it_is_finite_and_has_a_close_reference(name):
    field = SIMULATED[name]()
    found = jax.jit(jax.value_and_grad(field.logdensity))(field.start, *field.args)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(found))
    reference = field.reference()
    assert set(reference) == set(jax.eval_shape(field.keep, field.start))
    for moments in reference.values():
        assert max(moments["mean_error"], moments["sd_error"]) < 0.05 * moments["sd"]


def test_a_reference_holds_at_its_own_size_only():
    with pytest.raises(ValueError, match="no reference for density_3d at size 4"):
        targets.density_3d(4).reference()


def test_the_masked_reference_is_that_of_its_density():
    """The reference never calls the density. Here the same moments come from its Hessian."""
    field = targets.masked(12)
    flat, unravel = ravel_pytree(field.start["field"])

    @jax.jit
    def given(log_amplitude):
        def logdensity(x):
            position = {"field": unravel(x), "log_amplitude": log_amplitude}
            return field.logdensity(position, *field.args)

        precision = -jax.hessian(logdensity)(flat)
        covariance = jax.numpy.linalg.inv(precision)
        mean = covariance @ jax.grad(logdensity)(flat)
        return logdensity(mean) - jax.numpy.linalg.slogdet(precision)[1] / 2, mean, covariance

    nodes = np.linspace(-1.5, 2, 50)
    logs, means, covariances = map(np.array, zip(*map(given, nodes), strict=True))
    weights = special.softmax(logs)
    site = 6 * 12 + 6
    cases = {
        "log_amplitude": (nodes, 0),
        "a site in the band": (means[:, site], covariances[:, site, site]),
    }
    exact = references.masked(field)
    for name, (centres, variances) in cases.items():
        mean = weights @ centres
        sd = np.sqrt(weights @ ((centres - mean) ** 2 + variances))
        np.testing.assert_allclose([exact[name]["mean"], exact[name]["sd"]], [mean, sd], rtol=1e-4)


def test_the_cluster_sampler_leaves_the_density_of_phi4_invariant():
    """Under the density, each coordinate times its force has the mean −1."""
    field = targets.phi4(4)
    rng = np.random.default_rng(0)
    lattices = rng.uniform(-1, 1, (4000, 4, 4))
    for _ in range(60):
        lattices = references.flip_clusters(rng, references.metropolis_sweep(rng, lattices))
    forces = jax.vmap(jax.grad(field.logdensity))({"field": lattices})["field"]
    virials = np.mean(lattices * np.asarray(forces), (1, 2))
    assert abs(virials.mean() + 1) < 4 * virials.std() / np.sqrt(len(virials))


def test_every_simulated_field_has_a_method_for_its_reference():
    assert set(references.METHODS | held_out_references.METHODS) == set(SIMULATED)


@pytest.mark.parametrize(
    ("spoil", "right"),
    [
        (lambda z: z, True),
        (lambda z: z + 0.25, False),
        (lambda z: z * 0.8, False),
        (lambda z: np.repeat(z[:, :5], 200, axis=1), False),
        (lambda z: z * np.nan, False),
    ],
    ids=["exact", "shifted", "narrow", "stuck", "failed"],
)
def test_scoring_tells_right_draws_from_wrong(spoil, right):
    field = targets.masked()
    rng = np.random.default_rng(0)
    noise = {name: rng.standard_normal((4, 1000)) for name in field.reference()}
    noise["log_amplitude"] = spoil(noise["log_amplitude"])
    draws = {name: m["mean"] + m["sd"] * noise[name] for name, m in field.reference().items()}
    assert score(field, draws)["right"] == right


def test_the_authors_figure_is_the_last_crossing_of_the_median_of_the_worst():
    squares = np.array([[1.0, 3], [3, -1]])
    np.testing.assert_allclose(worst_errors(squares, np.ones(2), np.array([2, 4])), [1, 0.5])
    errors = [np.array([1, 0, 0, 0]), np.array([0, 1, 0, 0]), np.array([1, 0])]
    spent = [np.array([2, 4, 6, 8]), np.array([1, 4, 7, 9]), np.array([3, 8])]
    counts, medians = median_curve(errors, spent)
    assert counts.tolist() == [3, 4, 6, 7, 8]
    assert medians.tolist() == [1, 1, 1, 0, 0]
    assert gradients_to_low_error(counts, np.array([1, 0.001, 0.02, 0.005, 0.001])) == 7
    assert gradients_to_low_error(counts, np.array([1, 0, 0, 0, 0.02])) is None
