"""Run a function to see which indices go out of range, and whether that matters.

It matters if the result changes when we disturb what was read or written there. So a padded
index passes however its value is masked away, and nothing here need know about masks.

A *case* is one value of all the function's inputs. The axes of all the doubtful sites are numbered
in one series, and are judged one at a time.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hmckit.base import Numeric
from hmckit.tracing.constants import Packing
from hmckit.tracing.indices.disturbed import Disturbance, DisturbedRun, Seen, first_axes
from hmckit.tracing.indices.sites import IndexSite
from hmckit.tracing.meshes import Home
from hmckit.tracing.program import Listing
from hmckit.trees import varying_like

# A start of zeros can hide a term, as in `scale * z[group]`, so points this far away are tried too.
_RADII = (0.0, 0.03, 1.0)
# A change of so many units in the last digit is no change, since a GPU's sums vary from run to run.
_ROUNDING = 8
# A number beyond this stands for infinity, and says nothing of the size of the data.
_LARGEST_DATUM = 1e15
# Of the cases that overrun an axis, so many are disturbed, besides the two that overrun it most.
# One would not do, as a disturbance often leaves a discrete result, such as a label, unchanged.
_NUM_PICKED = 14
# A disturbed loop might never end. It gets twice the iterations of the plain run, and these more.
_SPARE_ITERATIONS = 100
_NO_LIMIT = np.int32(np.iinfo(np.int32).max)
_NO_AXIS = np.int32(-1)

# The axis of an index that matters or −1, and the lowest and the highest index into that axis.
Outcome = tuple[Array, Array, Array]


class IndexSurvey(NamedTuple):
    """For each axis, its lowest and highest index in any case, and the cases worth disturbing."""

    lowest: Array
    highest: Array
    picked: Array


class _AxisSearch(NamedTuple):
    """The state of the loop over axes."""

    axis: Array  # the one to judge next, or the guilty one
    is_guilty: Array
    lowest: Array
    highest: Array


def points_around(start: Numeric) -> Numeric:
    """A flat position of shape (1, d), and below it some points nearby."""
    noise = np.random.default_rng(0).uniform(-1, 1, start.shape[1])
    return start + np.outer(_RADII, noise).astype(start.dtype)


@dataclass(frozen=True, eq=False)
class IndexProbe:
    """A traced function and its doubtful sites. It holds no data, and so can stay in a cache.

    Its methods take the function's packed constants, and its inputs with a leading axis of cases.
    """

    program: Listing
    packing: Packing
    sites: list[IndexSite]
    is_density: bool
    home: Home | None = None

    @property
    def sizes(self) -> np.ndarray:
        """The size of each axis."""
        return np.array([axis.size for site in self.sites for axis in site.axes], np.int32)

    def overruns(self, lowest: Numeric, highest: Numeric) -> Numeric:
        """For each axis, whether these indices into it are out of range."""
        return (lowest < 0) | (highest >= np.broadcast_to(self.sizes, highest.shape))

    def judge_first_case(self, constants: list[Any], cases: list[Array]) -> Outcome:
        """Judge the axes that the first case overruns. The other cases only help to judge them."""

        def judge(search: _AxisSearch) -> _AxisSearch:
            matters, seen = self._matters(constants, cases, search.axis)
            return search._replace(
                is_guilty=matters & (search.axis != _NO_AXIS),
                lowest=seen.lowest[0],
                highest=seen.highest[0],
            )

        # The first round disturbs nothing, and only finds the indices. Making it a round of the
        # same loop means that the function is compiled once.
        nothing = Seen.nothing(self.sizes.size)
        first = _AxisSearch(
            jnp.asarray(_NO_AXIS), jnp.asarray(False), nothing.lowest, nothing.highest
        )
        return self._first_guilty(judge, first, (constants, cases))

    def survey(self, constants: list[Any], cases: list[Array]) -> IndexSurvey:
        """Find the indices of every case. XLA drops all the work that they do not depend on."""

        def indices_of(case: list[Array]) -> tuple[Array, Array]:
            run = self._run(_NO_AXIS, Disturbance.NONE, 0.0, _NO_LIMIT)
            seen, _ = self._evaluate(run, constants, case)
            return seen.lowest, seen.highest

        lowest, highest = lax.map(indices_of, cases)  # shaped (case, axis)
        # Pick cases that are evenly spread among those that overrun each axis.
        count_so_far = self.overruns(lowest, highest).astype(np.float32).cumsum(0)
        shares = np.linspace(0, 1, _NUM_PICKED, endpoint=False, dtype=np.float32)
        ranks = jnp.outer(shares, count_so_far[-1])
        spread = (count_so_far[None] > ranks[:, None]).argmax(1)
        picked = jnp.vstack([lowest.argmin(0), highest.argmax(0), spread])
        return IndexSurvey(lowest.min(0), highest.max(0), picked.T)

    def judge_survey(
        self, constants: list[Any], cases: list[Array], survey: IndexSurvey
    ) -> Outcome:
        """Judge the axes that any case overruns."""

        def judge(search: _AxisSearch) -> _AxisSearch:
            picked = [x[survey.picked[search.axis]] for x in cases]
            matters, _ = self._matters(constants, picked, search.axis)
            return search._replace(is_guilty=matters)

        first = _AxisSearch(
            jnp.asarray(_NO_AXIS), jnp.asarray(False), survey.lowest, survey.highest
        )
        first = first._replace(axis=self._next_axis(first))
        return self._first_guilty(judge, first, (constants, cases))

    def _first_guilty(
        self, judge: Callable[[_AxisSearch], _AxisSearch], first: _AxisSearch, inputs: Any
    ) -> Outcome:
        """Judge one overrun axis after another, until one is guilty or none is left."""

        def goes_on(search: _AxisSearch) -> Array:
            return ~search.is_guilty & (search.axis < self.sizes.size)

        def advance(search: _AxisSearch) -> _AxisSearch:
            search = judge(search)
            axis = jnp.where(search.is_guilty, search.axis, self._next_axis(search))
            return varying_like(search._replace(axis=axis), inputs)

        last = lax.while_loop(goes_on, advance, varying_like(first, inputs))
        axis = jnp.where(last.is_guilty, last.axis, _NO_AXIS)
        return axis, last.lowest[last.axis], last.highest[last.axis]

    def _next_axis(self, search: _AxisSearch) -> Array:
        """The next axis that is overrun, or the number of axes if there is none."""
        is_later = np.arange(self.sizes.size, dtype=np.int32) > search.axis
        is_candidate = self.overruns(search.lowest, search.highest) & is_later
        return jnp.append(is_candidate, True).argmax().astype(np.int32)

    def _matters(self, constants: list[Any], cases: list[Array], axis: Array) -> tuple[Array, Seen]:
        """Whether disturbing this axis changes the result in any case, and what each case saw."""
        data_size = _largest_finite(
            [x for x in self.packing.unpack(constants) if np.ndim(x)], below=_LARGEST_DATUM
        )
        try_case = partial(self._try_case, constants, axis, data_size)
        changes, is_finite, seen = lax.map(try_case, cases)
        if not self.is_density:
            return changes.any(), seen
        # NumPyro turns the fill for a category that does not exist into −∞, whatever the fill is.
        fills = jnp.array([site.fills for site in self.sites for _ in site.axes])
        return changes.any() | (fills[axis] & ~is_finite.any()), seen

    def _try_case(
        self, constants: list[Any], axis: Array, data_size: Array, case: list[Array]
    ) -> tuple[Array, Array, Seen]:
        """Run one case under each disturbance, the first of which is none.

        Returns whether the result changes, whether a density is finite, and what the plain run saw.
        """

        def once(carry: tuple[Array, Array], how: Array) -> tuple[tuple[Array, Array], Any]:
            max_iterations, size = carry
            run = self._run(axis, how, size, max_iterations)
            seen, results = self._evaluate(run, constants, case)
            # A large disturbance must show beside the result, which is often a sum of squares.
            size_to_show = jnp.maximum(size, jnp.sqrt(_largest_finite(results)))
            from_plain_run = 2 * seen.iterations + _SPARE_ITERATIONS, size_to_show
            is_plain = how == Disturbance.NONE
            carry = jax.tree.map(partial(jnp.where, is_plain), from_plain_run, carry)
            return carry, (seen, results)

        first = varying_like((jnp.asarray(_NO_LIMIT), data_size), case, constants)
        _, (seen, results) = lax.scan(once, first, jnp.arange(len(Disturbance), dtype=np.int32))
        is_finite = jnp.isfinite(results[0][0]) if self.is_density else jnp.asarray(True)
        return _changes(results, seen.num_nans), is_finite, jax.tree.map(lambda x: x[0], seen)

    def _run(self, axis: Any, how: Any, size: Any, max_iterations: Any) -> DisturbedRun:
        # A NaN in a density reaches its value, so only other functions need theirs counted.
        counts_nans = not self.is_density
        numbers = map(jnp.asarray, (axis, how, size, max_iterations))
        return DisturbedRun(first_axes(self.sites), counts_nans, *numbers)

    def _evaluate(
        self, run: DisturbedRun, constants: list[Any], case: list[Array]
    ) -> tuple[Seen, list[Array]]:
        """What a run saw, and those of its results that can be compared."""

        def bind(constants: list[Any]) -> Callable[..., list[Any]]:
            def disturbed(*case: Array) -> list[Any]:
                nothing = varying_like(Seen.nothing(self.sizes.size), case, constants)
                return run.body(self.program, self.packing.unpack(constants), (), [nothing, *case])

            return disturbed

        function = self.home.bind(bind, constants) if self.home else bind(constants)
        seen, *results = function(*case)
        if self.is_density:
            results = results[:1]  # any others are its gradient
        return seen, [jnp.asarray(x) for x in results if _holds_numbers(x)]


def _changes(results: list[Array], num_nans: Array) -> Array:
    """Whether the disturbances show in the results, which have a leading axis of disturbances."""
    # A new NaN proves nothing, since it survives a mask that multiplies by zero. Nor does a
    # label or a choice that was made from one.
    is_spoilt = num_nans > num_nans[Disturbance.NONE]
    is_same = ~is_spoilt
    is_changed = jnp.zeros_like(is_spoilt)
    for result in results:
        same, changed = _compared_with_first(result.reshape(len(result), -1))
        is_same &= same.all(1)
        is_changed |= changed.any(1) & ~is_spoilt
    by_small = is_changed[Disturbance.GENTLE] | is_changed[Disturbance.STRONG]
    # A mask that adds a large number, such as −1e9 before a softmax, is undone by a larger
    # disturbance in one direction. So a large one counts only if it shows in both directions.
    large = np.array([Disturbance.FAR_UP, Disturbance.FAR_DOWN])
    by_large = is_changed[large].any() & ~is_same[large].any()
    return by_small | by_large


def _compared_with_first(rows: Array) -> tuple[Array, Array]:
    """Which entries are as in the first row, and which have changed. A new NaN is neither."""
    plain = rows[:1]
    if not jnp.issubdtype(rows.dtype, jnp.inexact):
        return rows == plain, rows != plain
    size = jnp.where(jnp.isfinite(plain), abs(plain), 0).max(initial=0)
    rounding = _ROUNDING * jnp.finfo(rows.dtype).eps * size
    same = (rows == plain) | (abs(rows - plain) <= rounding) | (jnp.isnan(rows) & jnp.isnan(plain))
    return same, ~same & ~jnp.isnan(rows)


def _largest_finite(arrays: list[Any], below: float = np.inf) -> Array:
    """The largest magnitude below a limit among the arrays' entries, as a float32."""
    magnitudes = (abs(jnp.asarray(x)).astype(np.float32) for x in arrays if _holds_numbers(x))
    largest = (jnp.where(x < below, x, 0).max(initial=0) for x in magnitudes)
    return reduce(jnp.maximum, largest, jnp.float32(0))


def _holds_numbers(x: Any) -> bool:
    """False for a random key, a `jax.Ref`, and the empty gradient of an integer."""
    if isinstance(x, jax.Ref):
        return False
    return jnp.issubdtype(x.dtype, jnp.number) or jnp.issubdtype(x.dtype, jnp.bool_)
