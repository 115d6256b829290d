"""Three ways to make a `Listing` of a traced function. Each serves if the one before cannot.

1. Read its jaxpr step by step (`reader.py`). This alone lets a compiled program be reused, and
   indices be checked.
2. Take the jaxpr whole, as one step that JAX evaluates. Its arrays are still constants, so they
   are still checked and still follow edits.
3. Call the Python function again, as one step with no constants. This relies on nothing.

A listing of the last two kinds is equal to no other, so its program is always compiled afresh.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax

from hmckit.base import PyTree
from hmckit.fences import fenced
from hmckit.tracing import replay, rules
from hmckit.tracing.keys import digest, without_addresses
from hmckit.tracing.program import Captured, Constant, Hoisted, Listing, function_step
from hmckit.tracing.reader import capture

# Nothing is known of a function that has not been read, so it is assumed to have every trait that
# calls for care. In particular it is traced afresh, and its gradient is checked.
_UNREAD_TRAITS = frozenset(["unread", "cached body", "callback", "linalg", "inexact"])

_READING = "read the steps of a traced function"
_WITHOUT_READING = (
    "So each call compiles again, and an index that is out of range may go unreported."
)
_EVALUATING = "separate a traced function from its data"
_WITHOUT_EVALUATING = (
    "So each call compiles again, and data that lose a mask or their precision may go unreported."
)

# The digests of the listings that have been run once without an error.
_rehearsed: set[str] = set()


def read(jaxpr: Any) -> Captured | None:
    """A jaxpr read in steps, or else taken whole. None if neither can be done."""
    in_steps = fenced(_READING, partial(capture, jaxpr), None, loss=_WITHOUT_READING)
    return in_steps or _taken_whole(jaxpr)


def runnable(captured: Captured | None, jaxpr: Any, inputs: PyTree) -> Captured | None:
    """What `read` gave, if it can be run. Otherwise the jaxpr whole, if that can, or else None.

    This has to be known now. Later the listing runs inside a cached program, which no longer
    has the user's function to fall back on.
    """
    if captured and not is_unread(captured[0]):
        if fenced(_READING, partial(_rehearse, captured, inputs), False, loss=_WITHOUT_READING):
            return captured
        captured = _taken_whole(jaxpr)
    if captured:
        rehearsal = partial(_rehearse, captured, inputs)
        if fenced(_EVALUATING, rehearsal, False, loss=_WITHOUT_EVALUATING):
            return captured
    return None


def is_unread(program: Listing) -> bool:
    """Whether a listing is one of the last two kinds."""
    return "unread" in program.traits


def called_again(function: Callable[..., PyTree], inputs: PyTree, outputs: PyTree) -> Listing:
    """The listing that calls `function`, whose `inputs` and `outputs` have these shapes."""
    examples, structure = jax.tree.flatten(inputs)

    def on_leaves(*leaves: Any) -> list[Any]:
        return jax.tree.leaves(function(*jax.tree.unflatten(structure, leaves)))

    return _one_step(on_leaves, 0, len(examples), jax.tree.leaves(outputs), text="")


def lowered_digest(program: Listing, inputs: PyTree) -> str:
    """A digest for a listing from `called_again`: that of the code, with its data, for XLA."""

    def computation(leaves: list[Any]) -> list[Any]:
        return replay.run(program, [], leaves)

    def of_text() -> str:
        return digest(jax.jit(computation).lower(jax.tree.leaves(inputs)).as_text())

    loss = "So a checkpoint knows a model only by its values at a few points. Keep it unchanged."
    return fenced("identify a function", of_text, "unknown", loss=loss)


def _taken_whole(jaxpr: Any) -> Captured | None:
    return fenced(_EVALUATING, partial(_as_one_step, jaxpr), None, loss=_WITHOUT_EVALUATING)


def _as_one_step(closed: Any) -> Captured:
    constants = [Constant(value, jax.typeof(value), is_number=False) for value in closed.consts]
    num_constants = len(constants)
    jaxpr = rules.without_values(closed)

    def evaluate(*operands: Any) -> list[Any]:
        return jax.core.eval_jaxpr(jaxpr, operands[:num_constants], *operands[num_constants:])

    text = without_addresses(str(closed))
    program = _one_step(evaluate, num_constants, len(closed.in_avals), closed.out_avals, text)
    if "custom_jvp" in text or "custom_vjp" in text:
        program = program._replace(traits=program.traits | {"custom rule"})
    return program, constants


def _one_step(
    function: Callable[..., Sequence[Any]],
    num_constants: int,
    num_inputs: int,
    avals: Sequence[Any],
    text: str,
) -> Listing:
    """A listing that gives all its constants and then all its inputs to `function`."""
    operands = [*map(Hoisted, range(num_constants)), *range(num_inputs)]
    return Listing(
        num_constants=num_constants,
        num_inputs=num_inputs,
        steps=(function_step(function, operands, avals),),
        outputs=tuple(range(num_inputs, num_inputs + len(avals))),
        digest=digest(text),
        objects=(object(),),  # equal to nothing else
        traits=_UNREAD_TRAITS,
    )


def _rehearse(captured: Captured, inputs: PyTree) -> bool:
    """Run a listing on shapes alone, to raise now any error that it would raise later."""
    program, constants = captured
    if program.digest not in _rehearsed:
        examples = [_example(constant) for constant in constants]
        jax.eval_shape(partial(replay.run, program), examples, jax.tree.leaves(inputs))
        _rehearsed.add(program.digest)
    return True


def _example(constant: Constant) -> Any:
    """A JAX array itself, since its sharding can matter. For NumPy's, the shape and dtype."""
    if isinstance(constant.value, jax.Array | jax.Ref):
        return constant.value
    return jax.ShapeDtypeStruct(constant.aval.shape, constant.aval.dtype)
