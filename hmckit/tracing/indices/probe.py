"""Run a density to see which indices go out of range, and whether that matters.

It matters if the density changes when we disturb what was read or written there. So a padded
index passes however its value is masked away, and nothing here need know about masks.
"""

import itertools
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hmckit.tracing import replay
from hmckit.tracing.indices.sites import IndexSite, index_operands, indexed_axes
from hmckit.tracing.program import Listing, Step
from hmckit.trees import Layout, varying_like

# A start of zeros can hide a term, as in `scale * z[group]`, so points around it are tried too.
_RADII = (0.0, 0.03, 1.0)
_UNDISTURBED, _GENTLE, _STRONG = range(3)
_ROUNDING = 8  # in units of the density's last digit; a GPU's sums vary from run to run
_MOST = np.iinfo(np.int32).max
_DROPPING = {
    "mode": lax.GatherScatterMode.FILL_OR_DROP,
    "indices_are_sorted": False,
    "unique_indices": False,
}


class _Seen(NamedTuple):
    """What a run has met so far."""

    lowest: Array  # of the indices into each axis, of one site after another
    highest: Array
    iterations: Array  # of all `while` loops


def first_that_matters(
    program: Listing, constants: list[Any], sites: list[IndexSite], layout: Layout, start: Array
) -> tuple[Array, Array, Array]:
    """The first of the sites' axes with such an index or −1, and its lowest and highest index."""
    sizes = np.array([axis.size for site in sites for axis in site.axes], np.int32)
    fills = jnp.array([site.fills for site in sites for _ in site.axes])
    counts = itertools.accumulate((len(site.axes) for site in sites), initial=0)
    first_axes = {_identity(site.path): n for site, n in zip(sites, counts, strict=False)}
    noise = np.random.default_rng(0).uniform(-1, 1, start.size)
    points = start[None] + np.outer(_RADII, noise).astype(start.dtype)

    def vary(tree: Any) -> Any:
        return varying_like(jax.tree.map(jnp.asarray, tree), start, constants)

    blank = vary(_Seen(jnp.full_like(sizes, _MOST), jnp.zeros_like(sizes), jnp.int32(0)))

    def at_point(axis: Array, point: Array) -> tuple[Array, Array, _Seen]:
        def once(limit: Array, how: Array) -> tuple[Array, Any]:
            inputs = [blank, *jax.tree.leaves(layout.unflatten(point))]
            seen, value, *_ = _Run(first_axes, axis, how, limit).body(
                program, constants, (), inputs
            )
            # A disturbed loop might never end.
            return jnp.minimum(limit, 2 * seen.iterations + 100), (value, seen)

        values, seen = lax.scan(once, vary(np.int32(_MOST)), jnp.arange(3))[1]
        plain = values[0]
        disturbed = values[1:]
        close = jnp.isclose(disturbed, plain, _ROUNDING * jnp.finfo(plain.dtype).eps, 0)
        # A NaN proves nothing, since it survives a mask that multiplies by zero.
        changes = (~close & ~jnp.isnan(disturbed)).any()
        return changes, jnp.isfinite(plain), jax.tree.map(lambda x: x[0], seen)

    def try_axis(state: tuple[Array, Array, _Seen]) -> tuple[Array, Array, _Seen]:
        axis = state[0]
        changes, finite, seen = lax.map(partial(at_point, axis), points)
        # NumPyro turns the fill for a category that does not exist into −∞, whatever the fill is.
        matters = changes.any() | (fills[axis] & ~finite.any())
        seen = jax.tree.map(lambda x: x[0], seen)
        guilty = matters & (axis >= 0)
        later = ((seen.lowest < 0) | (seen.highest >= sizes)) & (np.arange(sizes.size) > axis)
        following = jnp.append(later, True).argmax().astype(np.int32)
        return vary((jnp.where(guilty, axis, following), guilty, seen))

    # The first round disturbs nothing, and finds the axes that the start overruns.
    first = vary((np.int32(-1), False, blank))
    axis, guilty, seen = lax.while_loop(lambda s: ~s[1] & (s[0] < sizes.size), try_axis, first)
    return jnp.where(guilty, axis, -1), seen.lowest[axis], seen.highest[axis]


def _identity(path: replay.Path) -> tuple[int, ...]:
    return tuple(map(id, path))


