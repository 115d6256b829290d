"""Run a `Listing`, under whatever transformations of JAX are active."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
from jax import lax

from hmckit.meshes import is_explicit, is_split, untyped
from hmckit.tracing.program import Fixed, Hoisted, Listing, Operand, Step
from hmckit.tracing.reader import capture

# XLA fuses these into the steps that use them at no cost, which is quicker than to compute them
# once and read their results from memory.
_FREE_TO_REPEAT = ("broadcast_in_dim", "iota")

# Where a step is: the calls, loops and branches that it lies in from the outside in, then itself.
Path = tuple[Step, ...]


def run(program: Listing, constants: Sequence[Any], inputs: Sequence[Any]) -> list[Any]:
    """The program's outputs."""
    return walk(program, constants, inputs, lambda path, values: apply_step(path[-1], values))


def walk(
    program: Listing,
    constants: Sequence[Any],
    inputs: Sequence[Any],
    apply: Callable[[Path, list[Any]], Sequence[Any]],
    path: Path = (),
) -> list[Any]:
    """The program's outputs, if `apply(path, operands)` gives those of each step.

    `apply` never sees a call, only the steps of its body.
    """
    slots = list(inputs)

    def read(operand: Operand) -> Any:
        if isinstance(operand, int):
            return slots[operand]
        if isinstance(operand, Fixed):
            return operand.value
        return constants[operand.number]

    for step in program.steps:
        values = [read(operand) for operand in step.operands]
        if step.kind == "call":
            (body,) = step.bodies
            own_constants = values[: body.num_constants]
            own_inputs = values[body.num_constants :]
            slots += walk(body, own_constants, own_inputs, apply, (*path, step))
        else:
            slots += apply((*path, step), values)
    return [read(operand) for operand in program.outputs]


class _Deferred(NamedTuple):
    """A value that cannot be computed until the inputs are given."""

    slot: int


class _Repeatable(NamedTuple):
    """A value that is known, but is computed again for each deferred step that uses it."""

    value: Any
    step: Step
    operands: list[Any]


def prepare(program: Listing, constants: Sequence[Any]) -> tuple[Listing, list[Any]]:
    """Take now the steps that do not depend on the inputs. Return the rest, and its constants.

    An example is `gammaln(counts + 1)`. XLA would compute it once if the data were compiled in.
    But they are arguments, and it does not move such steps out of the sampler's loop.
    """
    deferred_steps: list[Step] = []
    known_values: list[Any] = []
    known_by_id: dict[int, Hoisted] = {}
    next_slot = program.num_inputs

    def as_operand(value: Any) -> Operand:
        if isinstance(value, _Deferred):
            return value.slot
        if isinstance(value, _Repeatable):
            (repeated,) = defer(value.step, value.operands)
            return repeated.slot
        if not isinstance(value, jax.Array):
            return Fixed(value)
        if id(value) not in known_by_id:
            known_by_id[id(value)] = Hoisted(len(known_values))
            known_values.append(value)
        return known_by_id[id(value)]

    def defer(step: Step, values: list[Any]) -> list[_Deferred]:
        nonlocal next_slot
        operands = tuple(map(as_operand, values))
        deferred_steps.append(step._replace(operands=operands))
        first_slot = next_slot
        next_slot += len(step.avals)
        return [_Deferred(slot) for slot in range(first_slot, next_slot)]

    def apply_or_defer(path: Path, values: list[Any]) -> Sequence[Any]:
        step = path[-1]
        if step.has_effects or any(isinstance(x, _Deferred) for x in values):
            return defer(step, values)
        arrays = [x.value if isinstance(x, _Repeatable) else x for x in values]
        outputs = apply_step(step, arrays)
        if step.primitive.name in _FREE_TO_REPEAT:
            return [_Repeatable(outputs[0], step, values)]
        return outputs

    inputs = [_Deferred(slot) for slot in range(program.num_inputs)]
    results = walk(program, constants, inputs, apply_or_defer)
    outputs = tuple(map(as_operand, results))
    rest = program._replace(
        num_constants=len(known_values), steps=tuple(deferred_steps), outputs=outputs
    )
    return rest, known_values


def split(step: Step, values: list[Any]) -> tuple[list[tuple[Listing, list[Any]]], list[Any]]:
    """Each of a step's bodies with its constants, and the operands that are left."""
    bodies = []
    for body in step.bodies:
        bodies.append((body, values[: body.num_constants]))
        values = values[body.num_constants :]
    return bodies, values


