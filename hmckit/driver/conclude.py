"""From what a run made to a checked `Result`, on the host or under `jit`."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import numpy as np

from hmckit import protocols
from hmckit.base import Numeric, PyTree, State
from hmckit.diagnostics.checks import Finding
from hmckit.diagnostics.gibbs import started_apart
from hmckit.diagnostics.streaming import Moments
from hmckit.driver import guards
from hmckit.driver.model.gibbs import gibbs_leaves
from hmckit.driver.model.options import Options
from hmckit.driver.model.problem import Problem
from hmckit.driver.results.report import make_result
from hmckit.driver.results.result import Result
from hmckit.engine.interface import Tuning
from hmckit.engine.setup import Setup
from hmckit.engine.state import total
from hmckit.trees import namespace


class Drawn(NamedTuple):
    """What sampling made.

    Attributes:
        draws: What was kept of each draw, or None.
        moments: Each chain's streamed moments, or None.
        stats: The statistics of each draw, by name.
        first_positions: The flat positions at which sampling began.
        last: The flat states in which it ended.
    """

    draws: PyTree
    moments: Moments | None
    stats: dict[str, Numeric]
    first_positions: Numeric
    last: State


def result_of(
    problem: Problem,
    options: Options,
    tuning: Tuning,
    drawn: Drawn,
    notes: tuple[Finding, ...] = (),
) -> Result:
    """Check a run. `notes` are findings that the host has made already."""
    setup = problem.setup(options.num_chains)
    last = drawn.last
    ends = [drawn.first_positions, last.position]
    checks = guards.checks_at_draws(problem, options, drawn.draws, drawn.stats, ends)
    for function in users_checks(problem, options):
        outcomes = _as_list(function(drawn.draws, drawn.stats, tuning.params))
        checks += [x for x in outcomes if not isinstance(x, Finding)]
        notes += tuple(x for x in outcomes if isinstance(x, Finding))

    # The checks on the chains' ends see only the coordinates that the kernel moves.
    wrong_gradient = _among_free_leaves(setup, tuning.report.wrong_gradient)
    return make_result(
        draws=drawn.draws,
        moments=drawn.moments,
        stats=drawn.stats,
        params=tuning.params,
        num_gradients=total(tuning.num_gradients, drawn.stats["num_gradients"]),
        num_warmup=tuning.num_steps,
        sampler=problem.recipe.kernel_name,
        layout=setup.free_layout,
        origins=setup.free(problem.origin.points),
        first_positions=setup.free(drawn.first_positions),
        last=State(setup.free(last.position), last.logdensity, setup.free(last.gradient)),
        warmup=tuning.report._replace(wrong_gradient=wrong_gradient),
        checks=checks,
        notes=notes,
        **check_settings(problem, options, last),
    )


def users_checks(problem: Problem, options: Options) -> list[Callable[..., Any]]:
    """The sampler's own checks, and then the caller's."""
    sampler = problem.recipe.source
    own = [sampler.checks] if isinstance(sampler, protocols.HasChecks) else []
    return [*own, *options.checks]


def check_settings(problem: Problem, options: Options, states: State) -> dict[str, Any]:
    """The plain values that the checks go by. A checkpoint holds them too."""
    recipe = problem.recipe
    spec = recipe.spec
    space = problem.space
    energy_target = 1.0
    if spec.is_unadjusted:  # the spec's target is for each coordinate, hidden ones included
        energy_target = spec.target * jax.tree.leaves(states.momentum)[0].shape[-1]
    return {
        "tolerance": spec.tolerance,
        "energy_target": energy_target,
        "target_acceptance": 1.0 if spec.is_unadjusted else spec.target,
        "params_given": not problem.tunes,
        "weighted": spec.is_unadjusted or not recipe.is_built_in,
        "min_ess": options.min_ess,
        "watched": sorted(options.watched or ()),
        "own_step": not spec.tunes_step and recipe.name != "tempered",
        "gibbs": started_apart(problem.origin.points, space.layout, gibbs_leaves(space)),
    }


def _as_list(outcomes: Any) -> list[Any]:
    """What a user's check returned: one outcome, several or none."""
    if isinstance(outcomes, Iterable) and not isinstance(outcomes, Finding | str):
        return list(outcomes)
    return [] if outcomes is None else [outcomes]


def _among_free_leaves(setup: Setup, leaf: Numeric) -> Numeric:
    """A leaf's index among those that the kernel moves. It is −1 for any other, and for −1."""
    if not setup.gibbs_leaves:
        return leaf
    is_free = [i not in setup.gibbs_leaves for i in range(len(setup.layout.shapes))]
    indices = np.append(np.where(is_free, np.cumsum(is_free) - 1, -1), -1)
    return namespace(leaf).asarray(indices)[leaf]
