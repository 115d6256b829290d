"""From what a run made to a checked `Result`, on the host or under `jit`."""

from typing import Any, NamedTuple

import jax
import numpy as np

from hmckit.base import Numeric, PyTree, State
from hmckit.diagnostics.checks import Finding
from hmckit.diagnostics.gibbs import started_apart
from hmckit.diagnostics.streaming import Moments
from hmckit.driver import guards
from hmckit.driver.model.gibbs import gibbs_leaves
from hmckit.driver.model.options import Options
from hmckit.driver.model.problem import Problem
from hmckit.driver.model.tuned import Tuning, total
from hmckit.driver.results.report import make_result
from hmckit.driver.results.result import Result
from hmckit.trees import namespace


class Drawn(NamedTuple):
    """What sampling made."""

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
    """The checks on the chains' ends see only the coordinates that the kernel moves."""
    setup = problem.setup(options.num_chains)
    last = drawn.last
    report = tuning.report
    if setup.gibbs_leaves:
        is_free = [i not in setup.gibbs_leaves for i in range(len(setup.layout.shapes))]
        among_free = np.append(np.where(is_free, np.cumsum(is_free) - 1, -1), -1)
        leaf = namespace(report.wrong_gradient).asarray(among_free)[report.wrong_gradient]
        report = report._replace(wrong_gradient=leaf)
    own_checks = getattr(problem.recipe.own, "checks", None)
    outcomes = own_checks(drawn.draws, drawn.stats, tuning.params) if own_checks else ()
    own_notes = tuple(x for x in outcomes if isinstance(x, Finding))
    ends = [drawn.first_positions, last.position]
    checks = guards.checks_at_draws(problem, options, drawn.draws, drawn.stats, ends)
    checks += [x for x in outcomes if not isinstance(x, Finding)]
    return make_result(
        draws=drawn.draws,
        moments=drawn.moments,
        stats=drawn.stats,
        params=tuning.params,
        num_gradients=total(tuning.num_gradients, drawn.stats["num_gradients"]),
        num_warmup=tuning.num_steps,
        sampler=problem.recipe.kernel_name,
        layout=problem.free_layout,
        origins=setup.free(problem.origin.points),
        first_positions=setup.free(drawn.first_positions),
        last=State(setup.free(last.position), last.logdensity, setup.free(last.gradient)),
        warmup=report,
        checks=checks,
        notes=notes + own_notes,
        **check_settings(problem, options, last),
    )


def check_settings(problem: Problem, options: Options, states: State) -> dict[str, Any]:
    """The plain values that the checks go by. A checkpoint holds them too."""
    recipe = problem.recipe
    rules = problem.recipe.rules
    space = problem.space
    size = jax.tree.leaves(states.momentum)[0].shape[-1] if rules.tolerance else 1
    return {
        "tolerance": rules.tolerance,
        "energy_target": rules.target * size if rules.tolerance else 1.0,
        "target_acceptance": 1.0 if rules.tolerance else rules.target,
        "params_given": problem.given.params is not None,
        "weighted": not recipe.is_built_in or rules.tolerance is not None,
        "min_ess": options.min_ess,
        "watched": sorted(options.watched or ()),
        "own_step": bool(recipe.own) and recipe.name != "tempered",
        "gibbs": started_apart(problem.origin.points, space.layout, gibbs_leaves(space)),
    }
