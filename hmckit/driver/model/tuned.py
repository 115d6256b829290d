"""The two ends of a warm-up, whether it runs under `jit` or from the host."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from hmckit.base import Numeric, PyTree, State
from hmckit.control import as_numpy_would, when
from hmckit.diagnostics import power_law, smoothness
from hmckit.diagnostics.warmup import WarmupReport
from hmckit.driver.model.given import is_per_chain
from hmckit.driver.model.problem import Problem
from hmckit.dynamics.maps import scale_mask
from hmckit.dynamics.metrics import marginal_variances, split
from hmckit.engine import run as engine
from hmckit.engine.ring import Ring
from hmckit.engine.setup import FEWEST_ROWS, Setup
from hmckit.engine.state import OPEN_ENDED, Chains, Run, Status
from hmckit.engine.warmup import lengths, pooled
from hmckit.engine.warmup.warm_start import WarmStart
from hmckit.parts import is_standard, metric_of, parts_of
from hmckit.trees import namespace


class Tuning(NamedTuple):
    """The outcome of a warm-up."""

    params: Any
    steps_per_draw: Numeric
    num_steps: Numeric
    num_gradients: Numeric  # of all chains
    report: WarmupReport


def opening(
    problem: Problem, setup: Setup, count: int, num_warmup: int | None
) -> tuple[PyTree, tuple]:
    """What `engine.start` takes: the params of `count` chains, and all that they share."""
    recipe = problem.recipe
    given = problem.given
    dtype = problem.space.dtype
    budget = next(n for n in (num_warmup, recipe.num_warmup, OPEN_ENDED) if n is not None)
    params = warm = None
    if recipe.own:
        params = given.first(recipe, dtype)
        params = (
            _filled(params, count)
            if is_per_chain(params, recipe)
            else engine.for_each(params, count)
        )
    elif given.warm_start is not None:
        with as_numpy_would():
            warm = WarmStart.of(setup, given.warm_start, dtype)
    return params, (np.int32(budget), np.bool_(given.params is not None), warm)


def tuning_of(problem: Problem, setup: Setup, run: Run, metric: Any) -> Tuning:
    """From a run that is ready to sample, and its `engine.shared_metric`."""
    status = run.status
    params = problem.given.params
    spent = total(setup.gather(run.chains.num_gradients))
    if problem.recipe.own:
        params = run.chains.params if params is None else params
        return Tuning(params, np.int32(1), status.num_steps, spent, WarmupReport())
    bias = status.bias * status.step_size**2 if setup.rules.tolerance and params is None else 0.0
    params = pooled.params_of(setup, status, metric) if params is None else params
    report = WarmupReport(
        capped=status.capped,
        moved=run.approach.trapped,
        bias=bias,
        bias_at=status.bias_at,
        straightened=scale_mask(split(metric_of(params)).map, setup.dimension),
        stalled=status.stalled,
    )
    return Tuning(
        params, _steps_per_draw(setup, params, status.jump), status.num_steps, spent, report
    )


def with_smoothness(
    tuning: Tuning, setup: Setup, status: Status, draws: Numeric, evaluate: Callable
) -> Tuning:
    """If the step came out small, look for a jump or noise between some of `draws_to_probe`."""
    if setup.gibbs_leaves or setup.rules.bounded:
        return tuning
    zero = namespace(status).zeros_like(status.length)
    probe = partial(smoothness.probe, evaluate, draws)
    jump, noise, spent = when(status.suspect, probe, (zero, zero, np.int32(0)))
    report = tuning.report._replace(jump=jump, noise=noise)
    return tuning._replace(report=report, num_gradients=tuning.num_gradients + spent)


def with_tail(tuning: Tuning, setup: Setup, run: Run, evaluate: Callable) -> Tuning:
    """If the warm-up suspects a heavy tail, look far out into it from the first chain."""
    if setup.gibbs_leaves or setup.rules.bounded:
        return tuning
    at = run.status.tail_at
    positions, logdensities, *_ = run.chains.states
    xp = namespace(at, positions)
    sd = marginal_variances(run.metric)[at] ** 0.5
    probe = partial(power_law.probe, evaluate, positions[0], logdensities[0], sd, at)
    index, spent = when(at >= 0, probe, (xp.zeros_like(sd), np.int32(0)))
    report = tuning.report._replace(tail_index=index, tail_at=at)
    return tuning._replace(report=report, num_gradients=tuning.num_gradients + spent)


def draws_to_probe(ring: Ring, positions: Numeric) -> Numeric:
    """Some of the first chain's, and the ends of a few chains, in case each has hardly moved."""
    ends = positions[np.arange(FEWEST_ROWS // 2) % len(positions)]
    return namespace(ring, positions).concatenate([ring.positions[0, :FEWEST_ROWS:2], ends])


def sampling_run(problem: Problem, keys: Numeric, states: State, tuning: Tuning, thin: int) -> Run:
    """The run at its first draw."""
    shared = not is_per_chain(tuning.params, problem.recipe)
    params = tuning.params if shared else _filled(tuning.params, len(keys))
    chains = Chains(keys, states, params, None, np.zeros(len(keys), np.int32))
    return engine.start_sampling(chains, shared, tuning.num_steps, thin * tuning.steps_per_draw)


def moves_together(problem: Problem, params: PyTree) -> bool:
    """Whether vectorised chains can be given one length. A user's `Sampler` may not expect it."""
    return not (problem.recipe.own or is_per_chain(params, problem.recipe))


def total(*counts: Numeric) -> Numeric:
    """The sum of some counts. In JAX's 32 bits, it stops at their limit and does not wrap."""
    xp = namespace(counts)
    if xp is np:
        return sum(int(np.sum(x, dtype=np.int64)) for x in counts)
    limit = np.iinfo(jax.dtypes.canonicalize_dtype(int)).max
    roughly = sum(xp.sum(x, dtype=np.float32) for x in counts)
    return xp.where(roughly < 0.99 * limit, sum(xp.sum(x, dtype=int) for x in counts), limit)


def _steps_per_draw(setup: Setup, params: PyTree, jump: Numeric) -> Numeric:
    if not is_standard(params):
        return np.int32(1)
    lead = parts_of(params)[setup.rules.lead]
    step_size, length = (namespace(x).mean(x) for x in lead[:2])
    has_map = bool(split(lead.metric).map)
    return lengths.transitions_per_draw(setup, step_size, length, jump, has_map)


def _filled(params: PyTree, count: int) -> PyTree:
    """Chains that only fill up a device repeat the first ones."""
    return jax.tree.map(lambda x: x[np.arange(count) % len(x)], params)
