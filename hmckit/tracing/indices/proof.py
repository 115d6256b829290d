"""Prove in NumPy that indices are in range, or that what the others read is masked away."""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import numpy as np

from hmckit.tracing import replay, rules
from hmckit.tracing.indices.calls import is_deliberate
from hmckit.tracing.indices.ranges import MOVES, Bounds, Value, extremes, may_overrun
from hmckit.tracing.indices.sites import IndexSite, index_operands, indexed_axes
from hmckit.tracing.program import Listing, Step

# A primitive with no other parameters than these works entry by entry, unless it is `cholesky`.
_ENTRYWISE_PARAMS = {"accuracy", "y", "new_dtype", "weak_type", "sharding", "out_dtype"}
# These functions of JAX's, which have derivatives of their own, work entry by entry too.
_ENTRYWISE_RULES = {"logaddexp", "relu", "xlogy", "xlog1py", "log_ndtr", "logit"}


class _Taken(NamedTuple):
    """A step, with what is known of its operands and its outputs."""

    path: replay.Path
    operands: list[Value]
    outputs: list[Value]

    @property
    def step(self) -> Step:
        return self.path[-1]


def unproven(
    program: Listing,
    constants: Sequence[Any],
    inputs: Sequence[Any],
    is_density: bool,
    wanted: Callable[[IndexSite], bool] = lambda site: True,
    keys_are_data: bool = False,
) -> dict[int, IndexSite]:
    """The wanted sites that are left in doubt, by their number among all steps.

    Only the shapes of the inputs are read, so what is proved holds whatever their values are.
    """
    unknowns = [Value(x, is_data=keys_are_data and _is_key(x)) for x in inputs]
    steps, results = _read(program, list(map(Value.of, constants)), unknowns)
    if is_density:
        results = results[:1]  # any others are its gradient
    doubts = {}
    with np.errstate(all="ignore"):
        for number, taken in enumerate(steps):
            if not rules.is_indexing(taken.step.primitive):
                continue
            by_data = all(x.is_data for x in index_operands(taken.step, taken.operands))
            site = IndexSite(taken.path, indexed_axes(taken.step, taken.operands), by_data)
            if not wanted(site) or not may_overrun(taken.step, taken.operands).any():
                continue
            if not is_deliberate(site.path, by_data):
                doubts[number] = site
        if doubts and _is_masked(steps, doubts, results):
            return {}
    return doubts


def _is_key(x: Any) -> bool:
    return jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key)


def _read(
    program: Listing, constants: list[Value], inputs: list[Value]
) -> tuple[list[_Taken], list[Value]]:
    """Every step, with those inside loops and branches, and the program's results."""
    steps: list[_Taken] = []

    def apply(path: replay.Path, values: list[Any]) -> list[Value]:
        step = path[-1]
        operands = list(map(Value.of, values))
        is_cast = step.primitive.name == "convert_element_type"
        if is_cast and operands[0].dtype == step.avals[0].dtype:
            return operands
        if step.kind in replay.CONTROL_FLOW:
            bodies, rest = replay.split(step, operands)
            readers = [partial(replay.walk, *body, apply=apply, path=path) for body in bodies]
            _read_bodies(step, readers, rest)
        outputs = Value.outputs(step, operands)
        steps.append(_Taken(path, operands, outputs))
        return outputs

    results = replay.walk(program, constants, inputs, apply)
    return steps, list(map(Value.of, results))


def _read_bodies(step: Step, bodies: list[Any], operands: list[Value]) -> None:
    """Read each body of a loop or a branch once, so that the sites in it are listed too."""
    if step.kind == "scan":
        _read_scan(bodies[0], operands, **step.params)
    elif step.kind == "while":
        test, body = bodies
        num_for_test = step.params["cond_nconsts"]
        num_shared = num_for_test + step.params["body_nconsts"]
        carry = [Value(first) for first in operands[num_shared:]]  # it may become anything
        test(operands[:num_for_test] + carry)
        body(operands[num_for_test:num_shared] + carry)
    elif step.kind == "cond":
        for branch in bodies:
            branch(operands[1:])  # the first operand chooses the branch
    else:
        bodies[0](operands)


