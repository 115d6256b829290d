"""Probes find the axes along which neighbours are coupled, and no others."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import fft, special

from hmckit.dynamics.maps.bases import BasisKind
from hmckit.grids import structure
from hmckit.grids.patterns import pattern
from hmckit.grids.plan import Grid, GridPlan
from hmckit.trees import Layout

SITES, COSINE, PERIODIC = BasisKind
NUM_STARTS = 20
RNG = np.random.default_rng(0)

# A model is given by its gradient, in NumPy, so that many starts cost nothing to compile.


def free(*axes):
    """A penalty on the differences between neighbours, as in a random walk."""

    def gradient(x):
        steps = [np.diff(x, axis=i, prepend=x.take([0], i), append=x.take([-1], i)) for i in axes]
        return sum(np.diff(step, axis=i) for i, step in zip(axes, steps, strict=True)) - 0.1 * x

    return gradient


def periodic(*axes):
    return lambda x: sum(np.roll(x, 1, i) + np.roll(x, -1, i) - 2 * x for i in axes) - 0.1 * x


def second_order_walk(x):
    return -np.diff(np.pad(np.diff(x, 2), 2), 2)


def counts_over_a_walk(x):
    return free(0)(x) + 3 - np.exp(x)


def summed_innovations(x):
    """A random walk in white noise, seen through noise."""
    return -x - 0.01 * np.cumsum(np.cumsum(x)[::-1])[::-1]


def smoothed_noise(x):
    """A periodic field in white noise, seen through noise."""
    k = np.meshgrid(*map(fft.fftfreq, x.shape), indexing="ij")
    return -x - fft.ifftn(fft.fftn(x) / (0.1 + 10 * sum(each**2 for each in k)) ** 2).real


def independent(x):
    return 3 - np.exp(x) - x


def softmax(x):
    return -x - 1000 * special.softmax(x, axis=-1)


def summing_to_zero(x):
    return -x - 100 * x.sum(axis=-1, keepdims=True)


def regression(size, num_rows, shared=0.0):
    design = RNG.standard_normal((num_rows, size)) + shared * RNG.standard_normal((num_rows, 1))
    return lambda x: -x - design.T @ (design @ x)


def shuffled(gradient, size):
    order = RNG.permutation(size)
    return lambda x: gradient(x[order])[np.argsort(order)]


def hierarchy(x):
    """A mean and a log scale, and then the effects that they govern."""
    effects = (x[2:] - x[0]) * np.exp(-x[1])
    of_scalars = [effects.sum() * np.exp(-x[1]) - x[0], (effects**2 - 1).sum() - x[1]]
    return np.concatenate([of_scalars, -effects * np.exp(-x[1])])


def walk_and_its_scale(at):
    def gradient(x):
        walk = np.delete(x, at)
        precision = np.exp(-2 * x[at])
        of_scale = precision * (np.diff(walk) ** 2).sum() - len(walk) - x[at]
        return np.insert(precision * free(0)(walk), at % len(x), of_scale)

    return gradient


def findings(probe, gradient, shape, flattened=False):
    """All that a probe says at many starts, in single precision."""
    size = math.prod(shape)

    def evaluate(points):
        return None, np.array([gradient(x.reshape(shape)).ravel() for x in points], np.float32)

    grid = Grid(0, 0, (size,) if flattened else shape)
    starts = np.random.default_rng(1).uniform(-2, 2, (NUM_STARTS, size)).astype(np.float32)
    return {probe(evaluate, start, grid) for start in starts}


def kinds_of(evaluate, point, grid):
    kinds, _ = structure.basis_kinds(evaluate, point, grid)
    return tuple(kinds.tolist())


GRIDS = {
    "random walk": (free(0), (300,), (COSINE,)),
    "odd random walk": (free(0), (257,), (COSINE,)),
    "second-order walk": (second_order_walk, (300,), (COSINE,)),
    "counts": (counts_over_a_walk, (1000,), (COSINE,)),
    "ring": (periodic(0), (301,), (PERIODIC,)),
    "free field": (free(0, 1), (16, 20), (COSINE, COSINE)),
    "periodic field": (periodic(0, 1), (17, 16), (PERIODIC, PERIODIC)),
    "cylinder": (lambda x: free(0)(x) + periodic(1)(x), (16, 16), (COSINE, PERIODIC)),
    "cube": (periodic(0, 1, 2), (8, 8, 8), (PERIODIC,) * 3),
    "walk in white noise": (summed_innovations, (300,), (COSINE,)),
    "field in white noise": (smoothed_noise, (32, 32), (PERIODIC, PERIODIC)),
    "series in rows": (free(1), (10, 50), (SITES, COSINE)),
    "series in columns": (free(0), (100, 3), (COSINE, SITES)),
    "series that sum to zero": (
        lambda x: free(0)(x) + summing_to_zero(x) / 100,
        (50, 12),
        (COSINE, SITES),
    ),
}
OTHERS = {
    "independent": (independent, (300,)),
    "table": (independent, (20, 20)),
    "softmax": (softmax, (300,)),
    "softmax of rows": (softmax, (40, 8)),
    "sum to zero": (summing_to_zero, (300,)),
    "rows that sum to zero": (summing_to_zero, (30, 10)),
    "regression": (regression(300, 500), (300,)),
    "wide regression": (regression(300, 20), (300,)),
    "collinear regression": (regression(300, 500, shared=1), (300,)),
    "shuffled walk": (shuffled(free(0), 300), (300,)),
    "hierarchy": (hierarchy, (300,)),
    "not finite": (lambda x: x * np.nan, (300,)),
}


@pytest.mark.parametrize("name", GRIDS)
def test_each_axis_gets_its_basis(name):
    gradient, shape, kinds = GRIDS[name]
    assert findings(kinds_of, gradient, shape) == {kinds}


@pytest.mark.parametrize("name", OTHERS)
def test_couplings_in_no_order_make_no_grid(name):
    gradient, shape = OTHERS[name]
    assert findings(kinds_of, gradient, shape) == {(SITES,) * len(shape)}


@pytest.mark.parametrize("name", [name for name in GRIDS if not name.startswith("series")])
def test_a_flattened_grid_gets_its_shape_back(name):
    gradient, shape, _ = GRIDS[name]
    assert (SITES,) not in findings(kinds_of, gradient, shape, flattened=True)
    assert findings(structure.unflattened_shape, gradient, shape, flattened=True) == {shape}


@pytest.mark.parametrize("at", [0, 100, -1])
def test_a_scale_inside_a_vector_is_seen(at):
    assert findings(structure.holds_scalars, walk_and_its_scale(at), (301,)) == {True}


@pytest.mark.parametrize("name", [name for name in GRIDS if len(GRIDS[name][1]) == 1])
def test_a_series_alone_holds_no_scalars(name):
    gradient, shape, _ = GRIDS[name]
    assert findings(structure.holds_scalars, gradient, shape) == {False}


def test_a_program_finds_the_bases_of_a_leaf_among_others_and_counts_its_gradients():
    grid = Grid(1, 3, (16, 3, 20))
    counts = []

    def logdensity(x):
        field = x[grid.start : grid.stop].reshape(grid.shape)
        squares = (jnp.diff(field, axis=0) ** 2).sum() + (
            (field - jnp.roll(field, 1, 2)) ** 2
        ).sum()
        return -squares * jnp.exp(x[0]) - x @ x

    def evaluate(points):
        counts.append(len(points))
        return jax.vmap(jax.value_and_grad(logdensity))(points)

    point = np.random.default_rng(0).uniform(-2, 2, grid.stop + 2)
    kinds, spent = jax.jit(lambda x: structure.basis_kinds(evaluate, x, grid))(point)
    assert kinds.tolist() == [COSINE, SITES, PERIODIC]
    assert spent == sum(counts)


def test_patterns_are_the_same_in_numpy_and_jax_and_differ_by_seed():
    first, second = (pattern(np, seed, 10_000, np.float32) for seed in (0, 1))
    np.testing.assert_array_equal(jax.jit(lambda: pattern(jnp, 0, 10_000, np.float32))(), first)
    assert 0 < abs(first).min() < abs(first).max() < 1
    correlations = np.corrcoef([first, second, np.roll(first, 1)]) - np.eye(3)
    assert abs(correlations).max() < 4 / 10_000**0.5


def test_the_smallest_other_leaves_are_the_scalars():
    sizes = {"a": 2, "effects": 100, "field": 300, "z": 1}
    layout = Layout.of({name: np.zeros(size) for name, size in sizes.items()})
    plan = GridPlan.of(layout, [Grid.of(layout, 2, (15, 20))])
    assert plan == GridPlan((Grid(2, 102, (15, 20)),), (0, 1, 402), 403)
