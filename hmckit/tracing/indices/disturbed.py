"""Evaluate a traced function, noting its indices and disturbing what one axis has out of range."""

import enum
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hmckit.meshes import abstract, known_sharding
from hmckit.tracing import replay
from hmckit.tracing.indices.sites import IndexSite, index_operands, indexed_axes
from hmckit.tracing.program import Listing, Step
from hmckit.trees import varying_like

# A large disturbance sets an integer to this, or to its negative. No real index is half as large.
_FAR_INTEGER = 2**30
# With these parameters, a scatter skips the updates whose index is −1.
_DROPPING = {
    "mode": lax.GatherScatterMode.FILL_OR_DROP,
    "indices_are_sorted": False,
    "unique_indices": False,
}


class Disturbance(enum.IntEnum):
    """How a value that was read or written out of range is changed."""

    NONE = 0
    GENTLE = 1  # a scale stays positive, and a probability stays below 1
    STRONG = 2  # about tenfold
    # These move it by the size of the data. Beside prices near 300,000, the others are lost in
    # the rounding of the result.
    FAR_UP = 3
    FAR_DOWN = 4


class Seen(NamedTuple):
    """What a run has met so far.

    Attributes:
        lowest: The lowest index into each axis, of one site after another.
        highest: The highest index into each.
        iterations: Those of all `while` loops together.
        num_nans: The NaNs that were turned into integers or booleans, as by a comparison.
    """

    lowest: Array
    highest: Array
    iterations: Array
    num_nans: Array

    @classmethod
    def nothing(cls, num_axes: int) -> "Seen":
        """Before the first step."""
        lowest = jnp.full(num_axes, np.iinfo(np.int32).max, np.int32)
        return cls(lowest, jnp.zeros_like(lowest), jnp.int32(0), jnp.int32(0))


def first_axes(sites: list[IndexSite]) -> dict[tuple[int, ...], int]:
    """The number of each site's first axis, by the identity of the site's path."""
    numbers = {}
    count = 0
    for site in sites:
        numbers[_identity(site.path)] = count
        count += len(site.axes)
    return numbers


def _on_current_mesh(tree: Any) -> Any:
    """The probe's own numbers, given the kinds of axes that the present step has."""
    current = jax.sharding.get_abstract_mesh()

    def moved(x: Any) -> Any:
        sharding = known_sharding(x)
        if sharding is None or current.empty or abstract(sharding.mesh) == current:
            return x
        return jax.sharding.reshard(x, jax.P())

    return jax.tree.map(moved, tree)


def _identity(path: replay.Path) -> tuple[int, ...]:
    return tuple(map(id, path))


