"""Roll a Python loop over scalars back into operations on vectors.

XLA compiles a kernel for each scalar of a gradient, so hundreds of scalar leaves take it half a
minute. A step's *depth* is the length of the longest chain of steps from the inputs to it. Steps
of the same depth cannot depend on one another, so those that are alike are taken as one, by `vmap`.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hmckit.fences import fenced
from hmckit.tracing import replay, rules
from hmckit.tracing.program import Fixed, Hoisted, Listing, Operand, Step

# A group with fewer steps than this compiles in a moment as it is.
_FEWEST_TO_ROLL = 32

# No gradient passes back through these primitives.
_WITHOUT_GRADIENT = ("stop_gradient", "floor", "ceil", "round", "sign")


class _Member(NamedTuple):
    """One step of a group that may be taken together."""

    step: Step
    depth: int
    first_slot: int  # of its outputs


def rolled(program: Listing) -> Callable[[Sequence[Any], Sequence[Any]], list[Any]]:
    """`partial(replay.run, program)` for a program without calls, with like steps joined."""
    if any(step.has_effects for step in program.steps):  # they must stay in their order
        return partial(replay.run, program)
    groups: list[list[_Member]] = fenced("join like steps", partial(_groups, program), fallback=[])
    if all(len(group) < _FEWEST_TO_ROLL for group in groups):
        return partial(replay.run, program)
    return partial(_run, program, groups)


def _groups(program: Listing) -> list[list[_Member]]:
    """All the steps in groups of like ones, in the order of their depth.

    Steps that a gradient passes through are kept apart from the others. In one vector, the others
    would be differentiated too, and an infinite derivative times their zero weight would be NaN.
    """
    depths = [0] * program.num_inputs  # by slot
    differentiated = _differentiated(program)
    groups = defaultdict[Hashable, list[_Member]](list)
    for step in program.steps:
        operand_depths = [depths[x] for x in step.operands if isinstance(x, int)]
        depth = 1 + max(operand_depths, default=0)
        first_slot = len(depths)
        key = (depth, first_slot in differentiated, _likeness(step))
        groups[key].append(_Member(step, depth, first_slot))
        depths += [depth] * len(step.avals)
    return sorted(groups.values(), key=lambda group: group[0].depth)


def _likeness(step: Step) -> Hashable:
    """Equal for steps that apply one of JAX's primitives in the same way, to give one scalar."""
    is_plain = not step.bodies and "callback" not in step.params
    shapes = [getattr(aval, "shape", None) for aval in step.avals]
    if is_plain and step.operands and shapes == [()] and rules.is_from_jax(step.primitive):
        operand_kinds = tuple(map(type, step.operands))
        return step.primitive, step.avals, operand_kinds, tuple(step.params.items())
    return object()  # equal to nothing else


def _differentiated(program: Listing) -> set[int]:
    """The slots that a gradient passes through, on its way back from the outputs."""
    reached = {x for x in program.outputs if isinstance(x, int)}
    first_slot = program.num_inputs + sum(len(step.avals) for step in program.steps)
    for step in reversed(program.steps):
        first_slot -= len(step.avals)
        has_gradient = any(
            slot in reached and jnp.issubdtype(aval.dtype, jnp.inexact)
            for slot, aval in enumerate(step.avals, first_slot)
        )
        if has_gradient and step.primitive.name not in _WITHOUT_GRADIENT:
            reached.update(x for x in step.operands if isinstance(x, int))
    return reached


def _run(
    program: Listing, groups: list[list[_Member]], constants: Sequence[Any], inputs: Sequence[Any]
) -> list[Any]:
    """The program's outputs, with each group that is large enough taken as one step."""
    slots = dict(enumerate(inputs))
    vectors: dict[tuple[int, ...], Any] = {}  # each rolled group's result, by the slots it fills

    def read(operand: Operand) -> Any:
        if isinstance(operand, Fixed):
            return operand.value
        if isinstance(operand, Hoisted):
            return constants[operand.number]
        return slots[operand]

    def values_of(step: Step) -> list[Any]:
        return [read(operand) for operand in step.operands]

    def as_vector(column: tuple[Any, ...]) -> Any:
        """The operands in one place, such as the first, of all the steps of a group."""
        if all(isinstance(x, int) for x in column) and column in vectors:
            return vectors[column]
        scalars = [read(operand) for operand in column]
        if all(isinstance(x, Fixed) for x in column):
            return jnp.asarray(np.stack(scalars))
        return jnp.stack(scalars)

    for group in groups:
        steps = [member.step for member in group]
        if len(group) >= _FEWEST_TO_ROLL and _are_like_scalars(list(map(values_of, steps))):
            columns = zip(*(step.operands for step in steps), strict=True)
            operands = [as_vector(column) for column in columns]
            (vector,) = jax.vmap(partial(replay.apply_step, steps[0]))(operands)
            filled = tuple(member.first_slot for member in group)
            vectors[filled] = vector
            slots.update(zip(filled, jnp.unstack(vector), strict=True))
        else:
            for member in group:
                outputs = replay.apply_step(member.step, values_of(member.step))
                slots.update(enumerate(outputs, member.first_slot))
    return [read(operand) for operand in program.outputs]


def _are_like_scalars(rows: list[list[Any]]) -> bool:
    """Whether the operands of several steps are single numbers, with the same dtypes in each."""
    forms = {tuple((x.shape, x.dtype) for x in map(jax.typeof, row)) for row in rows}
    if len(forms) > 1:
        return False
    return all(not shape and isinstance(dtype, np.dtype) for shape, dtype in forms.pop())
