"""The decoherence length of MCLMC and MCHMC."""

from collections.abc import Hashable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from hmckit.adapt.limits import LARGEST, bounded
from hmckit.adapt.pooling import Spread, num_chains, pooled
from hmckit.adapt.schedules import Schedule, at_window_ends
from hmckit.adapt.units import Change
from hmckit.base import Adaptation, Info, Params, State
from hmckit.dynamics.maps import under_metric
from hmckit.dynamics.metrics import marginal_variances
from hmckit.trees import flatten, select
from hmckit.validate import require_choice

# The best L, as a share of the distance between effective samples, as Robnik et al. found it.
DECOHERENCE_PER_SAMPLE = 0.4
# A batch of draws covers this many times L, which is a few times that distance.
_BATCH_LENGTHS = 6
# With fewer batches than this, the variance of their means is too noisy to use.
_FEWEST_BATCHES = 5


class _Batches(NamedTuple):
    """The memory of `decoherence_length`, for one window."""

    draws: Spread  # of all the window's draws
    batch: Spread  # of those in the unfinished batch
    batch_means: Spread  # of the means of the finished batches
    batch_distance: Array  # covered by the unfinished batch
    distance: Array  # covered by all finished batches

    @property
    def tunes(self) -> str:
        return "length"

    def converted(self, change: Change) -> "_Batches":
        return self._replace(
            batch_distance=change.convert(self.batch_distance),
            distance=change.convert(self.distance),
        )


def decoherence_length(
    rule: str = "autocorrelation",
    *,
    schedule: Schedule | None = None,
    axis_name: Hashable | None = None,
) -> Adaptation:
    """Tune `length` by the rules of Robnik et al., Section 2.6.2, in O(d) memory.

    Args:
        rule: "variance" sets L = σ·√d, with σ² the mean variance in the metric's units.
            "autocorrelation" starts so, and sets L = 0.4·l once a window is long enough
            to measure l, the distance between effective samples, by batch means. As in their
            Equation 33, l comes from the coordinates' mean ESS. L never falls below σ·√d.
        schedule: When to apply the estimate and start a new one; `windows()` by default.
        axis_name: The named axis of chains to pool over.

    Returns:
        An `Adaptation`.

    Raises:
        ValueError: If `rule` is unknown.

    Examples:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> import hmckit
        >>> key = jax.random.key(0)
        >>> kernel = hmckit.mclmc(lambda x: -0.5 * jnp.sum((x / 10) ** 2))
        >>> state = kernel.init(key, jnp.ones(3))
        >>> transform = hmckit.adapt.decoherence_length("variance")
        >>> _, params, _ = hmckit.warmup(key, kernel, state, hmckit.Params(5.0), transform, 1000)
        >>> bool(12 < params.length < 23)  # σ·√d is 17.3
        True
    """
    require_choice("rule", rule, ("autocorrelation", "variance"))

    def init(params: Params, state: State) -> _Batches:
        empty = Spread.empty(flatten(state.position))
        zero = empty.size
        return _Batches(empty, empty, empty, batch_distance=zero, distance=zero)

    def update(
        tuning: _Batches, params: Params, state: State, info: Info
    ) -> tuple[Params, _Batches]:
        position = under_metric(params.metric, flatten(state.position))
        draws = tuning.draws.add(position)
        batch = tuning.batch.add(position)
        covered = bounded(tuning.batch_distance + params.step_size, LARGEST)
        growing = tuning._replace(draws=draws, batch=batch, batch_distance=covered)
        closed = init(params, state)._replace(
            draws=draws,
            batch_means=tuning.batch_means.add(batch.mean),
            distance=bounded(tuning.distance + covered, LARGEST),
        )
        is_full = covered >= _BATCH_LENGTHS * params.length
        return params, select(is_full, closed, growing)

    def final(tuning: _Batches, params: Params) -> Params:
        variance = tuning.draws.variance(axis_name)
        count = tuning.batch_means.size
        length = jnp.sqrt((variance / marginal_variances(params.metric)).sum())
        if rule == "autocorrelation":
            ratio = variance / tuning.batch_means.variance(axis_name)
            degrees_of_freedom = (count - 1) * num_chains(axis_name)
            ess = _ess_per_batch(ratio, degrees_of_freedom)
            measured = DECOHERENCE_PER_SAMPLE * tuning.distance / (count * ess)
            # A chain that oscillates has batch means that hardly vary, so its ESS seems huge. That
            # would shrink L without limit, and so the variance rule's length is a floor.
            length = jnp.where(count >= _FEWEST_BATCHES, jnp.maximum(measured, length), length)
            length = pooled(length, axis_name)
        is_usable = (length > 0) & (length < LARGEST)
        return params._replace(length=jnp.where(is_usable, length, params.length))

    return at_window_ends(Adaptation(init, update, final), schedule)


def _ess_per_batch(ratio: Array, freedom: Array) -> Array:
    """The coordinates' mean ESS in a batch, from the variance of draws over that of batch means."""
    # The inverse of a variance with n degrees of freedom is too large by n/(n − 2).
    ratio = jnp.maximum(ratio * (1 - 2 / freedom), 1)
    # The ratio is 1 even if nothing moves. Where correlations decay exponentially, it is
    # 1 + 2·ESS/3 in a short batch and ESS + 1/2 in a long one. This has both limits.
    ess = (ratio - 1) * (1 + 0.5 / ratio)
    # An ESS below 1 cannot be measured. Taking 1 makes L grow, and the batches with it.
    return jnp.maximum(ess.mean(), 1)
