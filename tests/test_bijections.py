"""A user's change of variables gives the right law, is checked, and is never stale."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hmckit
from hmckit import constraints
from hmckit.constraints import bijection, constrain, unconstrain, wrap
from tests.marks import exhaustive

GIVEN = hmckit.Params(step_size=0.4, length=1.6)  # so that no warm-up is compiled


def fit(logdensity, start, spec, key=0, **options):
    options = {"sampler": "hmc", "params": GIVEN, "num_draws": 2000, **options}
    return hmckit.sample(key, logdensity, start, constraints=spec, progress=False, **options)


def assert_mean(draws, expected):
    draws = np.asarray(draws)
    error = draws.std() / np.sqrt(hmckit.diagnostics.ess(draws))
    assert abs(draws.mean() - expected) < 4 * error


def nested_forward(free):
    """From a vector to 0 < low < high."""
    high = jnp.exp(free[0])
    low = high * jax.nn.sigmoid(free[1])
    log_det = 2 * free[0] + jax.nn.log_sigmoid(free[1]) + jax.nn.log_sigmoid(-free[1])
    return {"low": low, "high": high}, log_det


def nested_inverse(value):
    return jnp.log(jnp.stack([value["high"], value["low"] / (value["high"] - value["low"])]))


NESTED = bijection(nested_forward, nested_inverse)
PAIR = {"low": 0.5, "high": 2.0}


def two_exponentials(pair):
    """The lesser of two unit exponentials has the mean 1/2, and the greater 3/2."""
    return -pair["low"] - pair["high"]


def scaled_exp(scale, slope=1):
    def forward(free):
        return scale * jnp.exp(free), slope * free + jnp.log(scale)

    return bijection(forward, lambda value: jnp.log(value / scale))


@pytest.mark.parametrize("route", ["eager", exhaustive("jit")])
def test_the_law_under_a_subtree_beside_a_built_in_constraint(route):
    def draws(key, rate):
        return fit(
            lambda x: two_exponentials(x["pair"]) - 2 * x["rate"],
            {"pair": PAIR, "rate": rate},
            {"pair": NESTED, "rate": constraints.positive},
            key,
        ).draws

    with jax.enable_x64(False):
        found = jax.device_get((jax.jit(draws) if route == "jit" else draws)(0, 1.0))
    assert (found["pair"]["low"] <= found["pair"]["high"]).all()
    assert_mean(found["pair"]["low"], 0.5)
    assert_mean(found["pair"]["high"], 1.5)
    assert_mean(found["rate"], 0.5)


@pytest.mark.slow
def test_the_default_warm_up_under_a_bijection_of_the_whole_position():
    result = fit(two_exponentials, PAIR, NESTED, sampler="auto", params=None)
    assert_mean(result.draws["low"], 0.5)
    assert_mean(result.draws["high"], 1.5)


@pytest.mark.slow
def test_numbers_that_change_in_place_reach_the_density_keep_and_the_checkpoint(tmp_path):
    scale = np.ones(1)
    spec = scaled_exp(scale)

    def run(**options):
        return fit(lambda x: -x.sum(), np.ones(1), spec, keep=lambda x: 2 * x[0], **options)

    half = run(checkpoint=tmp_path, num_draws=1000)
    whole = run(checkpoint=tmp_path)
    np.testing.assert_array_equal(whole.draws[:, :1000], half.draws)
    assert_mean(whole.draws, 2)
    scale *= 3
    assert_mean(run().draws, 2)
    with pytest.raises(ValueError, match="different constraints"):
        run(checkpoint=tmp_path)


@pytest.mark.slow
def test_traced_numbers_are_checked_in_the_program():
    def run(slope):
        result = fit(lambda x: -x, 1.0, scaled_exp(2.0, slope))
        return result.draws, result.flags["start"]

    draws, is_bad = jax.vmap(run)(np.array([1.0, 2.0]))
    assert is_bad.tolist() == [False, True]
    assert_mean(draws[0], 1)


@pytest.mark.parametrize("custom_rule", [False, True])
def test_a_resolved_bijection_keeps_its_numbers_and_equals_only_the_same(custom_rule):
    scale = np.ones(2)
    multiply = lambda z: jax.lax.fori_loop(0, 1, lambda _, z: scale * z, z)  # noqa: E731
    if custom_rule:
        multiply = jax.custom_jvp(multiply)
        multiply.defjvps(lambda tangent, *_: scale * tangent)
    spec = bijection(lambda z: (multiply(z), jnp.log(scale)), lambda x: x / scale)
    first = constraints.resolve(spec, np.ones(2))
    same = constraints.resolve(spec, np.ones(2))
    assert (first, hash(first), repr(first)) == (same, hash(same), repr(same))
    scale *= 3
    later = constraints.resolve(spec, np.ones(2))
    assert first != later and repr(first) != repr(later)

    free = np.arange(24.0).reshape(3, 4, 2)
    assert isinstance(constrain(free, first), np.ndarray)
    np.testing.assert_array_equal(constrain(free, first), free)
    np.testing.assert_array_equal(constrain(free, later), 3 * free)
    np.testing.assert_array_equal(jax.grad(wrap(jnp.sum, later))(np.ones(2)), 3)


def test_for_a_kernel_the_free_position_is_the_users_own_pytree():
    spec = {"pair": NESTED}
    free = unconstrain({"pair": PAIR, "z": 3.0}, spec)
    np.testing.assert_allclose(free["pair"], np.log([2, 1 / 3]))
    assert constrain(free, spec)["pair"]["low"] == pytest.approx(0.5)
    expected = -2.5 + np.log(0.5 * 1.5)
    assert wrap(lambda x: two_exponentials(x["pair"]), spec)(free) == pytest.approx(expected)


def scaled_walk(counts_the_scale):
    """A random walk of positive steps. The first coordinate is the log of their scale."""

    def forward(free):
        steps = jnp.exp(free[0] + free[1:])
        log_det = free[1:].sum() + (len(steps) * free[0] if counts_the_scale else 0)
        return jnp.append(free[0], steps.cumsum()), log_det

    def inverse(value):
        return jnp.append(value[0], jnp.log(jnp.diff(value[1:], prepend=0)) - value[0])

    return bijection(forward, inverse)


@pytest.mark.parametrize("size", [5, pytest.param(2000, marks=pytest.mark.slow)])
def test_a_missing_term_of_the_log_determinant_is_found_at_any_size(size):
    start = np.arange(size, dtype=np.float32)
    np.testing.assert_allclose(unconstrain(start, scaled_walk(True)), 0, atol=1e-6)
    with pytest.raises(ValueError, match="log determinant of the bijection for the position"):
        unconstrain(start, scaled_walk(False))


def from_built_in(constraint, weight=1):
    def forward(free):
        value, log_det = constraint.forward(free)
        return value, weight * log_det

    return bijection(forward, constraint.inverse)


def ill_conditioned():
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(40, 40)))[0]
    matrix = rotation * np.logspace(-2, 2, 40) @ rotation.T
    inverse = np.linalg.inv(matrix)
    return bijection(lambda z: (matrix @ z, 0.0), lambda x: inverse @ x)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("spec", "start"),
    [
        (from_built_in(constraints.simplex), np.array([0.2, 0.3, 0.5])),
        (from_built_in(constraints.corr_cholesky), np.eye(3)),
        (from_built_in(constraints.interval(0, 1)), 1 - 2e-7),
        (bijection(lambda z: (1e6 + z, 0.0), lambda x: x - 1e6), 1e6),
        (ill_conditioned(), np.zeros(40)),
    ],
)
def test_right_functions_pass_on_a_surface_and_where_float32_loses_digits(spec, start):
    with jax.enable_x64(False):
        np.testing.assert_allclose(constrain(unconstrain(start, spec), spec), start, atol=1e-6)


EXP = scaled_exp(1.0)
MISTAKES = {
    "does not undo": (bijection(EXP.forward, lambda x: x - 1), 1.0),  # right at the start alone
    "log_det is .* but the Jacobian gives": (scaled_exp(1.0, slope=-1), 1.0),
    "log_det is 0, but the Jacobian gives 0.693": (
        bijection(lambda z: (2 * z, 0.0), lambda x: x / 2),
        1.0,
    ),
    "change of log_det": (from_built_in(constraints.simplex, weight=0), np.full(3, 1 / 3)),
    "not the value at the start": (from_built_in(constraints.simplex), np.ones(3)),
    "not finite at the start": (EXP, -1.0),
    r"the pair \(value, log_det\)": (bijection(jnp.exp, jnp.log), np.ones(2)),
    "shaped like the start": (bijection(lambda z: (z[:1], 0.0), jnp.log), np.ones(2)),
    "turns 1 numbers into 2": (bijection(EXP.forward, lambda x: jnp.stack([x, x])), 1.0),
    "came from the inverse": (bijection(EXP.forward, np.log), 1.0),
    "already covers": ({"pair": NESTED, "pair.low": constraints.positive}, {"pair": PAIR}),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    spec, start = MISTAKES[message]
    with pytest.raises((ValueError, TypeError), match=message):
        fit(lambda x: 0.0, start, spec)


def test_a_mistake_is_an_error_under_jit_whether_or_not_the_start_is_traced():
    spec = scaled_exp(1.0, slope=-1)
    with pytest.raises(ValueError, match="Near the start, log_det"):
        jax.jit(lambda key: fit(lambda x: -x, 1.0, spec, key))(0)
    with pytest.raises(ValueError, match="Near 0, log_det"):
        jax.jit(lambda start: fit(lambda x: -x, start, spec))(1.0)


def test_a_log_determinant_that_cannot_be_checked_is_not_passed_in_silence():
    spec = bijection(EXP.forward, lambda x: jax.lax.stop_gradient(jnp.log(x)))
    with pytest.warns(UserWarning, match="could not be checked"):
        unconstrain(np.ones(2000), spec)


def test_a_bijection_cannot_cover_part_of_what_gibbs_updates_set():
    sampler = hmckit.recipe("hmc", gibbs=[lambda key, x: {"low": x["high"] / 2}])
    with pytest.raises(ValueError, match="covers a variable that a Gibbs update sets"):
        fit(two_exponentials, PAIR, NESTED, sampler=sampler)
