"""Run a `Listing`, under whatever transformations of JAX are active."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
from jax import lax

from hmckit.tracing.program import Fixed, Hoisted, Listing, Operand, Step, capture

# XLA fuses these into their users for nothing, which beats reading their results from memory.
_FREE_TO_REPEAT = ("broadcast_in_dim", "iota")

Path = tuple[Step, ...]  # a step, after the calls, loops and branches that it lies in


def run(program: Listing, constants: Sequence[Any], inputs: Sequence[Any]) -> list[Any]:
    """The program's outputs."""
    return walk(program, constants, inputs, lambda path, values: apply_step(path[-1], values))


def prepare(program: Listing, constants: Sequence[Any]) -> tuple[Listing, list[Any]]:
    """Take now the steps that do not depend on the inputs. Return the rest, and its constants.

    XLA would fold these steps if the data were compiled in, but does not move them out of a loop.
    """
    steps: list[Step] = []
    known: dict[int, tuple[Hoisted, Any]] = {}
    count = program.num_inputs

    def operand(value: Any) -> Operand:
        if isinstance(value, _Unknown):
            return value.slot
        if isinstance(value, _Repeatable):
            return defer(value.step, value.operands)[0].slot
        if not isinstance(value, jax.Array):
            return Fixed(value)
        return known.setdefault(id(value), (Hoisted(len(known)), value))[0]

    def defer(step: Step, values: list[Any]) -> list[Any]:
        nonlocal count
        steps.append(step._replace(operands=tuple(map(operand, values))))
        count += len(step.avals)
        return [_Unknown(slot) for slot in range(count - len(step.avals), count)]

    def apply_or_defer(path: Path, values: list[Any]) -> Sequence[Any]:
        step = path[-1]
        if step.has_effects or any(isinstance(x, _Unknown) for x in values):
            return defer(step, values)
        outputs = apply_step(step, [x.value if isinstance(x, _Repeatable) else x for x in values])
        if step.primitive.name in _FREE_TO_REPEAT:
            return [_Repeatable(outputs[0], step, values)]
        return outputs

    inputs = [_Unknown(slot) for slot in range(program.num_inputs)]
    outputs = tuple(map(operand, walk(program, constants, inputs, apply_or_defer)))
    rest = program._replace(num_constants=len(known), steps=tuple(steps), outputs=outputs)
    return rest, [value for _, value in known.values()]


class _Unknown(NamedTuple):
    slot: int


class _Repeatable(NamedTuple):
    value: Any
    step: Step
    operands: list[Any]


def walk(
    program: Listing,
    constants: Sequence[Any],
    inputs: Sequence[Any],
    apply: Callable[[Path, list[Any]], Sequence[Any]],
    path: Path = (),
) -> list[Any]:
    """The outputs, if `apply` takes each step. Calls are inlined."""
    slots = list(inputs)

    def read(operand: Operand) -> Any:
        if isinstance(operand, int):
            return slots[operand]
        return operand.value if isinstance(operand, Fixed) else constants[operand.number]

    for step in program.steps:
        values = [read(x) for x in step.operands]
        if step.kind == "call":
            size = step.bodies[0].num_constants
            slots += walk(step.bodies[0], values[:size], values[size:], apply, (*path, step))
        else:
            slots += apply((*path, step), values)
    return [read(x) for x in program.outputs]


def split(step: Step, values: list[Any]) -> tuple[list[tuple[Listing, list[Any]]], list[Any]]:
    """Each of a step's bodies with its constants, and the operands that are left."""
    bodies = []
    for body in step.bodies:
        bodies.append((body, values[: body.num_constants]))
        values = values[body.num_constants :]
    return bodies, values


def apply_step(step: Step, values: list[Any]) -> Sequence[Any]:
    """A step's outputs."""
    if step.kind == "primitive":
        return _bind(step, *values)
    if step.kind == "ruled_callback":
        return _ruled_callback(step, values)
    bodies, values = split(step, values)
    return CONTROL_FLOW[step.kind](values, *(partial(run, *x) for x in bodies), **step.params)


def _bind(step: Step, *values: Any) -> Sequence[Any]:
    params = step.primitive.get_bind_params(step.params)
    functions, params = params if isinstance(params, tuple) else ((), params)  # before JAX 0.10
    outputs = step.primitive.bind(*functions, *values, **params)
    return outputs if step.primitive.multiple_results else [outputs]


def _ruled_callback(step: Step, values: list[Any]) -> Sequence[Any]:
    """A callback's body as it was read, which can be vectorised, with the user's rule."""
    (body,) = step.bodies
    call = jax.custom_jvp(partial(run, body))

    @call.defjvp
    def _(primals: Any, tangents: Any) -> Any:
        both = partial(jax.jvp, lambda *inputs: list(_bind(step, *inputs)))
        inputs = tuple(primals[1]), tuple(tangents[1])
        rule, constants = capture(jax.make_jaxpr(both)(*inputs))
        outputs = run(rule, [c.value for c in constants], [*inputs[0], *inputs[1]])
        return outputs[: len(step.avals)], outputs[len(step.avals) :]

    return call(values[: body.num_constants], values[body.num_constants :])


def _scan(values: list[Any], body: Any, num_shared: int, num_carried: int, **options: Any) -> Any:
    shared = values[:num_shared]
    values = values[num_shared:]

    def advance(carry: list[Any], items: list[Any]) -> tuple[list[Any], list[Any]]:
        outputs = body([*shared, *carry, *items])
        return outputs[:num_carried], outputs[num_carried:]

    carry, stacked = lax.scan(advance, values[:num_carried], values[num_carried:], **options)
    return [*carry, *stacked]


def _while(values: list[Any], test: Any, body: Any, cond_nconsts: int, body_nconsts: int) -> Any:
    for_test = values[:cond_nconsts]
    values = values[cond_nconsts:]
    for_body = values[:body_nconsts]
    carry = values[body_nconsts:]
    return lax.while_loop(lambda c: test(for_test + c)[0], lambda c: body(for_body + c), carry)


def _cond(values: list[Any], *branches: Any) -> Any:
    return lax.switch(values[0], branches, values[1:])


def _checkpoint(values: list[Any], body: Any, policy: Any) -> Any:
    return jax.checkpoint(body, policy=policy)(values)


CONTROL_FLOW: dict[str, Callable[..., Any]] = {
    "scan": _scan,
    "while": _while,
    "cond": _cond,
    "checkpoint": _checkpoint,
}
