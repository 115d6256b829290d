"""Give the user's other functions the density's check for indices that are out of range.

Those functions are the Gibbs updates, `keep`, and a kernel or an adaptation of the user's own.
`tracing.trace` has already refused any data of theirs that 32 bits or a lost mask would change.

Their indices are checked twice. Before the run, an index that comes from data is an error. Whether
any other goes out of range depends on where the chains go, so after the run they are all checked
at the draws. That gives a finding, since an error would throw the draws away.
"""

import functools
from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from hmckit import constraints as supports
from hmckit.base import Numeric, PyTree
from hmckit.constraints.bijections import TracedBijection
from hmckit.diagnostics import warmup
from hmckit.diagnostics.checks import Check, is_traced
from hmckit.driver.devices.placement import fetch
from hmckit.driver.model import gibbs
from hmckit.driver.model.density import Space
from hmckit.driver.model.options import Options
from hmckit.driver.model.problem import Problem
from hmckit.tracing import BadIndex, Computation, find_bad_index
from hmckit.tracing.indices import has_sites, lines_that_index
from hmckit.tracing.indices.calls import users_line
from hmckit.tracing.indices.finding import DENSITY, Role, first_raised, raise_if_known
from hmckit.tracing.indices.probe import points_around
from hmckit.tracing.indices.sites import IndexSite
from hmckit.trees import flatten, namespace

_UPDATE = Role("an update in gibbs=", "the draws would be of another model")
_KEEP = Role("the function given as keep=", "what is kept would be wrong")
_EXPECTATIONS = Role("the function given as expectations=", "its means would be wrong")
_SAMPLER = Role("your kernel or its adaptation", "the chains would not move as you wrote")

# A function of a random key is tried so many times. That nearly always shows an index which is
# out of range for one key in fifty, and costs less than a few hundred steps of one chain.
_NUM_KEYED_CASES = 256
# The density is checked at so many draws, which is all those of a default run.
_MOST_DRAWS = 4096
# The cases of a large position hold no more numbers than this between them, to bound memory.
_MOST_NUMBERS = 2**22
_FEWEST_CASES = 8  # however large the position is


def checked_at_start(problem: Problem, options: Options | None = None) -> Problem:
    """Raise an `IndexError` if an index that comes from data is out of range.

    Under `jit` or `vmap` the outcome joins the problem's `bad_index` instead. `options` are
    those of `sample`; `tune` has none.
    """
    found = [_in_sampler(problem)]
    if options is None:
        found.append(_in_updates(problem))
    elif not _is_traced(problem, options):
        # A traced `sample` could raise nothing here, so it leaves these to the check at its draws.
        found += [_in_updates(problem), *_in_keep(problem, options)]
    traced = first_raised(*map(raise_if_known, found))
    if traced is None:
        return problem
    return replace(problem, bad_index=first_raised(problem.bad_index, traced))


def checks_at_draws(
    problem: Problem,
    options: Options,
    draws: PyTree,
    stats: dict[str, Numeric],
    ends: list[Numeric],
) -> list[Check]:
    """The checks that the user's Gibbs updates and `keep` call for once a run is over.

    Args:
        problem: The run's.
        options: The run's too.
        draws: What was kept, shaped (chain, draw, ...), or None.
        stats: As in `Result`.
        ends: The flat positions of the chains when sampling began, and when it ended.
    """
    checks = []
    found = _at_draws(problem, options, draws, ends)
    if found is not None:
        check = warmup.bad_index(found)
        if problem.bad_index is not None:  # the start's check may have found the same index
            check = check.unless(warmup.bad_index(problem.bad_index))
        checks.append(check)
    if gibbs.has_discrete_leaves(problem.space):
        checks.append(gibbs.lost_values(problem.space, stats["logdensity"]))
    return checks


