"""Begin from an earlier run's params.

Chains that are already in the typical set go straight to the pooled stage, which ends at the first
review that changes little. Other chains must arrive first, and keep the old tuning if it suits
them then. The map is kept either way.
"""

from typing import Any, NamedTuple

import numpy as np

from hmckit.base import Numeric, PyTree
from hmckit.control import choose
from hmckit.dynamics import metrics
from hmckit.engine.setup import Setup
from hmckit.engine.state import Run, Stage
from hmckit.engine.warmup import per_chain
from hmckit.engine.warmup.metric import in_fixed_shape
from hmckit.parts import metric_of, parts_of
from hmckit.trees import namespace

# The whitened force has a mean square near 1 at equilibrium. This allows a threefold narrowing.
_LARGEST_SQUARED_FORCE = 10.0


class WarmStart(NamedTuple):
    """Earlier params, in the shapes of a `Run`."""

    steps: list[Numeric]  # of each part
    length: Numeric
    metric: metrics.LowRank
    rank: Numeric
    map: Any

    @classmethod
    def of(cls, setup: Setup, params: PyTree, dtype: np.dtype) -> "WarmStart":
        xp = namespace(params)
        parts = parts_of(params)
        layers, linear = metrics.split(metric_of(params))
        metric, rank = in_fixed_shape(setup, linear, xp.zeros(setup.dimension, dtype))
        length = parts[setup.rules.lead].length
        is_tuned = bool(setup.rules.traits.length) & xp.isfinite(length)
        length = xp.where(is_tuned, length, setup.first_length).astype(dtype)
        steps = [part.step_size for part in parts]
        return cls(steps, length, metric, xp.asarray(rank, np.int32), layers)


def begin(setup: Setup, run: Run, warm: WarmStart) -> Run:
    """From a run that is about to begin its per-chain stage."""
    steps = list(warm.steps)
    step_size = steps.pop(setup.rules.lead)
    run = run._replace(metric=warm.metric).with_status(
        is_warm=True,
        step_size=step_size,
        other_steps=tuple(steps),
        length=warm.length,
        rank=warm.rank,
    )
    return choose(suits(setup, run), run.with_status(stage=Stage.POOLING, next_review=0), run)


def suits(setup: Setup, run: Run) -> Numeric:
    """Whether the chains feel about the forces that the metric expects."""
    force = run.metric.apply_transpose(per_chain.last_gradients(setup, run))
    return setup.gather((force**2).mean(axis=1)).mean() < _LARGEST_SQUARED_FORCE
