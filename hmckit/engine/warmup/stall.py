"""The rule that gives up when the step shrinks to no purpose.

At a discontinuity, or in a noisy density, the energy error does not fall with the step size. The
tuning would then shrink the step for ever, and every trajectory would reach its cap.
"""

from hmckit.base import Numeric
from hmckit.control import choose
from hmckit.diagnostics import smoothness
from hmckit.engine.setup import Setup
from hmckit.engine.state import Run
from hmckit.engine.status import Stage, Stall
from hmckit.engine.warmup.metric_forms import variances
from hmckit.engine.warmup.observations import Observations
from hmckit.engine.warmup.rule import Rules
from hmckit.engine.warmup.window import Window
from hmckit.trees import namespace

# Halvings in a funnel make a trajectory cost less than so many times its plain steps, on average.
# At a discontinuity every halving is used, which costs far more.
_DEEP_HALVING = 8
# The most steps in a trajectory after the warm-up has given up.
_STEPS_AFTER_STALL = 16
# A variance that grows by this factor in one refit has grown by more than noise would give.
_SPREADING = 4


def review(
    setup: Setup, rules: Rules, before: Run, refitted: Run, seen: Observations, local: Window
) -> Run:
    """`refitted`; or if the step has stalled, `before` with a workable step and ready to sample.

    `local` is the window of this shard's chains.
    """
    if not setup.spec.is_hamiltonian or rules.step_size.is_held:
        return refitted
    xp = namespace(before.chains)
    status = before.status
    rows = seen.window.rows
    old_variances = variances(seen.old_metric)
    positions = rows.position / xp.sqrt(old_variances)
    forces = seen.old_metric.apply_transpose(rows.gradient)

    plain_steps = xp.maximum(setup.steps_per_trajectory(status.step.size, status.length), 1)
    substeps = seen.measured.cost / plain_steps
    if not (setup.spec.traits.length or rules.metric.is_best_fit):
        substeps = xp.ones_like(substeps)  # under the user's metric, NUTS may rightly go very far
    # Chains that spread over a plateau meet its edge as a discontinuity. But that target is
    # improper, and the finding will say so only if they are left to run away.
    grows = (variances(seen.new.metric) / old_variances).max() > _SPREADING
    is_spreading = grows & (setup.gather(local.climb).mean() < setup.logdensity_sd)
    found = smoothness.review_step(
        setup.time_per_gradient(status.step.size),
        positions.reshape(-1, positions.shape[-1]),
        forces.reshape(-1, forces.shape[-1]),
        setup.gather(before.chains.states.logdensity),
        xp.where((substeps > _DEEP_HALVING) & ~is_spreading, substeps, 1),
        setup.dimension,
    )

    run = choose(found.stalled, _given_up(setup, rules, before, found.factor), refitted)
    return run.with_status(stall=Stall(run.status.stall.gave_up, step_is_small=found.suspect))


def _given_up(setup: Setup, rules: Rules, run: Run, step_factor: Numeric) -> Run:
    step_size = run.status.step.size * step_factor
    if setup.spec.traits.max_halvings:  # a trajectory that meets a discontinuity is very costly
        num_steps = 1.0
    else:
        num_steps = min(setup.dimension**0.5 + 1, _STEPS_AFTER_STALL)
    run = rules.step_size.offer(setup, run, step_size)
    run = rules.length.offer(setup, run, setup.length_of(num_steps, step_size))
    # Record the draws as independent, so that slow mixing earns a draw no further transitions.
    run = run.with_measured(decorrelation=1)
    return run.with_status(stage=Stage.SAMPLING, stall=run.status.stall._replace(gave_up=True))
