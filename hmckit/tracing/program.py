"""A jaxpr taken apart into a `Listing`, which holds no data, and its constants."""

import functools
import weakref
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hmckit.tracing import rules
from hmckit.tracing.keys import describe, digest

# Each hoisted number adds to the time to compile. Only an unrolled Python loop has this many;
# then they stay in the program, and changing one compiles again.
MAX_NUMBERS = 400
# The operands, from this one on, that XLA does much better with if it knows them.
_FIRST_FIXED_OPERAND = {"pow": 1, "gather": 1, "dynamic_slice": 1, "dynamic_update_slice": 2}
# These hold a jaxpr too, but never one of the user's.
_OWN_BODIES = {f"scatter{mark}{op}" for mark in "-_" for op in ("add", "sub", "mul", "min", "max")}


@dataclass(eq=False)
class Constant:
    """An array or a number that the function captured."""

    value: Any
    aval: Any
    is_number: bool
    settled: bool = False  # whether `value` has been checked, and is safe from later edits


class Hoisted(NamedTuple):
    """An operand that is one of the program's constants."""

    number: int


class Fixed(NamedTuple):
    """An operand whose value is part of the program."""

    value: np.ndarray


# An int counts through the program's inputs and then each step's outputs.
Operand = int | Hoisted | Fixed


class Step(NamedTuple):
    """One equation. The constants of its `bodies` come first among its operands."""

    kind: str  # "primitive", "call", "scan", "while", "cond", "checkpoint" or "ruled_callback"
    primitive: Any
    params: dict[str, Any]
    bodies: tuple["Listing", ...]
    operands: tuple[Operand, ...]
    avals: tuple[Any, ...]  # of its outputs
    has_effects: bool
    traceback: Any


class Listing(NamedTuple):
    """Steps, and what identifies them: `digest` and `objects` together."""

    num_constants: int
    num_inputs: int
    steps: tuple[Step, ...]
    outputs: tuple[Operand, ...]
    digest: str
    objects: tuple[Hashable, ...]
    traits: frozenset[str]  # custom rule, inexact, callback, cached body, linalg, matmul, indexing


Captured = tuple[Listing, list[Constant]]
_jitted: weakref.WeakKeyDictionary[Any, dict[bool, Captured]] = weakref.WeakKeyDictionary()


def capture(jaxpr: Any) -> Captured:
    """Separate a closed jaxpr from its arrays, and from its numbers if there are not too many."""
    program, constants = _Reader(hoist=True).read(jaxpr)
    if sum(c.is_number for c in constants) > MAX_NUMBERS:
        return _Reader(hoist=False).read(jaxpr)
    return program, constants


def _read_jitted(jaxpr: Any, hoist: bool) -> Captured:
    """JAX gives the same jaxpr at each call of a jitted function, so it is read only once."""
    known = _jitted.setdefault(jaxpr, {})
    if hoist not in known:
        internal = rules.is_internal(jaxpr.jaxpr)
        program, constants = _Reader(hoist and not internal).read(jaxpr)
        traits = program.traits - {"cached body"} - ({"inexact"} if internal else set())
        if rules.may_hide_edits(jaxpr.jaxpr, has_loops="cached body" in program.traits):
            traits |= {"cached body"}
        known[hoist] = program._replace(traits=traits), constants
    return known[hoist]


