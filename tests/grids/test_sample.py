"""`sample` and `tune` on a field whose posterior is known."""

import jax
import numpy as np
import pytest
from jax.sharding import Mesh, PartitionSpec

import hmckit
from hmckit.dynamics.maps import GridLayer
from tests.driver.support import assert_same, quietly
from tests.driver.test_checkpoint import interrupt
from tests.exactness import LIMIT
from tests.grids.series import START, least_ess, logdensity, simulated, worst_error

pytestmark = pytest.mark.slow

DATA = simulated(0)


def sample_series(num_draws=500, **options):
    options |= {"args": (DATA,), "num_draws": num_draws, "progress": False}
    return hmckit.sample(0, logdensity, START, **options)


@pytest.fixture(scope="module")
def fit():
    return sample_series()


def test_the_field_is_found_and_its_posterior_is_right(fit):
    assert fit.grids == ("field",)
    assert not fit.findings
    assert worst_error(fit.draws, DATA) < LIMIT
    assert least_ess(fit.draws) > 0.04 * fit.num_gradients


def test_a_saved_result_keeps_its_grids_and_its_layer(fit, tmp_path):
    fit.save(tmp_path / "fit.npz")
    loaded = hmckit.Result.load(tmp_path / "fit.npz")
    assert loaded.grids == ("field",)
    assert_same(loaded, fit)


def test_a_run_that_is_stopped_in_either_stage_resumes_to_the_same_draws(
    fit, tmp_path, monkeypatch
):
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        interrupt(patch, fit.num_warmup // 3)
        sample_series(checkpoint=tmp_path)
    quietly(sample_series, checkpoint=tmp_path, num_draws=100)
    assert hmckit.Result.load(tmp_path).grids == ("field",)
    assert_same(sample_series(checkpoint=tmp_path), fit)


def test_tune_traces_inside_a_shard_map_to_one_layer_for_all_shards():
    starts = jax.tree.map(lambda x: np.stack([x, x]), START)
    sampler = hmckit.recipe("mclmc", grids=["field"])
    mesh = Mesh(jax.devices(), ("chains",))

    @jax.shard_map(mesh=mesh, in_specs=PartitionSpec(), out_specs=PartitionSpec())
    def tuned(data):
        _, params, _ = hmckit.tune(
            0, lambda x: logdensity(x, data), starts, sampler, None, "chains"
        )
        return params

    (layer,) = jax.eval_shape(tuned, DATA).metric.map
    assert isinstance(layer, GridLayer)
