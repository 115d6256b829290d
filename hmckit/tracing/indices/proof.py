"""Prove in NumPy that indices are in range, or that what the others read is masked away."""

from collections.abc import Sequence
from functools import partial, reduce
from typing import Any

import jax
import numpy as np

from hmckit.tracing import replay, rules
from hmckit.tracing.indices.calls import is_deliberate
from hmckit.tracing.indices.ranges import MOVES, Bounds, Value, extremes, may_overrun
from hmckit.tracing.indices.sites import IndexSite, index_operands, indexed_axes
from hmckit.tracing.program import Listing, Step

# A primitive with no other parameters than these works entry by entry, unless it is `cholesky`.
_ENTRYWISE_PARAMS = {"accuracy", "y", "new_dtype", "weak_type", "sharding", "out_dtype"}
_ENTRYWISE_RULES = {"logaddexp", "relu", "xlogy", "xlog1py", "log_ndtr", "logit"}


def unproven(
    program: Listing, constants: Sequence[Any], inputs: Sequence[Any]
) -> dict[int, IndexSite]:
    """The sites that are left in doubt, by their number among all steps."""
    steps: list[tuple[replay.Path, list[Value], list[Value]]] = []

    def apply(path: replay.Path, values: list[Any]) -> list[Value]:
        step = path[-1]
        operands = list(map(Value.of, values))
        is_cast = step.primitive.name == "convert_element_type"
        if is_cast and operands[0].dtype == step.avals[0].dtype:
            return operands
        if step.kind in replay.CONTROL_FLOW:
            bodies, rest = replay.split(step, operands)
            runs = [partial(replay.walk, *body, apply=apply, path=path) for body in bodies]
            _read_bodies(step, runs, rest)
        steps.append((path, operands, Value.outputs(step, operands)))
        return steps[-1][2]

    constants = list(map(Value.of, constants))
    inputs = list(map(Value, inputs))
    density = replay.walk(program, constants, inputs, apply)[0]
    with np.errstate(all="ignore"):
        doubts = {
            number: IndexSite(path, indexed_axes(path[-1], operands))
            for number, (path, operands, _) in enumerate(steps)
            if rules.is_indexing(path[-1].primitive)
            and may_overrun(path[-1], operands).any()
            and not is_deliberate(path, all(x.is_data for x in index_operands(path[-1], operands)))
        }
        return {} if doubts and _is_masked(steps, doubts, Value.of(density)) else doubts


def _read_bodies(step: Step, bodies: list[Any], operands: list[Value]) -> None:
    if step.kind == "scan":
        _read_scan(bodies[0], operands, **step.params)
    elif step.kind == "while":
        test = step.params["cond_nconsts"]
        both = sum(step.params.values())
        carry = list(map(Value, operands[both:]))
        bodies[0](operands[:test] + carry)
        bodies[1](operands[test:both] + carry)
    else:
        for body in bodies:
            body(operands[1:] if step.kind == "cond" else operands)


def _read_scan(
    body: Any, operands: list[Value], num_shared: int, num_carried: int, length: int, **_: Any
) -> None:
    """Read the body once, with bounds that hold in every iteration."""

    def item(stack: Value) -> Value:
        like = jax.ShapeDtypeStruct(stack.shape[1:], stack.dtype)
        return Value(like, lambda: extremes(stack, 0) if length else None, is_data=stack.is_data)

    def counter(first: Value, stride: Value) -> Bounds | None:
        if stride.operands or stride in carry or not stride.is_exact:
            return None
        travel = (length - 1) * stride.bounds[0]
        return first.bounds[0] + np.minimum(travel, 0), first.bounds[1] + np.maximum(travel, 0)

    firsts = operands[num_shared:][:num_carried]
    carry = [Value(first, is_data=first.is_data) for first in firsts]
    items = map(item, operands[num_shared + num_carried :])
    outputs = map(Value.of, body([*operands[:num_shared], *carry, *items]))
    for first, before, after in zip(firsts, carry, outputs, strict=False):
        if after.made_by == "add" and after.operands[0] is before:
            before.find = partial(counter, first, after.operands[1])


def _is_masked(steps: list[Any], doubts: dict[int, IndexSite], density: Value) -> bool:
    """Follow the entries that the doubtful sites read, and see if none reaches the density."""
    for site in doubts.values():
        *around, step = site.path
        # A fill is NaN, which a product with zero does not remove.
        if step.primitive.name != "gather" or site.fills or any(s.kind != "call" for s in around):
            return False
    reached: dict[Value, np.ndarray] = {}
    for number, (path, operands, outputs) in enumerate(steps):
        step = path[-1]
        marks = np.array(False)
        if any(x in reached for x in operands):
            given = [np.broadcast_to(reached.get(x, False), x.shape) for x in operands]
            marks = _spread(step, operands, given)
        if number in doubts:
            windows = step.params["dimension_numbers"].offset_dims
            marks = marks | np.expand_dims(may_overrun(step, operands), windows)
        if marks.any():
            reached |= dict.fromkeys(outputs, marks)
    return density not in reached


def _spread(step: Step, operands: list[Value], marks: list[np.ndarray]) -> np.ndarray:
    """The entries of a step's outputs that may depend on the marked entries of its operands."""
    name = step.primitive.name
    params = step.params
    if step.kind != "primitive" or len(step.avals) != 1:
        return np.array(True)
    if name in MOVES:
        return MOVES[name](*marks, **params)
    if name == "reduce_sum":
        return marks[0].any(params["axes"])
    if name == "select_n" and len(operands) == 3:
        surely, maybe = operands[0].bounds
        return marks[0] | (marks[1] & (surely == 0)) | (marks[2] & (maybe == 1))
    if name == "mul":
        left, right = ((low != 0) | (high != 0) for low, high in (x.bounds for x in operands))
        return (marks[0] & (right | marks[1])) | (marks[1] & left)
    if name == "custom_jvp_call":
        is_entrywise = rules.jax_function(params["call_jaxpr"].jaxpr) in _ENTRYWISE_RULES
    else:
        is_entrywise = params.keys() <= _ENTRYWISE_PARAMS and rules.is_from_jax(step.primitive)
    if is_entrywise and not rules.is_linalg(step.primitive) and not name.startswith("random"):
        return reduce(np.logical_or, marks)
    return np.array(True)