def _in_updates(problem: Problem) -> BadIndex | None:
    if problem.sweep is None or not has_sites(problem.sweep):
        return None
    points = _spread_over(_around_start(problem), _num_cases(problem.space, _NUM_KEYED_CASES))
    inputs = _keys(len(points)), problem.space.layout.unflatten(points)
    return find_bad_index(problem.sweep, _UPDATE, *inputs, wanted=lambda x: x.indexes_by_data)


def _kept_with_sites(options: Options) -> list[tuple[Computation, Role]]:
    """Those of the functions given as `keep` and `expectations` that index anything."""
    parts = (options.keep, _KEEP), (options.expectations, _EXPECTATIONS)
    return [(x.function, role) for x, role in parts if x and x.function and has_sites(x.function)]


def _in_keep(problem: Problem, options: Options) -> list[BadIndex | None]:
    functions = _kept_with_sites(options)
    if not functions:
        return []
    is_users = _sites_of_keep(problem, options)
    positions = problem.space.to_user(_around_start(problem))
    return [
        find_bad_index(keep, role, positions, wanted=lambda x: x.indexes_by_data and is_users(x))
        for keep, role in functions
    ]


def _in_sampler(problem: Problem) -> BadIndex | None:
    """A kernel is traced with a stand-in for the density, so its moves say nothing of the run's.

    Only the indices that come from its data or its key are judged, and only in the user's code.
    """
    traced = problem.traced_sampler
    if traced is None or not has_sites(traced) or not lines_that_index(traced):
        return None
    count = _num_cases(problem.space, _NUM_KEYED_CASES)
    points = problem.setup(1).free(_spread_over(_around_start(problem), count))
    params = problem.given.example(problem.recipe, problem.space.dtype)
    return find_bad_index(
        traced,
        _SAMPLER,
        _keys(count),
        problem.free_layout.unflatten(points),
        jax.tree.map(lambda x: namespace(x).broadcast_to(x, (count, *np.shape(x))), params),
        wanted=lambda site: site.indexes_by_data and bool(users_line(site.path)),
        keys_are_data=True,
    )


def _at_draws(
    problem: Problem, options: Options, draws: PyTree, ends: list[Numeric]
) -> BadIndex | None:
    space = problem.space
    sweep = problem.sweep
    functions = _kept_with_sites(options)
    # The density was checked at the start, but Gibbs updates can set an index that it reads.
    checks_density = sweep is not None and has_sites(problem.density)
    if not (checks_density or has_sites(sweep) or functions):
        return None

    points = _visited(problem, options, draws, ends)
    found = []
    if checks_density:
        found.append(find_bad_index(problem.density, DENSITY, space.layout.unflatten(points)))
    if sweep is not None:
        count = _num_cases(space, _NUM_KEYED_CASES)
        positions = space.layout.unflatten(_spread_over(points, count))
        found.append(find_bad_index(sweep, _UPDATE, _keys(count), positions))
    for keep, role in functions:
        wanted = _sites_of_keep(problem, options)
        found.append(find_bad_index(keep, role, space.to_user(points), wanted=wanted))
    return first_raised(*found)


