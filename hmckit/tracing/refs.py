"""Let a function read a `jax.Ref`, which is an array that can be changed in place.

Constants are passed to compiled programs, shared among threads and hashed for checkpoints, and a
Ref allows none of that. So the constant is what the Ref holds at this call, as a plain array, and
the program begins by making a Ref of its own from that.
"""

from collections.abc import Sequence
from typing import Any

import jax

from hmckit.tracing.keys import digest
from hmckit.tracing.program import Captured, Constant, Hoisted, Operand, call_step, function_step


def has_refs(constants: Sequence[Constant]) -> bool:
    """Whether any constant is a Ref."""
    return any(isinstance(constant.value, jax.Ref) for constant in constants)


def writes_to_refs(jaxpr: Any) -> bool:
    """Whether a traced function changes a Ref that it did not make itself."""
    kinds = [type(effect).__name__ for effect in jaxpr.effects]
    return "WriteEffect" in kinds or "AccumEffect" in kinds


def with_contents_of_refs(captured: Captured, output_avals: Sequence[Any]) -> Captured:
    """The same computation, with each Ref among its constants replaced by what it holds now."""
    program, constants = captured
    steps = []
    plain_constants = []
    operands: list[Operand] = []
    next_slot = program.num_inputs
    for number, constant in enumerate(constants):
        if isinstance(constant.value, jax.Ref):
            contents = constant.value[...]
            plain_constants.append(Constant(contents, jax.typeof(contents), is_number=False))
            steps.append(function_step(_new_ref, [Hoisted(number)], [constant.aval]))
            operands.append(next_slot)
            next_slot += 1
        else:
            plain_constants.append(constant)
            operands.append(Hoisted(number))

    operands += range(program.num_inputs)
    steps.append(call_step(program, operands, output_avals))
    with_own_refs = program._replace(
        steps=tuple(steps),
        outputs=tuple(range(next_slot, next_slot + len(output_avals))),
        digest=digest(program.digest, repr(operands)),
    )
    return with_own_refs, plain_constants


def _new_ref(contents: jax.Array) -> list[Any]:
    return [jax.new_ref(contents)]