def apply_step(step: Step, values: list[Any]) -> Sequence[Any]:
    """A step's outputs, given the values of its operands."""
    if is_on_other_mesh(step):
        with jax.sharding.use_abstract_mesh(step.mesh):
            return apply_step(step, values)
    if step.mesh is not None and not is_explicit(step.mesh):
        # The function's numbers were plain in the trace, but now have the type of its data.
        values = [x if is_split(x) else untyped(x) for x in values]
    if step.kind == "primitive":
        return _apply_primitive(step, *values)
    if step.kind == "function":
        return step.params["function"](*values)
    if step.kind == "ruled_callback":
        return _ruled_callback(step, values)
    bodies, values = split(step, values)
    functions = [partial(run, body, constants) for body, constants in bodies]
    return CONTROL_FLOW[step.kind](values, *functions, **step.params)


def is_on_other_mesh(step: Step) -> bool:
    """Whether a step needs another mesh than the current one, or other kinds of axes."""
    if step.mesh is None:
        return False
    current = jax.sharding.get_abstract_mesh()
    return step.mesh != current and not current.manual_axes


def _apply_primitive(step: Step, *values: Any) -> Sequence[Any]:
    primitive = step.primitive
    params = primitive.get_bind_params(step.params)
    functions = ()
    if isinstance(params, tuple):  # before JAX 0.10, a custom rule's functions came separately
        functions, params = params
    outputs = primitive.bind(*functions, *values, **params)
    return outputs if primitive.multiple_results else [outputs]


def _ruled_callback(step: Step, values: list[Any]) -> Sequence[Any]:
    """A callback with the user's `custom_jvp`.

    The equation is not applied as it was traced, since JAX could not vectorise its callbacks.
    The reader mends that in the body, and the rule is traced and read here for the same reason.
    """
    (body,) = step.bodies
    call = jax.custom_jvp(partial(run, body))

    def as_traced(*inputs: Any) -> list[Any]:
        return list(_apply_primitive(step, *inputs))

    def rule(primals: Any, tangents: Any) -> Any:
        _, inputs = primals
        _, input_tangents = tangents
        jaxpr = jax.make_jaxpr(partial(jax.jvp, as_traced))(tuple(inputs), tuple(input_tangents))
        program, constants = capture(jaxpr)
        data = [constant.value for constant in constants]
        results = run(program, data, [*inputs, *input_tangents])
        num_outputs = len(step.avals)
        return results[:num_outputs], results[num_outputs:]

    call.defjvp(rule)
    return call(values[: body.num_constants], values[body.num_constants :])


def _scan(values: list[Any], body: Any, num_shared: int, num_carried: int, **options: Any) -> Any:
    first_scanned = num_shared + num_carried
    shared = values[:num_shared]
    first_carry = values[num_shared:first_scanned]
    scanned = values[first_scanned:]

    def advance(carry: list[Any], rows: list[Any]) -> tuple[list[Any], list[Any]]:
        outputs = body([*shared, *carry, *rows])
        return outputs[:num_carried], outputs[num_carried:]

    last_carry, stacked = lax.scan(advance, first_carry, scanned, **options)
    return [*last_carry, *stacked]


def _while(values: list[Any], test: Any, body: Any, cond_nconsts: int, body_nconsts: int) -> Any:
    first_carried = cond_nconsts + body_nconsts
    for_test = values[:cond_nconsts]
    for_body = values[cond_nconsts:first_carried]

    def goes_on(carry: list[Any]) -> Any:
        (answer,) = test(for_test + carry)
        return answer

    def advance(carry: list[Any]) -> list[Any]:
        return body(for_body + carry)

    def advance_the_active(carry: list[Any]) -> list[Any]:
        is_active = goes_on(carry)
        batch_axes = range(is_active.ndim)
        return [
            lax.select(lax.broadcast_in_dim(is_active, new.shape, batch_axes), new, old)
            for new, old in zip(advance(carry), carry, strict=True)
        ]

    first = values[first_carried:]
    if jax.eval_shape(goes_on, first).ndim == 0:
        return lax.while_loop(goes_on, advance, first)
    # A loop that was traced under `vmap` has a test for each member of the batch, whose axes lead
    # in every carried value. It goes on while any member does, and the others stand still.
    return lax.while_loop(lambda carry: goes_on(carry).any(), advance_the_active, first)


def _cond(values: list[Any], *branches: Any) -> Any:
    choice, *operands = values
    return lax.switch(choice, branches, operands)


def _checkpoint(values: list[Any], body: Any, policy: Any) -> Any:
    return jax.checkpoint(body, policy=policy)(values)


# By a step's kind. Each takes the operands' values, a function for each body, and the params.
CONTROL_FLOW: dict[str, Callable[..., Any]] = {
    "scan": _scan,
    "while": _while,
    "cond": _cond,
    "checkpoint": _checkpoint,
}
