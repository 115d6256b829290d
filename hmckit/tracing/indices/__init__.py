"""Find an index that is out of range, which JAX would clamp or drop without a word.

A *site* is a step of a traced function that indexes an array (see `sites`). `proof` clears most
sites in NumPy, and compiles nothing. `calls` excuses those whose author chose what happens out of
range. `probe` runs the function to judge the few that are left, and `finding` words the outcome.
"""

import functools
import operator
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax

from hmckit import fences
from hmckit.base import PyTree
from hmckit.tracing import rules
from hmckit.tracing.computation import Computation
from hmckit.tracing.context import plain_settings
from hmckit.tracing.indices.calls import users_line
from hmckit.tracing.indices.finding import DENSITY, BadIndex, DoubtfulAxis, Role, raise_if_known
from hmckit.tracing.indices.probe import IndexProbe, points_around
from hmckit.tracing.indices.proof import unproven
from hmckit.tracing.indices.sites import IndexSite
from hmckit.tracing.program import Listing
from hmckit.tracing.replay import Path
from hmckit.trees import Layout, flatten

# A probe of a few points runs for less time than XLA would take to optimise it.
_QUICK_TO_COMPILE = {"xla_backend_optimization_level": 0}
_LOSS = "An index that is out of range will not be reported, so check your indices yourself."


def check_indices(density: Computation, position: PyTree) -> BadIndex | None:
    """Raise an `IndexError` if the density depends on an index that is out of range here.

    Under `jit` or `vmap` nothing can be raised, so the outcome is returned. None means sound.
    """

    def search() -> BadIndex | None:
        doubts = _doubts(density, jax.tree.leaves(position), is_density=True)
        if not doubts:
            return None
        probe = _probe_of(density, doubts, is_density=True)
        points = points_around(flatten(position)[None])
        cases = jax.tree.leaves(Layout.of(position).unflatten(points))
        identity = density.key, tuple(doubts), DENSITY
        outcome = _run(identity, probe.judge_first_case, density.constants, cases)
        return _bad_index(outcome, probe.sites, DENSITY)

    return raise_if_known(_fenced(density, search))


def find_bad_index(
    function: Computation,
    role: Role,
    *inputs: PyTree,
    wanted: Callable[[IndexSite], bool] = lambda site: True,
    keys_are_data: bool = False,
) -> BadIndex | None:
    """An index that is out of range, and changes what the function returns, in any of many cases.

    None means sound. Under `jit` or `vmap`, read the outcome's `raised`.

    Args:
        function: A traced function of the user's.
        role: What to call it in the message.
        *inputs: Its arguments. Each leaf has a leading axis, with one entry for each case.
        wanted: Which sites to judge.
        keys_are_data: Whether an index that is computed from a random key counts as data.
    """
    cases = jax.tree.leaves(inputs)
    is_density = role == DENSITY

    def search() -> BadIndex | None:
        one_case = [jax.ShapeDtypeStruct(x.shape[1:], x.dtype) for x in cases]
        doubts = _doubts(
            function, one_case, is_density=is_density, wanted=wanted, keys_are_data=keys_are_data
        )
        if not doubts:
            return None
        probe = _probe_of(function, doubts, is_density)
        identity = function.key, tuple(doubts), role
        survey = _run(identity, probe.survey, function.constants, cases, is_brief=False)
        if not _is_traced(survey) and not probe.overruns(survey.lowest, survey.highest).any():
            return None
        outcome = _run(identity, probe.judge_survey, function.constants, cases, survey)
        return _bad_index(outcome, probe.sites, role)

    return _fenced(function, search)


def has_sites(function: Computation | None) -> bool:
    """Whether there is a function, and it indexes at all."""
    return function is not None and "indexing" in function.program.traits


def lines_that_index(function: Computation) -> set[str]:
    """The lines of the user's own code at which a function has sites."""

    def lines_in(program: Listing, path: Path) -> Iterator[str]:
        for step in program.steps:
            if rules.is_indexing(step.primitive):
                yield users_line((*path, step))
            for body in step.bodies:
                yield from lines_in(body, (*path, step))

    return set(lines_in(function.program, ())) - {""}


def _fenced(function: Computation, search: Callable[[], BadIndex | None]) -> BadIndex | None:
    """What `search` finds. It reads the parameters of primitives, which a later JAX may change."""
    if not has_sites(function):
        return None

    def attempt() -> BadIndex | Exception | None:
        try:
            return search()
        except Exception as error:
            if fences.is_callback_error(error):  # the user's own code raised it
                return error
            raise

    with plain_settings():
        found = fences.fenced("check indices", attempt, None, loss=_LOSS)
    if isinstance(found, Exception):
        raise found
    return found


def _doubts(function: Computation, inputs: list[Any], **options: Any) -> dict[int, IndexSite]:
    constants = function.packing.unpack(function.constants, pick=operator.getitem)
    return unproven(function.program, constants, inputs, **options)


def _probe_of(function: Computation, doubts: dict[int, IndexSite], is_density: bool) -> IndexProbe:
    sites = list(doubts.values())
    return IndexProbe(function.program, function.packing, sites, is_density, function.home)


def _run(identity: Hashable, method: Callable, *arguments: PyTree, is_brief: bool = True) -> Any:
    """Compile a method of an `IndexProbe` once for each identity, and call it.

    The result is on the host, unless it is being traced.
    """
    # Under `jit` even a constant becomes a tracer.
    is_traced = _is_traced(arguments, jax.device_put(0))
    options = _QUICK_TO_COMPILE if is_brief and not is_traced else None
    programs = _cache(identity)
    name = method.__name__, is_traced
    if name not in programs:
        programs[name] = jax.jit(method, compiler_options=options)
    result = programs[name](*arguments)
    return result if is_traced else jax.device_get(result)


@functools.lru_cache(maxsize=16)
def _cache(identity: Hashable) -> dict[Hashable, Any]:
    """The compiled methods of one probe. They hold no data."""
    return {}


def _is_traced(*trees: PyTree) -> bool:
    return any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(trees))


def _bad_index(
    outcome: tuple[Any, Any, Any], sites: list[IndexSite], role: Role
) -> BadIndex | None:
    """A probe's outcome with the words for it, or None if it is known to have found nothing."""
    axis, lowest, highest = outcome
    if not _is_traced(axis) and axis < 0:
        return None
    axes = tuple(
        DoubtfulAxis(indexed.size, users_line(site.path), role)
        for site in sites
        for indexed in site.axes
    )
    return BadIndex(axis, lowest, highest, axes)
