"""Roll a Python loop over scalars back into operations on vectors.

XLA compiles a kernel for each scalar of a gradient, so hundreds of scalar leaves take it half a
minute. Steps that are alike, and equally far from the inputs, can be taken as one.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hmckit.tracing import replay, rules
from hmckit.tracing.program import Fixed, Hoisted, Listing, Operand, Step

_FEWEST = 32  # like steps; fewer compile in a moment as they are
_FLAT = ("stop_gradient", "floor", "ceil", "round", "sign")

_Group = list[tuple[int, Step]]  # steps that are taken together, each with its first output's slot


def rolled(program: Listing) -> Callable[[Sequence[Any], Sequence[Any]], list[Any]]:
    """`partial(replay.run, program)` for a program without calls, with like steps joined."""
    depths = [0] * program.num_inputs
    groups = defaultdict[Hashable, _Group](list)
    live = _differentiated(program)
    for step in program.steps:
        depth = 1 + max((depths[x] for x in step.operands if isinstance(x, int)), default=0)
        groups[depth, len(depths) in live, _likeness(step)].append((len(depths), step))
        depths += [depth] * len(step.avals)
    is_ordered = any(step.has_effects for step in program.steps)
    if is_ordered or all(len(group) < _FEWEST for group in groups.values()):
        return partial(replay.run, program)
    return partial(_run, program, sorted(groups.values(), key=lambda group: depths[group[0][0]]))


def _likeness(step: Step) -> Hashable:
    is_own = rules.is_from_jax(step.primitive) and not step.bodies and "callback" not in step.params
    if is_own and step.operands and [getattr(x, "shape", None) for x in step.avals] == [()]:
        return step.primitive, step.avals, *map(type, step.operands), *step.params.items()
    return object()


def _differentiated(program: Listing) -> set[int]:
    """The slots that a gradient passes through. Beside them, an idle one could give 0 × ∞."""
    live = {x for x in program.outputs if isinstance(x, int)}
    end = program.num_inputs + sum(len(step.avals) for step in program.steps)
    for step in reversed(program.steps):
        end -= len(step.avals)
        outputs = (aval for i, aval in enumerate(step.avals) if end + i in live)
        if step.primitive.name not in _FLAT and any(
            jnp.issubdtype(aval.dtype, jnp.inexact) for aval in outputs
        ):
            live.update(x for x in step.operands if isinstance(x, int))
    return live


def _run(
    program: Listing, groups: list[_Group], constants: Sequence[Any], inputs: Sequence[Any]
) -> list[Any]:
    slots = dict(enumerate(inputs))
    vectors: dict[tuple[int, ...], Any] = {}  # by the slots that they hold

    def read(x: Operand) -> Any:
        if isinstance(x, Fixed | Hoisted):
            return x.value if isinstance(x, Fixed) else constants[x.number]
        return slots[x]

    def stack(column: tuple[Any, ...]) -> Any:
        if all(isinstance(x, int) for x in column) and column in vectors:
            return vectors[column]
        is_fixed = all(isinstance(x, Fixed) for x in column)
        return jnp.asarray((np if is_fixed else jnp).stack([*map(read, column)]))

    for group in groups:
        firsts, steps = zip(*group, strict=True)
        if len(group) < _FEWEST or not _are_like_scalars([[*map(read, s.operands)] for s in steps]):
            for first, step in group:
                slots.update(enumerate(replay.apply_step(step, [*map(read, step.operands)]), first))
        else:
            columns = map(stack, zip(*(step.operands for step in steps), strict=True))
            (vectors[firsts],) = jax.vmap(partial(replay.apply_step, steps[0]))([*columns])
            slots.update(zip(firsts, jnp.unstack(vectors[firsts]), strict=True))
    return [*map(read, program.outputs)]


def _are_like_scalars(rows: list[list[Any]]) -> bool:
    first, *others = {tuple((x.shape, x.dtype) for x in map(jax.typeof, row)) for row in rows}
    return not others and all(not shape and isinstance(dtype, np.dtype) for shape, dtype in first)
