"""Complete the user's start, search for a finite one, and say which variable allows none."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hmckit.diagnostics.checks import is_traced
from hmckit.interop.programs import TracedFunction
from hmckit.interop.translation import IntegerSupport, Point, Translation
from hmckit.trees import namespace

# Starts are spread this far from the centre in unconstrained space, as in NumPyro and Stan.
_USUAL_RADIUS = 2.0
# The search goes on out to this distance, to pass a bound that the data have pushed away.
_FURTHEST_RADIUS = 20.0
# NumPyro and Stan try this many points. The search tries as many again further out.
_NUM_TRIES = 100
_SEARCH_RADII = np.concatenate(
    [np.full(_NUM_TRIES, _USUAL_RADIUS), np.geomspace(_USUAL_RADIUS, _FURTHEST_RADIUS, _NUM_TRIES)]
)
# A discrete variable is tried ever further away, as a count may have to exceed the data by far.
_INTEGER_RADII = np.geomspace(1, 2**20, len(_SEARCH_RADII))
# An error describes no more variables than this, so that it stays readable.
_MOST_NAMED = 4
_CHECK_THE_DATA = (
    "Check the data for NaN, and for values that their distribution cannot produce, such as "
    "Bernoulli data coded 1 and 2."
)


class PartialStart(NamedTuple):
    """A start in unconstrained space, of which the user may have given only some variables.

    Attributes:
        argument: "initial_position", or "initial_positions" if there is a start for each chain.
        given: The values that the user gave.
        rest: Values for the other variables.
    """

    argument: str
    given: Point
    rest: Point

    @property
    def is_per_chain(self) -> bool:
        """Whether each value has a leading axis of chains."""
        return self.argument == "initial_positions"

    @classmethod
    def of(cls, centre: Point, options: dict[str, Any]) -> "PartialStart":
        """Check the start in the options of `sample`, and take what it lacks from `centre`."""
        is_per_chain = options["initial_positions"] is not None
        if is_per_chain and options["initial_position"] is not None:
            raise ValueError("Give initial_position or initial_positions, and not both.")
        argument = "initial_positions" if is_per_chain else "initial_position"
        given = {} if options[argument] is None else options[argument]
        if not isinstance(given, Mapping) or (is_per_chain and not given):
            raise TypeError(
                f"{argument} must be a dict with some of the keys {list(centre)}, not {given!r}."
            )
        given = {n: x if isinstance(x, jax.Array) else np.asarray(x) for n, x in given.items()}

        chain_axis: tuple[int, ...] = ()
        if is_per_chain:
            first = next(iter(given.values()))
            chain_axis = (len(first),) if first.ndim else (1,)  # a number is refused just below
        shapes = {name: (*chain_axis, *x.shape) for name, x in centre.items()}
        check_values(argument, given, shapes, "unconstrained")
        given = {n: as_start(argument, n, x, centre[n]) for n, x in given.items()}

        rest = {n: np.broadcast_to(x, shapes[n]) for n, x in centre.items() if n not in given}
        if is_per_chain:  # `sample` takes such starts as they are, so they must be spread here
            rest = _spread(rest, _USUAL_RADIUS, np.random.default_rng(0))
        return cls(argument, given, rest)


def check_values(argument: str, values: Point, shapes: dict[str, Any], space: str) -> None:
    """Each value must be for one of the variables in `shapes`, and have its shape."""
    for name, value in values.items():
        if name not in shapes:
            raise ValueError(
                f"{argument} has {name!r}, which is not sampled. The model's {space} variables "
                f"are {list(shapes)}."
            )
        if np.shape(value) != shapes[name]:
            raise ValueError(
                f"{argument} gives {name!r} the shape {np.shape(value)}, but its {space} value "
                f"needs the shape {shapes[name]}."
            )


def as_start(argument: str, name: str, value: Any, centre: np.ndarray) -> Any:
    """A value that the user gave. That of a discrete variable gets the variable's dtype."""
    if not _is_discrete(centre):
        return value
    if not is_traced(value) and np.any(np.asarray(value, float) % 1 != 0):
        raise ValueError(f"{argument} gives {name!r} the value {value}, but it takes integers.")
    return namespace(value).asarray(value).astype(centre.dtype)