class _Run(NamedTuple):
    """One evaluation, with one axis disturbed. A `_Seen` leads its inputs and outputs."""

    first_axes: dict[tuple[int, ...], int]  # the number of each site's first axis
    axis: Array
    how: Array
    max_iterations: Array

    def body(self, program: Listing, constants: Any, path: replay.Path, inputs: Any) -> list[Any]:
        seen, *inputs = inputs

        def apply(path: replay.Path, values: list[Any]) -> Sequence[Any]:
            nonlocal seen
            # In a `shard_map` all values vary alike here, whatever they did in the trace.
            step = path[-1]
            values = varying_like(values, seen)
            if step.primitive.name == "pvary":
                return values
            if step.kind in replay.CONTROL_FLOW:
                seen, *outputs = self.control_flow(path, seen, values)
                return outputs
            outputs = list(replay.apply_step(step, values))
            if (first := self.first_axes.get(_identity(path))) is not None:
                seen, touched = self.watch(step, values, first, seen)
                outputs = [jnp.where(touched, _disturb(outputs[0], self.how), outputs[0])]
            return outputs

        outputs = replay.walk(program, constants, inputs, apply, path)
        return [seen, *varying_like(outputs, seen)]

    def control_flow(self, path: replay.Path, seen: _Seen, values: list[Any]) -> Sequence[Any]:
        step = path[-1]
        params = path[-1].params
        parts, values = replay.split(step, values)
        bodies = [partial(self.body, *part, path) for part in parts]
        if step.kind == "cond":
            return lax.switch(values[0], bodies, [seen, *values[1:]])
        if step.kind == "checkpoint":
            return bodies[0]([seen, *values])
        if step.kind == "scan":
            shared = values[: params["num_shared"]]
            values = values[params["num_shared"] :]
            params = params | {"num_shared": 0, "num_carried": params["num_carried"] + 1}
            return replay.CONTROL_FLOW["scan"](
                [seen, *values], lambda x: bodies[0]([x[0], *shared, *x[1:]]), **params
            )
        for_test = values[: params["cond_nconsts"]]
        values = values[params["cond_nconsts"] :]
        for_body = values[: params["body_nconsts"]]
        carry = values[params["body_nconsts"] :]

        def tested(seen: _Seen, *carry: Any) -> list[Any]:
            seen, goes_on = bodies[0]([seen, *for_test, *carry])
            seen = seen._replace(iterations=seen.iterations + 1)
            return [goes_on & (seen.iterations < self.max_iterations), seen, *carry]

        def advance(state: list[Any]) -> list[Any]:
            return tested(*bodies[1]([state[1], *for_body, *state[2:]]))

        return lax.while_loop(lambda state: state[0].any(), advance, tested(seen, *carry))[1:]

    def watch(self, step: Step, values: list[Any], first: int, seen: _Seen) -> tuple[_Seen, Array]:
        """Note a site's indices, and mark the entries of its output that are to be disturbed."""
        given = index_operands(step, values)
        indices = (given[0] if given[0].ndim else jnp.stack(given)).astype(np.int32)
        sizes, widths = np.array(indexed_axes(step, values), np.int32).T
        own = slice(first, first + sizes.size)
        rows = indices.reshape(-1, sizes.size)
        seen = seen._replace(
            lowest=seen.lowest.at[own].min(rows.min(0)),
            highest=seen.highest.at[own].max(rows.max(0) + widths - 1),
        )
        nearest = jnp.clip(rows, 0, (sizes - widths)[None]).reshape(indices.shape)
        chosen = (np.arange(own.start, own.stop) == self.axis) & (self.how != _UNDISTURBED)
        bad = ((indices != nearest) & jnp.broadcast_to(chosen, indices.shape)).any(-1)

        name = step.primitive.name
        operand = values[0]
        if name == "dynamic_slice":
            return seen, bad
        if name == "gather":
            return seen, jnp.expand_dims(bad, step.params["dimension_numbers"].offset_dims)
        # Make only the bad updates, at the nearest places. One that changes nothing there, as when
        # it adds zero, has been masked away.
        if name != "dynamic_update_slice":
            values = [operand, jnp.where(bad[..., None], nearest, -1), values[2]]
            step = step._replace(params=step.params | _DROPPING)
        (updated,) = replay.apply_step(step, varying_like(values, seen))
        return seen, bad.any() & (updated != operand) & ~jnp.isnan(updated)


def _disturb(x: Array, how: Array) -> Array:
    """Other values. The gentle ones keep a scale positive, and a probability below 1."""
    if x.dtype == bool:
        return ~x
    if jnp.issubdtype(x.dtype, jnp.integer):
        filled = x == jnp.iinfo(x.dtype).min
        return jnp.where(how == _GENTLE, jnp.where(filled | (x == 0), 1, x - 1), x + 1)
    if not jnp.issubdtype(x.dtype, jnp.inexact):
        return x
    x = jnp.where(jnp.isfinite(x), x, 0)
    return jnp.where(how == _GENTLE, 0.6 * x + 0.123, x + 10 * (1 + abs(x)))
