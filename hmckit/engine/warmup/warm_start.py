"""Begin from an earlier run's params, and drop whatever of them turns out to do harm.

A warm start brings a *tuning* (a step size, a length and a linear metric), and perhaps a *map*, or
reparameterisation. Both are on trial:

- Chains that feel about the forces which the old metric expects go straight to the pooled stage,
  and that ends at the first refit which changes little. Other chains must first find the typical
  set, and keep the tuning only if it suits them there.
- If the chains turn out to be climbing still, or the step stalls, the tuning is dropped.
- A map that suits the new density makes it about as easy as it made the old one, once the linear
  metric has been refitted. If trajectories take far more steps than they did, the map is dropped.

After either drop the warm-up begins again from where the chains are, as a cold one would.
"""

from typing import Any, NamedTuple

import numpy as np

from hmckit.base import Numeric, PyTree
from hmckit.control import choose
from hmckit.dynamics import maps, metrics
from hmckit.engine.setup import Setup
from hmckit.engine.state import Run
from hmckit.engine.status import Stage, WarmTrial
from hmckit.engine.warmup import per_chain
from hmckit.engine.warmup.fit import Fit
from hmckit.engine.warmup.metric_forms import in_fixed_shape
from hmckit.engine.warmup.rule import Rules
from hmckit.engine.warmup.window import Window
from hmckit.parts import metric_of, parts_of
from hmckit.trees import namespace

# The whitened force has a mean square near 1 at equilibrium. This allows a threefold narrowing.
_LARGEST_SQUARED_FORCE = 10.0
# Under a fixed budget, the warm-up begins again only within this share of it.
_LATEST_RESTART = 0.25
_MOST_SLOWDOWN = 3


class WarmStart(NamedTuple):
    """Earlier params, in the shapes of a `Run`.

    Attributes:
        step_sizes: That of each part of the kernel.
    """

    step_sizes: list[Numeric]
    length: Numeric
    fit: Fit
    map: Any


class Misled(NamedTuple):
    """Whether the warm start's tuning, and whether its map, has turned out to do harm."""

    by_tuning: Numeric = False
    by_map: Numeric = False


def read(setup: Setup, params: PyTree) -> WarmStart:
    """From the caller's `warm_start=`, whose numbers are already in the position's dtype."""
    xp = namespace(params)
    parts = parts_of(params)
    lead = parts[setup.spec.lead]
    dtype = lead.step_size.dtype
    layers, linear = metrics.split(metric_of(params))
    if xp is np and maps.is_identity(layers):  # a traced run left it there when it dropped it
        layers = ()
    linear = metrics.checked(linear, xp.zeros(setup.dimension, dtype))
    fit = in_fixed_shape(setup, linear, dtype)
    has_length = bool(setup.spec.traits.length) & xp.isfinite(lead.length)
    return WarmStart(
        step_sizes=[part.step_size for part in parts],
        length=xp.where(has_length, lead.length, setup.first_length).astype(dtype),
        fit=fit._replace(rank=xp.asarray(fit.rank, np.int32)),
        map=layers,
    )


def begin(setup: Setup, rules: Rules, run: Run, warm: WarmStart) -> Run:
    """Offer the warm start to the rules, and skip the per-chain stage if it suits the chains."""
    others = list(warm.step_sizes)
    step_size = others.pop(setup.spec.lead)
    brings_map = bool(warm.map) and not rules.metric.is_held
    if brings_map:
        run = run._replace(map=warm.map)
    run = per_chain.begin(setup, run)
    run = rules.metric.offer(setup, run, warm.fit)
    run = rules.step_size.offer(setup, run, step_size).with_step(others=tuple(others))
    run = rules.length.offer(setup, run, warm.length)
    trial = WarmTrial(
        has_tuning=True,
        has_map=brings_map and ~maps.is_identity(warm.map),
        promised_steps=setup.steps_per_trajectory(step_size, warm.length),
    )
    run = run.with_status(warm=trial)
    skipping = run.with_status(stage=Stage.POOLING, next_review=0)
    return choose(_suits(setup, rules, run), skipping, run)


def unless_it_suits(setup: Setup, rules: Rules, run: Run, cold: Run) -> Run:
    """At the start of the pooled stage: `run` if its warm tuning still holds, or else `cold`."""
    if not setup.has_warm_start:
        return cold
    skipped_approach = run.status.num_draws == 0
    keeps = run.status.warm.has_tuning & (skipped_approach | _suits(setup, rules, run))
    return choose(keeps, run, cold.with_warm(has_tuning=False))


def misled(setup: Setup, run: Run, own: Window) -> Misled:
    """Judge the warm start after a refit. `own` is the window of this shard's chains."""
    if not setup.has_warm_start:
        return Misled()
    xp = namespace(run.status)
    status = run.status
    has_time = status.num_steps < _LATEST_RESTART * status.budget
    # Under far too narrow a metric, distant chains feel weak forces and seem to have arrived.
    still_climbing = setup.gather(own.climb).mean() > per_chain.FAR_BELOW * setup.logdensity_sd
    by_tuning = status.warm.has_tuning & (still_climbing | status.stall.gave_up)

    steps = setup.steps_per_trajectory(status.step.size, status.length)
    is_slow = steps > _MOST_SLOWDOWN * xp.maximum(status.warm.promised_steps, 1)
    by_map = status.warm.has_map & (is_slow | status.stall.gave_up)
    return Misled(has_time & by_tuning, has_time & by_map)


def begin_cold(setup: Setup, run: Run, drop_map: Numeric) -> Run:
    """Go back to the per-chain stage, without the warm tuning and perhaps without the map.

    A loop cannot change shapes, so a dropped map stays as layers that move no point.
    """
    if setup.has_warm_start:
        xp = namespace(run.status)
        run = run._replace(map=maps.switched(run.map, xp.logical_not(drop_map)))
        has_map = run.status.warm.has_map & xp.logical_not(drop_map)
        run = run.with_warm(has_tuning=False, has_map=has_map)
    return per_chain.begin(setup, run)


def _suits(setup: Setup, rules: Rules, run: Run) -> Numeric:
    """Whether the chains feel about the forces that the metric expects."""
    force = rules.metric.for_review(run).apply_transpose(per_chain.last_gradients(setup, run))
    return setup.gather((force**2).mean(axis=1)).mean() < _LARGEST_SQUARED_FORCE
