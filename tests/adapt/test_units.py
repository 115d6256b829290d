"""A user's transform follows a change of metric by meeting the `Convertible` protocol."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import pytest

import hmckit
from hmckit import adapt


class Plain(NamedTuple):
    log_length: Any


class Following(Plain):
    tunes = "length"

    def converted(self, change: adapt.Change):
        return Following(change.shift(self.log_length))


@pytest.mark.parametrize(("record", "length"), [(Following, 0.5), (Plain, 5.0)])
def test_only_a_convertible_record_and_its_field_are_converted(record, length):
    own = hmckit.Adaptation(
        init=lambda params, state: {"nested": record(jnp.log(params.length))},
        update=lambda tuning, params, state, info: (params, tuning),
        final=lambda tuning, params: params,
    )
    tenfold = hmckit.metrics.diagonal([100.0, 100.0])
    widen = own._replace(
        init=lambda params, state: (),
        update=lambda tuning, params, state, info: (params._replace(metric=tenfold), tuning),
    )
    both = adapt.chain(own, widen)
    params = hmckit.Params(step_size=1.0, length=5.0)
    params, (tuning, _) = both.update(both.init(params, None), params, None, None)
    assert isinstance(tuning["nested"], adapt.Convertible) == (record is Following)
    assert params.length == pytest.approx(length)
    assert jnp.exp(tuning["nested"].log_length) == pytest.approx(length)
    assert params.step_size == 1
