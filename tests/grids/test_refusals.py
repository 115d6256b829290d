"""A wrong `grids` is refused before anything is compiled."""

import jax
import numpy as np
import pytest
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import hmckit
from tests.grids.series import SIZE, START, logdensity

DATA = np.zeros(SIZE)


@pytest.mark.parametrize("grids", ["field", True, 1, [0], [["field"]], {0: (2, 2)}])
def test_grids_must_be_names(grids):
    with pytest.raises(TypeError, match="grids must be a list of the names of leaves"):
        hmckit.recipe("auto", grids=grids)


@pytest.mark.parametrize("shape", [300, (), (0, 2), (-1, 10), (2.0, 150), "300"])
def test_a_shape_must_be_positive_integers(shape):
    with pytest.raises(TypeError, match=r"grids\['field'\] must be a shape"):
        hmckit.recipe("auto", grids={"field": shape})


@pytest.mark.parametrize(
    ("name", "options", "other"),
    [
        ("tempered", {}, "'tempered'"),
        ("auto", {"gibbs": [lambda key, position: {}]}, "gibbs"),
        ("hmc", {"bounds": (0, 1)}, "a kernel that has bounds"),
        ("hmc", {"metric": hmckit.metrics.diagonal(np.ones(3))}, "a metric that is held"),
    ],
)
def test_what_cannot_go_with_grids_still_takes_an_empty_list(name, options, other):
    with pytest.raises(ValueError, match=f"grids cannot be used with {other}"):
        hmckit.recipe(name, grids=["field"], **options)
    hmckit.recipe(name, grids=[], **options)


def test_a_misspelt_argument_is_offered_grids():
    with pytest.raises((TypeError, ValueError), match="grids"):
        hmckit.recipe("mams", grid=["field"])


@pytest.mark.parametrize(
    ("grids", "message"),
    [
        (["fields"], "no such leaf. Choose from .*'field'"),
        (["level"], "a single number"),
        ({"field": (16, 16)}, r"has the shape \(300,\)"),
    ],
)
def test_grids_must_fit_the_position(grids, message):
    sampler = hmckit.recipe("auto", grids=grids)
    with pytest.raises(ValueError, match=message):
        hmckit.sample(0, logdensity, START, args=(DATA,), sampler=sampler)
    starts = jax.tree.map(lambda x: np.stack([x, x]), START)
    with pytest.raises(ValueError, match=message):
        hmckit.tune(0, lambda position: logdensity(position, DATA), starts, sampler)


def test_a_sharded_leaf_is_refused():
    sharding = NamedSharding(Mesh(jax.devices(), ("sites",)), PartitionSpec("sites"))
    start = START | {"field": jax.device_put(START["field"], sharding)}
    sampler = hmckit.recipe("auto", grids=["field"])
    with pytest.raises(ValueError, match="grids cannot be used while field is sharded"):
        hmckit.sample(0, logdensity, start, args=(DATA,), sampler=sampler, progress=False)