def search(model: Translation, start: PartialStart, error: ValueError | None = None) -> Point:
    """Values to replace `start.rest`, at which the density and its gradient are finite.

    `error` is that with which `sample` has refused the start, if it has. If no values will do, this
    raises that error, or one that says more.
    """

    def finiteness(point: Point) -> tuple[Any, Point]:
        continuous = {name: x for name, x in point.items() if name not in model.discrete}
        value, gradient = jax.value_and_grad(lambda x: model.logdensity(point | x))(continuous)
        return jnp.isfinite(value), {name: jnp.isfinite(x).all() for name, x in gradient.items()}

    if is_traced(start.given):  # under `jit` or `vmap` no outcome could be read
        return start.rest
    given = {name: np.asarray(x, model.centre[name].dtype) for name, x in start.given.items()}
    test = jax.vmap(finiteness) if start.is_per_chain else finiteness
    program = TracedFunction.of(test, start.rest | given)

    rest = start.rest
    without_gradient = set[str]()
    failures = []
    generator = np.random.default_rng(1)
    for radius, integer_radius in zip(_SEARCH_RADII, _INTEGER_RADII, strict=True):
        outcome = program(rest | given)
        if is_traced(outcome):
            return rest
        has_value, has_gradient = jax.device_get(outcome)
        is_finite = np.all([has_value, *has_gradient.values()], axis=0)  # for each chain, if many
        if is_finite.all():
            if error and rest is start.rest:  # so the start was not what caused the error
                raise error
            return rest
        without_gradient |= {name for name, x in has_gradient.items() if (has_value & ~x).any()}
        failures.append(_first_failure(rest | given, is_finite))
        if not start.rest:  # the user gave every variable, so there is nothing to vary
            break
        candidate = _spread(start.rest, radius, generator)
        for name in filter(candidate.__contains__, model.discrete):
            support = model.discrete[name]
            candidate[name] = _other_integers(candidate[name], support, integer_radius, generator)
        # A chain that has a finite start keeps it. The transposes put the axis of chains last.
        rest = {name: np.where(is_finite, rest[name].T, candidate[name].T).T for name in rest}

    if without_gradient and start.rest:
        raise ValueError(
            f"The model's log density is finite, but its gradient in {sorted(without_gradient)} "
            f"is not finite, and {len(_SEARCH_RADII)} points around the start were no better. The "
            "usual causes are an infinite bound such as high=inf, which can be left out, and a "
            "NaN in the unused branch of a `where`."
        ) from error
    culprits = terms_at_fault(model, failures)
    if given and not error:  # `sample` will refuse the start, and name the value that the user gave
        return start.rest
    if given and error:
        if not culprits:
            raise error
        raise ValueError(f"{error} {culprits}") from error
    raise ValueError(
        f"The model's log density is not finite at the start, nor at {len(_SEARCH_RADII)} random "
        f"points around it. {culprits or _CHECK_THE_DATA} If they are sound, give a start in the "
        "model's own space: init_strategy=init_to_value(values={...}) for NumPyro, "
        "initvals={...} for PyMC."
    ) from error


def terms_at_fault(model: Translation, positions: Iterable[Point]) -> str:
    """Sentences that name the variables whose log density is finite at none of these positions."""
    program = TracedFunction.of(model.terms, model.centre)
    ever_finite = {name: np.zeros(x.shape, bool) for name, x in program.outputs.items()}
    for position in positions:
        for name, term in jax.device_get(program(position)).items():
            ever_finite[name] |= np.isfinite(term)

    sentences = []
    for name, is_finite in ever_finite.items():
        if is_finite.all():
            continue
        where = ""
        if is_finite.size > 1:
            indices = np.argwhere(~is_finite).tolist()
            where = f" for {len(indices)} of its {is_finite.size} values, first at {indices[0]}"
        sentences.append(f"The log density of {name!r} is not finite{where}.")
    if not sentences:
        return ""
    return " ".join([*sentences[:_MOST_NAMED], _CHECK_THE_DATA])


def _first_failure(point: Point, is_finite: np.ndarray) -> Point:
    """The point itself or, if it has an axis of chains, the first chain's that is not finite."""
    if is_finite.ndim == 0:
        return point
    chain = np.flatnonzero(~is_finite)[0]
    return {name: x[chain] for name, x in point.items()}


def _spread(point: Point, radius: float, generator: np.random.Generator) -> Point:
    """The point, with each of its floats moved by a uniform amount of at most `radius`."""
    floats = {name: x for name, x in point.items() if not _is_discrete(x)}
    offsets = {name: generator.uniform(-radius, radius, x.shape) for name, x in floats.items()}
    return point | {name: (x + offsets[name]).astype(x.dtype) for name, x in floats.items()}


def _other_integers(
    values: np.ndarray, support: IntegerSupport, radius: float, generator: np.random.Generator
) -> np.ndarray:
    """The values as they are, or all moved up or down together, or each moved its own way.

    Variables that bound one another need different moves, so the kind is chosen at random. Counts
    that must each exceed their data would hardly ever do so by moves of their own.
    """
    if support.low is not None and support.high is not None:
        radius = min(radius, support.high - support.low)
    shift = np.ceil(generator.uniform(0, radius))
    moves = [0, shift, -shift, np.round(generator.uniform(-radius, radius, values.shape))]
    move = moves[generator.integers(len(moves))]
    return np.asarray(support.clip(values + move), values.dtype)


def _is_discrete(start: np.ndarray) -> bool:
    return start.dtype.kind in "biu"
