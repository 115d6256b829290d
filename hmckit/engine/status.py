"""The scalars of a run, which are all that the host needs to plan the next block.

Each rule of the default warm-up keeps its state in a record of its own. The docstring of a record
names the file in `engine/warmup/` that holds its rule.
"""

from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from hmckit.base import Numeric
from hmckit.control import conform

OPEN_ENDED = 2**30  # the budget of steps when the user gives no `num_warmup`


class Stage(IntEnum):
    """What a run does next. The package's docstring shows how they follow each other."""

    PER_CHAIN = 0
    ASCENT = 1
    POOLING = 2
    POOLED = 3
    ADAPTING = 4
    SAMPLING = 5


class StepStatus(NamedTuple):
    """The step size that all chains share (`step_size.py`).

    Attributes:
        size: The step size; for a composed kernel, that of its leading part.
        others: The step sizes of a composed kernel's other parts.
        target: The mean acceptance to aim at; for an unadjusted kernel, the energy variance.
        bias: An unadjusted kernel's worst bias, divided by the square of the step size. It is
            infinite until it has been estimated.
        bias_at: The coordinate that has that bias.
    """

    size: Numeric
    others: tuple[Numeric, ...]
    target: Numeric
    bias: Numeric
    bias_at: Numeric


class MetricStatus(NamedTuple):
    """What is known about `Run.metric` (`metric.py` and `transformed.py`).

    Attributes:
        rank: The number of directions in which the default's metric is not diagonal.
        narrowest_scale: About that of the whitened target. The default's metric makes it 1, but
            a metric that the user chose need not. The limits on the step size and the length are
            multiples of it.
    """

    rank: Numeric
    narrowest_scale: Numeric


class Measured(NamedTuple):
    """What the latest draws showed (`observations.py`).

    Attributes:
        decorrelation: 1 minus the slowest feature's correlation between successive draws.
        cost: The gradients of one transition.
        divergence_rate: The share of transitions that diverged.
        tail_at: A coordinate that may have a heavy tail, or −1.
    """

    decorrelation: Numeric
    cost: Numeric
    divergence_rate: Numeric
    tail_at: Numeric


class Stopping(NamedTuple):
    """How near the warm-up is to its end (`stopping.py`).

    Attributes:
        finishing: All but the step size is settled, and one last block tunes that.
        capped: A stage reached its limit of draws before the tuning had settled.
    """

    finishing: Numeric
    capped: Numeric


class Stall(NamedTuple):
    """Whether the step shrinks to no purpose (`stall.py`).

    Attributes:
        gave_up: A smaller step would not help, so the warm-up ended.
        step_is_small: The step is smaller than a Gaussian would need, so at the end of warm-up
            the density is probed for discontinuities and noise.
    """

    gave_up: Numeric
    step_is_small: Numeric


class ModeWatch(NamedTuple):
    """What is known about separate modes (`modes.py`).

    Attributes:
        chains_agreed: All chains had about the same log density when they were pooled.
        found_minor_mode: Some chain was trapped in a mode of negligible mass.
    """

    chains_agreed: Numeric
    found_minor_mode: Numeric


class WarmStartStatus(NamedTuple):
    """What is left of a warm start (`warm_start.py`).

    Attributes:
        has_tuning: Its step size, length and metric are still in use.
        has_map: Its reparameterisation is still in use, and may yet be dropped.
        map_does_harm: That does harm, but too little of the budget was left to drop it.
    """

    has_tuning: Numeric
    has_map: Numeric
    map_does_harm: Numeric


class Status(NamedTuple):
    """Where a run is in its schedule, and the state of each rule.

    Attributes:
        stage: A `Stage`.
        budget: The most steps that the warm-up may take.
        has_params: The caller gave `params=`, so the chains need only reach the typical set.
        num_steps: The steps that each chain has taken in the whole run.
        num_draws: The draws that each chain has made in this stage.
        last_refit: The value of `num_draws` at the latest review that refitted the tuning.
        next_review: The value of `num_draws` at which the present block ends.
        steps_per_draw: The kernel's steps between two recorded draws.
        length: The `Params.length` that all chains share (`lengths.py`).
    """

    stage: Numeric
    budget: Numeric
    has_params: Numeric
    num_steps: Numeric
    num_draws: Numeric
    last_refit: Numeric
    next_review: Numeric
    steps_per_draw: Numeric
    step: StepStatus
    length: Numeric
    metric: MetricStatus
    measured: Measured
    stopping: Stopping
    stall: Stall
    modes: ModeWatch
    warm: WarmStartStatus


def first_status(xp: Any, dtype: np.dtype, num_parts: int = 1, **values: Numeric) -> Status:
    """A status with the given values, and otherwise with nothing done or known yet.

    `xp` is NumPy or `jax.numpy`, and `num_parts` counts the parts of a composed kernel.
    """

    def count(value: int = 0) -> Numeric:
        return xp.asarray(value, np.int32)

    def number(value: float = 1) -> Numeric:
        return xp.asarray(value, dtype)

    no = xp.zeros((), bool)
    blank = Status(
        stage=count(),
        budget=count(),
        has_params=no,
        num_steps=count(),
        num_draws=count(),
        last_refit=count(),
        next_review=count(),
        steps_per_draw=count(1),
        step=StepStatus(
            size=number(),
            others=(number(),) * (num_parts - 1),
            target=number(),
            bias=number(np.inf),
            bias_at=count(),
        ),
        length=number(),
        metric=MetricStatus(rank=count(), narrowest_scale=number()),
        measured=Measured(
            decorrelation=number(), cost=number(), divergence_rate=number(0), tail_at=count(-1)
        ),
        stopping=Stopping(finishing=no, capped=no),
        stall=Stall(gave_up=no, step_is_small=no),
        modes=ModeWatch(chains_agreed=no, found_minor_mode=no),
        warm=WarmStartStatus(has_tuning=no, has_map=no, map_does_harm=no),
    )
    return conform(blank._replace(**values), blank)