def _read_scan(
    body: Any, operands: list[Value], num_shared: int, num_carried: int, length: int, **_: Any
) -> None:
    """Read the body once, with bounds that hold in every iteration."""

    def any_item(stack: Value) -> Value:
        like = jax.ShapeDtypeStruct(stack.shape[1:], stack.dtype)
        return Value(like, lambda: extremes(stack, 0) if length else None, is_data=stack.is_data)

    def counter_bounds(first: Value, stride: Value) -> Bounds | None:
        """Those of a carry that grows by `stride` in each iteration, if that is a constant."""
        if stride.operands or stride in carry or not stride.is_exact:
            return None
        travel = (length - 1) * stride.low
        return first.low + np.minimum(travel, 0), first.high + np.maximum(travel, 0)

    shared = operands[:num_shared]
    firsts = operands[num_shared : num_shared + num_carried]
    stacks = operands[num_shared + num_carried :]
    carry = [Value(first, is_data=first.is_data) for first in firsts]
    outputs = map(Value.of, body([*shared, *carry, *map(any_item, stacks)]))
    for first, before, after in zip(firsts, carry, outputs, strict=False):
        if after.made_by == "add" and after.operands[0] is before:
            before.find = partial(counter_bounds, first, after.operands[1])


def _is_masked(steps: list[_Taken], doubts: dict[int, IndexSite], results: list[Value]) -> bool:
    """Mark the entries that the doubtful sites read, follow them, and see if none is returned."""
    if not all(map(_can_be_followed, doubts.values())):
        return False
    marked: dict[Value, np.ndarray] = {}
    for number, taken in enumerate(steps):
        marks = np.array(False)
        if any(x in marked for x in taken.operands):
            given = [np.broadcast_to(marked.get(x, False), x.shape) for x in taken.operands]
            marks = _spread(taken.step, taken.operands, given)
        if number in doubts:
            window_axes = taken.step.params["dimension_numbers"].offset_dims
            marks = marks | np.expand_dims(may_overrun(taken.step, taken.operands), window_axes)
        if marks.any():
            marked |= dict.fromkeys(taken.outputs, marks)
    return not any(result in marked for result in results)


def _can_be_followed(site: IndexSite) -> bool:
    """Only a gather can, outside any loop or branch. Its fill would survive a product with zero."""
    *around, step = site.path
    is_in_control_flow = any(outer.kind != "call" for outer in around)
    return step.primitive.name == "gather" and not site.fills and not is_in_control_flow


def _spread(step: Step, operands: list[Value], marks: list[np.ndarray]) -> np.ndarray:
    """The entries of a step's outputs that may depend on the marked entries of its operands."""
    name = step.primitive.name
    if step.kind != "primitive" or len(step.avals) != 1:
        return np.array(True)
    if name in MOVES:
        return MOVES[name](*marks, **step.params)
    if name == "reduce_sum":
        return marks[0].any(step.params["axes"])
    if name == "select_n" and len(operands) == 3:
        condition = operands[0]
        of_condition, if_false, if_true = marks
        return of_condition | (if_false & (condition.low == 0)) | (if_true & (condition.high == 1))
    if name == "mul":
        # A factor that is surely zero hides the other, unless it is marked itself.
        left_counts, right_counts = ((x.low != 0) | (x.high != 0) for x in operands)
        left, right = marks
        return (left & right_counts) | (right & left_counts) | (left & right)
    if _is_entrywise(step):
        return reduce(np.logical_or, marks)
    return np.array(True)


def _is_entrywise(step: Step) -> bool:
    """Whether each entry of the output depends only on the same entry of the operands."""
    primitive = step.primitive
    if primitive.name == "custom_jvp_call":
        return rules.jax_function(step.params["call_jaxpr"]) in _ENTRYWISE_RULES
    if rules.is_linalg(primitive) or primitive.name.startswith("random"):
        return False
    return step.params.keys() <= _ENTRYWISE_PARAMS and rules.is_from_jax(primitive)