class _Reader:
    """Reads one jaxpr, with a new reader for each jaxpr inside it."""

    def __init__(self, hoist: bool):
        self.hoist = hoist
        self.constants: dict[Constant, Hoisted] = {}
        self.variables: dict[Any, Operand] = {}
        self.objects: list[Hashable] = []
        self.traits: set[str] = set()
        self.lines: list[str] = []

    def read(self, closed: Any) -> Captured:
        jaxpr = getattr(closed, "jaxpr", closed)
        for variable, value in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
            self.variables[variable] = self.hoisted(Constant(value, variable.aval, False))
        self.variables.update((variable, i) for i, variable in enumerate(jaxpr.invars))
        steps = []
        count = len(jaxpr.invars)
        for equation in jaxpr.eqns:
            steps.append(self.step(equation))
            self.variables.update((v, count + i) for i, v in enumerate(equation.outvars))
            count += len(equation.outvars)
        outputs = tuple(self.operand(atom, self.hoist) for atom in jaxpr.outvars)
        avals = [x.aval for x in (*self.constants, *jaxpr.invars)]
        text = "\n".join([*map(_type_name, avals), *self.lines, _spell(outputs)])
        identity = digest(text), tuple(self.objects), frozenset(self.traits)
        program = Listing(len(self.constants), len(jaxpr.invars), tuple(steps), outputs, *identity)
        return program, list(self.constants)

    def hoisted(self, constant: Constant) -> Hoisted:
        return self.constants.setdefault(constant, Hoisted(len(self.constants)))

    def operand(self, atom: Any, hoist: bool) -> Operand:
        if not hasattr(atom, "val"):
            return self.variables[atom]
        is_number = not atom.aval.shape and isinstance(atom.aval.dtype, np.dtype)
        if is_number and (not hoist or atom.aval.dtype.kind == "V"):
            return Fixed(np.array(atom.val, atom.aval.dtype))
        return self.hoisted(Constant(atom.val, atom.aval, is_number))

    def step(self, equation: Any) -> Step:
        name = equation.primitive.name
        kind, params, bodies = self.parts(equation)
        fixed = _FIRST_FIXED_OPERAND.get(name, len(equation.invars))
        operands: list[Operand] = [self.hoisted(c) for _, constants in bodies for c in constants]
        operands += [
            self.operand(x, self.hoist and i < fixed) for i, x in enumerate(equation.invars)
        ]
        programs = tuple(program for program, _ in bodies)
        words = [name, _spell(operands), *map(self.include, programs)]
        if kind == "primitive" and name == "custom_jvp_call":
            words += [str(rules.exact_rule(equation)), self.describe(params["call_jaxpr"])]
        elif kind not in ("call", "ruled_callback"):
            # A callback runs with the program, and a reducer's jaxpr shows what it does.
            hides_code = kind == "primitive" and "callback" not in params and name != "reduce"
            words += [f"{k}={self.describe(params[k], hides_code)}" for k in sorted(params)]
        self.lines.append(" ".join(words))
        avals = tuple(variable.aval for variable in equation.outvars)
        rest = avals, bool(equation.effects), equation.source_info.traceback
        return Step(kind, equation.primitive, params, programs, tuple(operands), *rest)

    def parts(self, equation: Any) -> tuple[str, dict[str, Any], list[Captured]]:
        """An equation's kind, the parameters that running it needs, and its bodies."""
        name = equation.primitive.name
        params = equation.params
        if name in ("jit", "pjit"):
            internal = rules.is_internal(params["jaxpr"].jaxpr)
            return "call", {"internal": internal}, [_read_jitted(params["jaxpr"], self.hoist)]
        if name == "custom_jvp_call" and rules.exact_rule(equation):
            return "primitive", params, []
        if name in ("custom_jvp_call", "custom_vjp_call"):
            # A rule would keep the user's data alive, so `trace_density` applies it at once.
            # It stays only where a second derivative could not be had without it.
            self.traits.add("custom rule")
            body = _Reader(self.hoist).read(params["call_jaxpr"])
            if name == "custom_jvp_call" and "callback" in body[0].traits:
                return "ruled_callback", params, [body]
            return "call", {}, [body]
        if flow := _control_flow(equation):
            self.traits.add("cached body")
            kind, options, bodies = flow
            return kind, options, [_Reader(self.hoist).read(body) for body in bodies]
        if "callback" in params:
            self.traits.add("callback")
        elif not rules.is_from_jax(equation.primitive) and _has_derivative(equation):
            self.traits.add("custom rule")
        if rules.is_linalg(equation.primitive):
            self.traits.add("linalg")
        if name not in _OWN_BODIES and any(_jaxprs_in(list(params.values()))):
            self.traits.add("cached body")
        if "precision" in params:
            self.traits.add("matmul")
        if rules.is_indexing(equation.primitive):
            self.traits.add("indexing")
        if rules.may_be_inexact(equation):
            self.traits.add("inexact")
        if params.get("vmap_method", "") is None:  # JAX would refuse to vectorise the chains
            params = {**params, "vmap_method": "sequential"}
        return "primitive", params, []

    def include(self, program: Listing) -> str:
        self.objects += program.objects
        self.traits |= program.traits
        return program.digest

    def describe(self, value: Any, hides_code: bool = False) -> str:
        """A parameter as text. A jaxpr in it is run as it is, so its data count too."""
        if not (jaxprs := list(_jaxprs_in(value))):
            return describe(value, self.objects, hides_code)
        words = []
        for jaxpr in jaxprs:
            program, constants = _Reader(hoist=False).read(jaxpr)
            words += [self.include(program), *(self.describe(_on_host(c.value)) for c in constants)]
        return " ".join(words)


def _control_flow(equation: Any) -> tuple[str, dict[str, Any], list[Any]] | None:
    """The kind, options and bodies of an equation that `lax` can build again."""
    name = equation.primitive.name
    params = equation.params
    if name == "cond" and params.get("branches_platforms") is None:
        return name, {}, list(params["branches"])
    if name == "while":
        counts = {key: params[key] for key in ("cond_nconsts", "body_nconsts")}
        return name, counts, [params["cond_jaxpr"], params["body_jaxpr"]]
    if name in ("remat2", "checkpoint") and "jaxpr" in params:
        return "checkpoint", {"policy": params.get("policy")}, [params["jaxpr"]]
    if name == "scan":
        # Ranks tell what is scanned over in every release of JAX, which the parameters do not.
        body = params["jaxpr"].jaxpr
        outer = (equation.invars, equation.outvars)
        if (len(body.invars), len(body.outvars)) == tuple(map(len, outer)):
            num_whole, num_carried = (
                sum(a.aval.shape == b.aval.shape for a, b in zip(inside, outside, strict=True))
                for inside, outside in zip((body.invars, body.outvars), outer, strict=True)
            )
            options = {key: params[key] for key in ("length", "reverse", "unroll")}
            options |= {"num_shared": num_whole - num_carried, "num_carried": num_carried}
            return name, options, [params["jaxpr"]]
    return None


def _has_derivative(equation: Any) -> bool:
    return any(getattr(getattr(v.aval, "dtype", 0), "kind", "") in "fcV" for v in equation.outvars)


def _jaxprs_in(value: Any) -> Iterator[Any]:
    if isinstance(value, tuple | list):
        for item in value:
            yield from _jaxprs_in(item)
    elif hasattr(value, "eqns"):
        yield value


def _on_host(value: Any) -> Any:
    return np.asarray(value) if isinstance(value.dtype, np.dtype) else value


def _type_name(aval: Any) -> str:
    return f"{_text(getattr(aval, 'dtype', type(aval).__name__))}{getattr(aval, 'shape', '')}"


_text = functools.cache(str)  # NumPy is slow to name a dtype


def _spell(operands: Any) -> str:
    return ",".join(
        f"{x.value.dtype.str}:{x.value.tobytes().hex()}" if isinstance(x, Fixed) else repr(x)
        for x in operands
    )
