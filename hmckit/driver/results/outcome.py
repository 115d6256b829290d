"""From the chains' last states and what was kept of them to a checked `Result`."""

from typing import NamedTuple

import jax
import numpy as np

from hmckit.base import Numeric, Params, PyTree, State
from hmckit.diagnostics.checks import Finding
from hmckit.diagnostics.streaming import Moments
from hmckit.driver.devices.placement import fetch
from hmckit.driver.model.options import Options
from hmckit.driver.model.recipes import Recipe
from hmckit.driver.model.tuned import Tuning, total
from hmckit.driver.results.report import Ends, conclude, examine
from hmckit.driver.results.result import Result
from hmckit.dynamics.metrics import marginal_variances
from hmckit.trees import namespace

_examine_on_device = jax.jit(examine)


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
        ends=ends._replace(still=ends.still[: options.num_chains]),
        facts=tuning.facts,
        tolerance=recipe.rules.tolerance if recipe else None,
        energy_target=recipe.rules.target * outcome.last.momentum.shape[1] if recipe else 1.0,
        notes=notes,
        min_ess=options.min_ess,
        watched=options.watched,
    )


def ends_of(origins: Numeric, first_positions: Numeric, last: State, params: PyTree) -> Ends:
    """Reduce the states to a few numbers, where they are."""
    variances = marginal_variances(params.metric if isinstance(params, Params) else None)
    scale = namespace(variances).sqrt(variances)
    scale = scale.max(axis=0) if scale.ndim > 1 else scale
    if namespace(last) is np:
        return examine(origins, first_positions, last, scale)
    ends = _examine_on_device(origins, first_positions, last, scale)
    return ends if isinstance(last.position, jax.core.Tracer) else fetch(ends)
