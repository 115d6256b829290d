"""The params, memory and info of the tempered kernel.

Level 0 is the *reference*: the prior, or a fitted normal in its place. The last level is the
posterior. Arrays that describe moves within a level leave out level 0, which is drawn afresh.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from hmckit.base import Numeric, Params, PyTree
from hmckit.dynamics.metrics import marginal_variances
from hmckit.tempering.modes import Modes, empty_modes
from hmckit.trees import as_floats, flatten, namespace

FIRST_SEARCH = 16  # batches of points that a search screens, at the least
_HOTTEST = 1e-4  # β at level 1, until the ladder is tuned
_STEPS = 4  # in a trajectory; swaps and jumps do the far travelling
_FIRST_STEP_SIZE = 0.5  # half of each level's first scale, which is 1
_FIRST_SWEEPS = 2  # in a draw, so that both the even and the odd pairs try to swap
_PLAIN_WIDENING = 10  # under plain `Params`, no level is more than this many times the last's width


class WarmSearch(NamedTuple):
    """`TemperedParams.search` during the warm-up of a warm start.

    Attributes:
        num_batches: What `search` is otherwise.
        centre: The user's start, about which a cold run would first have looked for modes.
    """

    num_batches: Numeric
    centre: Numeric


class TemperedParams(NamedTuple):
    """The tunable values of `hmckit.tempered`.

    Attributes:
        betas: Each level's inverse temperature, rising from 0 to 1.
        step_size: The inner kernel's step at each level.
        num_steps: Its length, in steps.
        scale: Its diagonal metric at each level, as standard deviations.
        reference_mean: Of the normal at level 0, if there is no prior.
        reference_scale: That normal's standard deviations.
        num_sweeps: In one draw. In a sweep each level moves, tries a jump, and tries a swap.
        modes: Those to jump between, or None for no jumps.
        search: If positive, the step first searches for modes, screening this many batches of
            points, and leaves them in `state.extra.found`. None compiles no search. Zero at a
            chain's first step marks a warm start, which searches and fits its modes again.
    """

    betas: Numeric
    step_size: Numeric
    num_steps: Numeric
    scale: Numeric
    reference_mean: Numeric
    reference_scale: Numeric
    num_sweeps: Numeric
    modes: Modes | None
    search: Numeric

    @property
    def num_batches(self) -> Numeric:
        """How many batches of points the next step is asked to screen."""
        return self.search.num_batches if isinstance(self.search, WarmSearch) else self.search

    def with_search(self, num_batches: Numeric) -> "TemperedParams":
        """Ask the next step to screen so many batches of points."""
        search: Any = num_batches
        if isinstance(self.search, WarmSearch):
            search = self.search._replace(num_batches=num_batches)
        return self._replace(search=search)


class Levels(NamedTuple):
    """Flat positions, with the posterior's and the reference's log density and gradient at each."""

    position: Numeric
    logdensity: Numeric
    gradient: Numeric
    log_reference: Numeric
    reference_gradient: Numeric


class Ladder(NamedTuple):
    """The tempered kernel's `State.extra`. A replica is a position, followed through its swaps.

    Attributes:
        levels: All of them. The last is a copy of the `State`'s own position.
        replicas: Which replica is at each level.
        legs: How far each is on a round trip: 0 before it has been at level 0, 1 on its way up
            from there, and 2 once it has reached the last level.
        num_sweeps: Made so far.
        found: The new modes of the latest search.
    """

    levels: Levels
    replicas: Numeric
    legs: Numeric
    num_sweeps: Numeric
    found: Modes | None

    @property
    def renews_itself(self) -> bool:
        """Tells `compose` to keep the levels when another kernel has moved the position."""
        return True


class TemperedInfo(NamedTuple):
    """The fields of `Info`, and then the ladder's. Rates are means over the draw's sweeps.

    `num_gradients` counts every evaluation of the density, at all levels and in any search. The
    next seven fields describe the inner kernel at the last level.

    Attributes:
        level_acceptance: The inner kernel's, at each level.
        swap_rejection: The probability of rejecting a swap, for each pair of neighbours.
        jump_acceptance: That of accepting a new draw from the modes, at the last level.
        num_round_trips: Replicas that came back to level 0 from the last level.
        replicas: Which replica is at each level.
        mode: The slot of `params.modes` that best explains the draw.
        stones: For each pair of neighbours, the log mean of √(upper density / lower density) at
            the lower one, and of its inverse at the upper one. Shaped (2, pairs).
        bridge: The same for one pair: the modes' mixture, and the posterior.
        impossible: The share of the reference's draws at which the posterior has no density.
        uncovered: Whether the last level was somewhere that the reference has no density.
    """

    num_gradients: Numeric
    acceptance: Numeric
    energy_error: Numeric
    diverged: Numeric
    log_weight: Numeric
    capped: Numeric
    energy: Numeric
    num_steps: Numeric
    level_acceptance: Numeric
    swap_rejection: Numeric
    jump_acceptance: Numeric
    num_round_trips: Numeric
    replicas: Numeric
    mode: Numeric
    stones: Numeric
    bridge: Numeric
    impossible: Numeric
    uncovered: Numeric


def initial_params(
    position: PyTree, num_levels: int = 16, max_modes: int | None = None
) -> TemperedParams:
    """Make the params that tuning begins from, for a chain that starts at `position`.

    Args:
        position: The start. Without a prior, the first reference is centred there.
        num_levels: As given to `hmckit.tempered`.
        max_modes: The cap on modes; 0 for no jumps. The default is 128, falling beyond 8
            dimensions as 1024/d, to 8. It is 0 beyond 1,000 dimensions.

    Returns:
        A named tuple with the ladder's `betas`, each level's `step_size` and `scale`, the reference
        normal, and room for the `modes`.

    Examples:
        >>> import numpy as np
        >>> import hmckit
        >>> params = hmckit.tempering.initial_params(np.zeros(3), num_levels=4)
        >>> print(params.betas[0], params.betas[-1], params.scale.shape)
        0.0 1.0 (3, 3)
    """
    flat = flatten(as_floats(position))
    dimension = flat.size
    dtype = flat.dtype
    modes = empty_modes(dimension, dtype, max_modes)
    positive_betas = np.geomspace(1, _HOTTEST, num_levels - 1)[::-1]
    return TemperedParams(
        betas=np.append(0, positive_betas).astype(dtype),
        step_size=np.full(num_levels - 1, _FIRST_STEP_SIZE, dtype),
        num_steps=np.asarray(_STEPS, dtype),
        scale=np.ones((num_levels - 1, dimension), dtype),
        reference_mean=flat,
        reference_scale=namespace(flat).ones_like(flat),
        num_sweeps=np.int32(_FIRST_SWEEPS),
        modes=modes,
        search=None if modes is None else np.int32(FIRST_SEARCH),
    )


def from_plain(params: Params, position: PyTree, num_levels: int) -> TemperedParams:
    """An untuned ladder under the last level's `Params`, widening to ten times their scale."""
    flat = flatten(position)
    first = initial_params(np.zeros(flat.shape, flat.dtype), num_levels, max_modes=0)
    variances = jnp.broadcast_to(marginal_variances(params.metric), flat.shape)
    scale = jnp.sqrt(variances).astype(flat.dtype)
    # A normal posterior is 1/√β times as wide at level β.
    betas = first.betas[1:, None].clip(1 / _PLAIN_WIDENING**2)
    return first._replace(
        step_size=jnp.full_like(first.step_size, params.step_size),
        num_steps=params.length / params.step_size,
        scale=scale[None] / np.sqrt(betas),
        reference_scale=_PLAIN_WIDENING * scale,
        num_sweeps=np.int32(1),
    )
