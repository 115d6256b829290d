"""From the chains' last states and what was kept of them to a checked `Result`."""

from typing import NamedTuple

from hmckit.base import Numeric, PyTree, State
from hmckit.diagnostics.checks import Finding
from hmckit.diagnostics.streaming import Moments
from hmckit.driver.model.options import Options
from hmckit.driver.model.recipes import Recipe
from hmckit.driver.model.tuned import Tuning, total
from hmckit.driver.results.report import conclude
from hmckit.driver.results.result import Result


class Outcome(NamedTuple):
    """What sampling made."""

    draws: PyTree
    moments: Moments | None
    stats: dict[str, Numeric]
    first_positions: Numeric
    last: State


def result_of(
    options: Options,
    tuning: Tuning,
    outcome: Outcome,
    origins: Numeric,
    notes: tuple[Finding, ...] = (),
) -> Result:
    """Check a run, on the host or under `jit`."""
    recipe = options.sampler if isinstance(options.sampler, Recipe) else None
    recipe = recipe.fallback if recipe and tuning.fell_back else recipe
    ends = ends_of(origins, outcome.first_positions, outcome.last, tuning.params)
    return conclude(
        draws=outcome.draws,
        moments=outcome.moments,
        stats=outcome.stats,
        params=tuning.params,
        num_gradients=total(tuning.num_gradients, outcome.stats["num_gradients"]),
        num_warmup=tuning.num_steps,
        sampler=recipe.name if recipe else "custom",
        layout=options.origin.space.layout,
        ends=ends,
        facts=tuning.facts,
        tolerance=recipe.rules.tolerance if recipe else None,
        energy_target=recipe.rules.target * outcome.last.momentum.shape[1] if recipe else 1.0,
        params_given=options.params is not None,
        notes=notes,
        min_ess=options.min_ess,
        watched=options.watched,
    )


def ends_of(origins: Numeric, first_positions: Numeric, last: State, params: PyTree) -> PyTree:
    """The states, as `conclude` takes them."""
    return origins, first_positions, last
