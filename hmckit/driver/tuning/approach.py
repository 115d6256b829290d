"""The first stage of warm-up: each chain finds the typical set alone.

It runs short HMC trajectories under its own step size and Fisher metric. With a good metric,
a quarter of an orbit falls to the mode from any distance, much like a step of Newton's method.
"""

from typing import NamedTuple

import numpy as np

from hmckit.adapt import fisher_fit
from hmckit.base import Params, State
from hmckit.driver.tuning.history import (
    History,
    Snapshot,
    climb,
    draws_by_chain,
    stacked,
    typical_spread,
)
from hmckit.dynamics.metrics import Dense, Diagonal, marginal_variances

MAX_DRAWS = 1000
_MIN_DRAWS = 16
_PATIENCE = 100  # draws after which chains that have stopped climbing need not agree
_QUARTER_ORBIT = 1.5
_MEAN_STEPS = 10
_NEGLIGIBLE = 15.0  # a mode with e⁻¹⁵ of another's mass adds nothing to any expectation


class Approach(NamedTuple):
    """The state of this stage. Arrays have a leading axis of chains."""

    params: Params
    history: History
    num_draws: int
    settled: np.ndarray
    moved: tuple[int, ...] = ()  # chains taken out of a negligible mode
    agreed: bool = False  # all chains ended at one height
    done: bool = False

    @property
    def capped(self) -> bool:
        return self.done and not self.settled.all()


def start(states: State, moved: tuple[int, ...] = ()) -> Approach:
    """Begin at the variances 1/|g|, which are right in order of magnitude for any units."""
    num_chains, d = states.position.shape
    size = abs(states.gradient.astype(float))
    scale = np.where(size > 0, size.clip(1e-24, 1e24), 1) ** -0.5
    dense = d <= 2 * fisher_fit.ALWAYS_DENSE and num_chains * d * d <= 2**23
    metric = Dense(_diagonal_matrices(scale)) if dense else Diagonal(scale)
    params = _params(np.full(num_chains, 0.3), metric)
    return Approach(params, (), 0, np.zeros(num_chains, bool), moved)


def update(stage: Approach, states: State, statistics: dict[str, np.ndarray]) -> Approach:
    """Adapt to one more draw of each chain."""
    (num_chains, d), num_draws = states.position.shape, stage.num_draws + 1
    step_size = stage.params.step_size * np.exp(1.5 * (statistics["acceptance"] - 0.75))
    metric = stage.params.metric
    longest = (
        max(24, 3 * d) if isinstance(metric, Dense) else np.clip(2**21 // (num_chains * d), 8, 32)
    )
    snapshot = Snapshot(states.position, states.gradient, states.logdensity, statistics["diverged"])
    history = (*stage.history, snapshot)[-int(np.clip(num_draws // 2, 8, longest)) :]
    stage = stage._replace(history=history, num_draws=num_draws)
    if num_draws >= 3 and num_draws % (2 + num_draws // 24) == 0:
        window = stacked(history)
        metric = _refit(metric, window, stage.settled)
        stage = _judge(stage, window)
    return stage._replace(params=_params(step_size, metric))


def rescue(stage: Approach, states: State) -> tuple[Approach, State]:
    """At the end, move chains out of modes of negligible mass, and record that.

    Mass is judged by Laplace's approximation, so only where the metric is dense.
    """
    metric = stage.params.metric
    if not isinstance(metric, Dense) or stage.num_draws < _PATIENCE:
        return stage, states
    height = stacked(stage.history).logdensity.mean(axis=1)
    mass = height + np.linalg.slogdet(metric.factor)[1]
    best, margin = mass.argmax(), _NEGLIGIBLE + 3 * typical_spread(metric.dimension)
    trapped = (height < height[best] - margin) & (mass < mass[best] - margin)
    source = np.where(trapped, best, np.arange(len(mass)))
    history = tuple(Snapshot(*(x[source] for x in draw[:4])) for draw in stage.history)
    params = _params(stage.params.step_size[source], Dense(metric.factor[source]))
    moved = tuple(sorted({*stage.moved, *np.flatnonzero(trapped).tolist()}))
    agreed = stage.agreed or bool(np.ptp(height[source]) < 4 * typical_spread(metric.dimension))
    states = State(*(None if x is None else x[source] for x in states))
    return stage._replace(params=params, history=history, moved=moved, agreed=agreed), states


def lie_apart(logdensity: np.ndarray, states: State) -> bool:
    """Whether some chain's draws are so far below another's that it may need rescuing."""
    d, height = states.position.shape[1], logdensity.mean(axis=1)
    margin = max(4 * typical_spread(d), 5 * np.median(logdensity.std(axis=1)))
    return d <= fisher_fit.ALWAYS_DENSE and bool(np.ptp(height) > margin + _NEGLIGIBLE / 2)


def _params(step_size: np.ndarray, metric: Dense | Diagonal) -> Params:
    step_size = step_size.clip(1e-12, 1.0)
    return Params(step_size, np.minimum(_QUARTER_ORBIT, _MEAN_STEPS * step_size), metric)


def _refit(metric: Dense | Diagonal, window: Snapshot, settled: np.ndarray) -> Dense | Diagonal:
    draws = draws_by_chain(window)
    previous = np.sqrt(marginal_variances(metric))
    fitted: np.ndarray = fisher_fit.fit_scale(draws, previous)
    scale = np.where(draws.count[:, None] >= 2, fitted, previous)
    if isinstance(metric, Diagonal):
        return Diagonal(scale)
    factor = np.where((draws.count >= 2)[:, None, None], _diagonal_matrices(scale), metric.factor)
    ready = (draws.count > metric.dimension + 2) & np.isfinite(draws.g).all(axis=(1, 2))
    ready &= draws.x.any(axis=1).all(axis=1)  # a frozen coordinate would be shrunk to nothing
    if ready.any():
        own = fisher_fit.Draws(*(x[ready] for x in draws))
        factor[ready] = fisher_fit.as_dense(fisher_fit.fit_dense(own, scale[ready])).factor
    return Dense(factor)


def _judge(stage: Approach, window: Snapshot) -> Approach:
    """A chain has settled once it stops climbing, at the height of the others."""
    d, height = window.position.shape[2], window.logdensity.mean(axis=1)
    spread = typical_spread(d)
    level = climb(window.logdensity) < spread
    # A tiny step means a poor metric, under which a chain creeps up too slowly to show it.
    mobile = stage.params.step_size > 0.1 * d**-0.25
    abreast = height > np.quantile(height, 0.9, method="higher") - 4 * spread
    wait_for_dense = 4 * d if isinstance(stage.params.metric, Dense) else 0
    patient = stage.num_draws >= _PATIENCE + wait_for_dense
    if stage.num_draws < _MIN_DRAWS:
        return stage
    settled = (stage.settled | (level & (mobile | patient))) & (abreast | (patient & level))
    done = settled.all() or stage.num_draws >= MAX_DRAWS
    return stage._replace(settled=settled, agreed=bool(abreast.all()), done=bool(done))


def _diagonal_matrices(scale: np.ndarray) -> np.ndarray:
    return scale[:, :, None] * np.eye(scale.shape[1])
