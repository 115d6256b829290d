"""What crosses between the devices and the host in an eager run."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hmckit
from hmckit.driver.devices.placement import Placement
from tests.driver.support import normal, quietly


def transfers(num_chains, d):
    """The bytes of each. On a mesh, NumPy cannot just view an array, so every copy shows."""
    sizes, array_type = [], type(jnp.zeros(1))
    to_host, to_devices = array_type.__array__, Placement.put

    def fetched(self, *args, **options):
        sizes.append(self.nbytes)
        return to_host(self, *args, **options)

    def put(self, tree, by_chain=False):
        sizes.extend(x.nbytes for x in jax.tree.leaves(tree) if not isinstance(x, jax.Array))
        return to_devices(self, tree, by_chain)

    mesh = jax.sharding.Mesh(jax.devices(), "chains")
    options = {"num_chains": num_chains, "num_warmup": 40, "num_draws": 20, "progress": False}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(array_type, "__array__", fetched)
        patch.setattr(Placement, "put", put)
        start, first = np.zeros(d), lambda x: x[0]
        quietly(hmckit.sample, 0, normal, start, args=(0.0, 1.0), keep=first, mesh=mesh, **options)
    return sizes


@pytest.mark.slow
def test_the_states_stay_on_the_devices_when_one_scalar_is_kept():
    small, large = transfers(256, 600), transfers(256, 6000)
    assert 0 < len(large) < 1.2 * len(small)
    # Ten times the dimension adds a larger metric, and far less than one copy of the positions.
    assert sum(large) - sum(small) < 0.5 * 256 * (6000 - 600) * 8