class DisturbedRun(NamedTuple):
    """One evaluation. A `Seen` goes before the inputs and the outputs of every body in it.

    Attributes:
        first_axes: From the function of that name.
        counts_nans: Whether to keep `Seen.num_nans` up to date.
        axis: The number of the axis to disturb.
        how: A `Disturbance`.
        size: How far a large disturbance moves a float.
        max_iterations: All `while` loops end once they have made this many between them.
    """

    first_axes: dict[tuple[int, ...], int]
    counts_nans: bool
    axis: Array
    how: Array
    size: Array
    max_iterations: Array

    def body(self, program: Listing, constants: Any, path: replay.Path, inputs: Any) -> list[Any]:
        """Run the whole function, or the body of a loop or a branch that lies at `path` in it."""
        seen, *inputs = inputs

        def apply(path: replay.Path, values: list[Any]) -> Sequence[Any]:
            nonlocal seen
            step = path[-1]
            if replay.is_on_other_mesh(step):
                with jax.sharding.use_abstract_mesh(step.mesh):
                    seen = _on_current_mesh(seen)
                    outputs = apply(path, values)
                seen = _on_current_mesh(seen)
                return outputs
            # In a `shard_map` all values vary alike here, whatever they did in the trace.
            values = varying_like(values, seen)
            if step.primitive.name == "pvary":
                return values
            if step.kind in replay.CONTROL_FLOW:
                seen, *outputs = self._control_flow(path, seen, values)
                return outputs
            if self.counts_nans:
                seen = seen._replace(num_nans=seen.num_nans + _nans_lost(step, values))
            outputs = list(replay.apply_step(step, values))
            first_axis = self.first_axes.get(_identity(path))
            if first_axis is None:
                return outputs
            run = _on_current_mesh(self)
            seen, touched = run._watch(step, values, first_axis, seen)
            return [jnp.where(touched, run._disturb(outputs[0]), outputs[0])]

        outputs = replay.walk(program, constants, inputs, apply, path)
        return [seen, *varying_like(outputs, seen)]

    def _control_flow(self, path: replay.Path, seen: Seen, values: list[Any]) -> Sequence[Any]:
        step = path[-1]
        parts, values = replay.split(step, values)
        bodies = [partial(self.body, program, constants, path) for program, constants in parts]
        if step.kind == "cond":
            branch, *operands = values
            return lax.switch(branch, bodies, [seen, *operands])
        if step.kind == "checkpoint":
            return bodies[0]([seen, *values])
        if step.kind == "scan":
            return _scan(bodies[0], seen, values, step.params)
        return self._while(bodies, seen, values, step.params)

    def _while(self, bodies: list[Any], seen: Seen, values: list[Any], params: dict) -> list[Any]:
        test, body = bodies
        num_for_test = params["cond_nconsts"]
        num_shared = num_for_test + params["body_nconsts"]
        for_test = values[:num_for_test]
        for_body = values[num_for_test:num_shared]

        def tested(seen: Seen, carry: list[Any]) -> tuple[Array, Seen, list[Any]]:
            seen, goes_on = test([seen, *for_test, *carry])
            seen = seen._replace(iterations=seen.iterations + 1)
            return goes_on & (seen.iterations < self.max_iterations), seen, carry

        def advance(state: tuple[Array, Seen, list[Any]]) -> tuple[Array, Seen, list[Any]]:
            _, seen, carry = state
            seen, *carry = body([seen, *for_body, *carry])
            return tested(seen, carry)

        first = tested(seen, values[num_shared:])
        _, seen, carry = lax.while_loop(lambda state: state[0].any(), advance, first)
        return [seen, *carry]

    def _watch(
        self, step: Step, values: list[Any], first_axis: int, seen: Seen
    ) -> tuple[Seen, Array]:
        """Note a site's indices, and mark the entries of its output that are to be disturbed."""
        given = index_operands(step, values)
        indices = (given[0] if given[0].ndim else jnp.stack(given)).astype(np.int32)
        sizes, widths = np.array(indexed_axes(step, values), np.int32).T
        own_axes = slice(first_axis, first_axis + sizes.size)
        rows = indices.reshape(-1, sizes.size)
        seen = seen._replace(
            lowest=seen.lowest.at[own_axes].min(rows.min(0)),
            highest=seen.highest.at[own_axes].max(rows.max(0) + widths - 1),
        )
        nearest = jnp.clip(rows, 0, (sizes - widths)[None]).reshape(indices.shape)
        is_chosen = np.arange(own_axes.start, own_axes.stop, dtype=np.int32) == self.axis
        is_bad = (indices != nearest) & jnp.broadcast_to(is_chosen, indices.shape)
        # An index may itself have been read out of range, as in `a[region[group]]`. A large
        # disturbance then passes on from the index to what is read there.
        is_far = (indices > _FAR_INTEGER // 2) | (indices < -_FAR_INTEGER // 2)
        is_bad |= is_far & self._is_large
        is_bad = is_bad.any(-1) & (self.how != Disturbance.NONE)
        return seen, _touched(step, values, is_bad, nearest, seen)

    @property
    def _is_large(self) -> Array:
        return (self.how == Disturbance.FAR_UP) | (self.how == Disturbance.FAR_DOWN)

    def _disturb(self, x: Array) -> Array:
        """Other values of the same dtype."""
        if x.dtype == bool:
            return ~x
        goes_up = self.how == Disturbance.FAR_UP
        if jnp.issubdtype(x.dtype, jnp.integer):
            limits = jnp.iinfo(x.dtype)
            # JAX fills with the least integer, from which 1 cannot be taken.
            gentle = jnp.where((x == limits.min) | (x == 0), 1, x - 1)
            strong = x + 1
            highest = jnp.full_like(x, min(limits.max, _FAR_INTEGER))
            lowest = jnp.full_like(x, max(limits.min, -_FAR_INTEGER))
            large = jnp.where(goes_up, highest, lowest)
        elif jnp.issubdtype(x.dtype, jnp.inexact):
            x = jnp.where(jnp.isfinite(x), x, 0)
            gentle = 0.6 * x + 0.123
            strong = x + (10 * (1 + abs(x))).astype(x.dtype)
            large = x + jnp.where(goes_up, self.size, -self.size).astype(x.dtype)
        else:  # random keys
            return x
        small = jnp.where(self.how == Disturbance.GENTLE, gentle, strong)
        return jnp.where(self._is_large, large, small)


def _scan(body: Any, seen: Seen, values: list[Any], params: dict[str, Any]) -> Sequence[Any]:
    """A scan that carries `seen` before its own carry."""
    shared = values[: params["num_shared"]]
    others = values[params["num_shared"] :]

    def advance(inputs: list[Any]) -> list[Any]:
        seen, *carry_and_items = inputs
        return body([seen, *shared, *carry_and_items])

    params = params | {"num_shared": 0, "num_carried": params["num_carried"] + 1}
    return replay.CONTROL_FLOW["scan"]([seen, *others], advance, **params)


def _touched(step: Step, values: list[Any], is_bad: Array, nearest: Array, seen: Seen) -> Array:
    """The entries of a site's output that come from its bad sets of indices."""
    name = step.primitive.name
    if name == "dynamic_slice":
        return is_bad
    if name == "gather":
        return jnp.expand_dims(is_bad, step.params["dimension_numbers"].offset_dims)
    # Make only the bad updates, at the nearest places. One that changes nothing there, as when
    # it adds zero, has been masked away.
    operand = values[0]
    if name != "dynamic_update_slice":
        _, _, updates = values
        values = [operand, jnp.where(is_bad[..., None], nearest, -1), updates]
        step = step._replace(params=step.params | _DROPPING)
    (updated,) = replay.apply_step(step, varying_like(values, seen))
    is_changed = (updated != operand) & (updated == updated)  # a NaN is not equal to itself
    return is_bad.any() & is_changed


def _nans_lost(step: Step, values: list[Any]) -> Any:
    """How many NaNs a step reads, if it returns no floats that could show them."""
    if any(map(_is_float, step.avals)):
        return 0
    return sum(jnp.isnan(x).sum(dtype=np.int32) for x in values if _is_float(x))


def _is_float(x: Any) -> bool:
    return hasattr(x, "dtype") and jnp.issubdtype(x.dtype, jnp.inexact)
