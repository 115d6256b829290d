"""Real posteriors against Stan's ground truth."""

import pytest

import hmckit
from benchmarks import models
from benchmarks.scoring import score
from tests.driver.support import quietly
from tests.marks import exhaustive


def scored(name, **options):
    pytest.importorskip("inference_gym")
    try:
        model = models.load(name)
    except models.MissingData as error:
        pytest.skip(str(error))
    options |= {"initial_positions": model.starts(0), "args": model.args, "progress": False}
    result = quietly(hmckit.sample, 0, model.logdensity, **options)
    return score(model, result.draws, result.num_gradients)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["german_credit", exhaustive("eight_schools")])
@pytest.mark.parametrize("sampler", ["fdhmc", "mclmc", "hmc", "nuts"])
def test_samplers_match_stan(name, sampler):
    found = scored(name, sampler=sampler, num_draws=2000)
    assert found["mean_error"] < 0.1 and found["sd_error"] < 0.1


@pytest.mark.parametrize("name", ["earnings", "lynx_hare"])
def test_the_default_is_right_on_posteriordb(name):
    assert scored(name)["right"]