def _visited(problem: Problem, options: Options, draws: PyTree, ends: list[Numeric]) -> Numeric:
    """Flat positions that the chains were at, or with Gibbs updates might have been at next."""
    space = problem.space
    num_keyed = _num_cases(space, _NUM_KEYED_CASES)
    # Any chains beyond `num_chains` only fill up a device.
    chains = _spread_over(np.arange(options.num_chains), min(options.num_chains, num_keyed // 2))
    at_ends = _joined([_on_host(positions[chains]) for positions in ends])
    if options.keeps_all and not _has_bijection(space):
        return _joined([at_ends, _flat_draws(space, draws, stand_in=at_ends[:1])])
    if problem.sweep is None:
        return at_ends
    # There are no positions to use, so the updates make some more from those at the ends.
    free = space.layout.unflatten(_spread_over(at_ends, num_keyed))
    swept = _sweep_each(problem.sweep, _keys(num_keyed), free)
    return _joined([at_ends, flatten(free | _on_host(swept), batch_axes=1)])


def _has_bijection(space: Space) -> bool:
    """The user's own inverse is trusted only where it was checked, so it is given no draws."""
    entries = space.constraints.leaves if space.constraints else ()
    return any(isinstance(entry, TracedBijection) for entry in entries)


def _flat_draws(space: Space, draws: PyTree, stand_in: Numeric) -> Numeric:
    """Evenly spread draws, as flat and unconstrained positions."""
    num_chains, num_draws = jax.tree.leaves(draws)[0].shape[:2]
    if not num_draws:
        return stand_in
    total = num_chains * num_draws
    picked = _spread_over(np.arange(total), min(total, _num_cases(space, _MOST_DRAWS)))
    chain, draw = np.divmod(picked, num_draws)
    leaves = [x[chain, draw] for x in jax.tree.leaves(draws)]
    constraints: Any = supports.resolve(space.constraints, space.example()).leaves
    with np.errstate(all="ignore"):
        free = [
            (leaf if constraint is None else constraint.inverse(leaf)).astype(space.dtype)
            for leaf, constraint in zip(leaves, constraints, strict=True)
        ]
    points = flatten(free, batch_axes=1)
    # A draw that was rounded onto the edge of its support has no unconstrained position.
    xp = namespace(points, stand_in)
    return xp.where(xp.isfinite(points).all(1, keepdims=True), points, stand_in)


def _sweep_each(sweep: Computation, keys: jax.Array, positions: PyTree) -> PyTree:
    """The entries that one sweep sets, from each of these keys and positions."""
    bind = sweep.bind

    def sweep_each(constants: list[Any], *inputs: PyTree) -> PyTree:
        update = bind(constants)
        return jax.lax.map(lambda case: update(*case).entries, inputs)

    compiled = _programs(sweep.key).setdefault("sweep_each", jax.jit(sweep_each))
    return compiled(sweep.constants, keys, positions)


@functools.lru_cache(maxsize=4)
def _programs(key: Hashable) -> dict[str, Any]:
    """What has been compiled for the Gibbs updates that have this key. It holds no data."""
    return {}


def _sites_of_keep(problem: Problem, options: Options) -> Callable[[IndexSite], bool]:
    """Which of the sites in the traced `keep` to judge.

    For a NumPyro or PyMC model, which alone sets `watched`, the trace replays the model before
    the user's function. The model's lines were judged with its density, where a mask may hide them.
    """
    if options.watched is None:
        return lambda site: True
    of_model = {"", *lines_that_index(problem.density)}
    return lambda site: users_line(site.path) not in of_model


def _around_start(problem: Problem) -> Numeric:
    """The first start and some points nearby, all with the same values of the updates' entries."""
    start = _on_host(problem.origin.points[:1])
    is_free = problem.setup(1).is_free[None]
    return namespace(start).where(is_free, points_around(start), start)


def _num_cases(space: Space, most: int) -> int:
    return min(most, max(_FEWEST_CASES, _MOST_NUMBERS // space.width))


def _spread_over(rows: Numeric, count: int) -> Numeric:
    """So many rows, evenly spread. They are repeated if there are too few."""
    return rows[np.arange(count) * len(rows) // count]


def _joined(parts: list[Numeric]) -> Numeric:
    return namespace(parts).concatenate(parts)


def _keys(count: int) -> jax.Array:
    words: Numeric = np.random.default_rng(0).integers(2**32, size=(count, 2), dtype=np.uint32)
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def _is_traced(problem: Problem, options: Options) -> bool:
    # Under `jit` even a constant becomes a tracer.
    return is_traced(problem.numbers, options.constants, jax.device_put(0))


def _on_host(tree: PyTree) -> PyTree:
    return tree if is_traced(tree) else fetch(tree)
