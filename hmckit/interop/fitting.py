"""What `sample_numpyro` and `sample_pymc` share: options, starts, and the call to the driver."""

import dataclasses
import inspect
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from hmckit.base import PyTree
from hmckit.diagnostics.blocks import is_traced
from hmckit.driver.model.density import Expectations
from hmckit.driver.results.arviz import Source
from hmckit.driver.results.result import Result
from hmckit.driver.sample import fit, sample
from hmckit.interop.programs import TracedFunction
from hmckit.tempering import Tempered

Point: TypeAlias = dict[str, Any]

# Where to look if the density is not finite at the start, as half-widths in unconstrained space:
# first as NumPyro and Stan do, and then further out, for a bound that the data push away.
_SEARCH_RADII = np.concatenate([np.full(100, 2.0), np.geomspace(2.0, 20.0, 100)])

_OTHER_NAMES = {
    "num_samples": "num_draws=",
    "draws": "num_draws=",
    "tune": "num_warmup=",
    "chains": "num_chains=",
    "thinning": "thin=",
    "progress_bar": "progress=",
    "progressbar": "progress=",
    "random_seed": "the first argument, key",
    "var_names": "keep=",
    "target_accept": 'sampler=hmckit.recipe("nuts", target_acceptance=...)',
    "target_accept_prob": 'sampler=hmckit.recipe("nuts", target_acceptance=...)',
}


class Prior(NamedTuple):
    """A normalised log density of a model's unconstrained values, and one draw from it."""

    log_prior: Callable[[Point], Any]
    sample_prior: Callable[[jax.Array], Point]


class Translation(NamedTuple):
    """Another library's model, in the terms of `sample`.

    Attributes:
        logdensity: A function of a dict of unconstrained values.
        variables: From that dict to the latent and deterministic variables in their own space.
        centre: The default start.
        source: Takes the snapshot that `to_arviz` reads.
        prior: Builds the prior, or gives None if it is improper or cannot be drawn from.
        helpers: Variables that need not converge, which the checks skip.
    """

    logdensity: Callable[[Point], Any]
    variables: Callable[[Point], Point]
    centre: Point
    source: Callable[[], Source]
    prior: Callable[[], Prior | None]
    helpers: Collection[str] = ()


def sample_options(given: dict[str, Any], data_advice: str) -> dict[str, Any]:
    """Every option of `sample`, whose signature is their one definition, given or by default."""
    if given.get("constraints") is not None:
        raise ValueError(
            "constraints= would transform the variables twice: the model's distributions already "
            "give their supports. Leave it out."
        )
    if getattr(given.get("sampler"), "gibbs", ()):
        raise ValueError(
            "The updates in gibbs= would see and set this model's unconstrained values, and not "
            "its variables. Leave gibbs= out, or give hmckit.sample the model's log density."
        )
    parameters = inspect.signature(sample).parameters.values()
    options = {p.name: p.default for p in parameters if p.default is not p.empty}
    offered = sorted(set(options) - {"args", "constraints"})
    for name in sorted(set(given) - {*offered, "constraints"}):
        advice = f"Use {_OTHER_NAMES[name]}." if name in _OTHER_NAMES else data_advice
        raise TypeError(f"Unknown option {name!r}. {advice} Options: {', '.join(offered)}.")
    keep = given.get("keep")
    if not (keep is None or callable(keep) or isinstance(keep, Expectations)):
        raise TypeError(f"keep must be a function of the dict of variables, not {keep!r}.")
    return options | given


def fit_translation(key: jax.Array | int, model: Translation, options: dict[str, Any]) -> Result:
    """Sample the model. The caller raises any warning, so that it points at the user's line."""
    options = dict(options)
    altered = set[str]()
    options["keep"] = _keep(model.variables, options["keep"], altered)
    options["sampler"] = _with_prior(options["sampler"], model)
    start = _Start.of(model.centre, options)

    def fit_from(filled: Point) -> Result:
        starts: Point = {start.argument: filled | start.given}
        return fit(key, model.logdensity, watched=set(model.helpers), **options | starts)

    try:
        result = fit_from(start.rest)
    except ValueError as error:
        # Searching needs a program of its own, so it waits until the first start has failed.
        found = _search(model, start, error) if "not finite" in str(error) else None
        if found is None:
            raise
        result = fit_from(found)
    if not is_traced(result.stats) and result.draws is not None:
        result.source = dataclasses.replace(model.source(), altered=altered)
    return result


def _with_prior(sampler: Any, model: Translation) -> Any:
    """Tempering starts from the model's own prior, unless the user gave one."""
    chosen = Tempered() if isinstance(sampler, str) and sampler == "tempered" else sampler
    if not isinstance(chosen, Tempered) or chosen.log_prior is not None:
        return sampler
    if (prior := model.prior()) is None:
        return dataclasses.replace(chosen, evidence=False)
    return dataclasses.replace(chosen, **prior._asdict(), normalised_prior=True)


def _keep(variables: Callable[[Point], Point], keep: Any, altered: set[str]) -> Any:
    """`keep` as a function of the position. Tracing it adds to `altered` what it changes."""
    choose = keep.function if isinstance(keep, Expectations) else keep

    def kept(position: Point) -> PyTree:
        values = variables(position)
        chosen = values if choose is None else choose(dict(values))
        named = chosen if isinstance(chosen, dict) else {}
        altered.update(name for name in values if named.get(name) is not values[name])
        return chosen

    return Expectations(kept) if isinstance(keep, Expectations) else kept


class _Start(NamedTuple):
    """The part of a start that the user gave, and values for the rest."""

    argument: str
    given: Point
    rest: Point

    @classmethod
    def of(cls, centre: Point, options: dict[str, Any]) -> "_Start":
        many = options["initial_positions"] is not None
        argument = "initial_positions" if many else "initial_position"
        if many and options["initial_position"] is not None:
            raise ValueError("Give initial_position or initial_positions, and not both.")
        given = {} if options[argument] is None else options[argument]
        if not isinstance(given, Mapping) or (many and not given):
            raise TypeError(
                f"{argument} must be a dict with some of the keys {list(centre)}, not {given!r}."
            )
        given = {n: x if isinstance(x, jax.Array) else np.asarray(x) for n, x in given.items()}
        chains = (*next(iter(given.values())).shape, 1)[:1] if many else ()
        shapes = {name: (*chains, *x.shape) for name, x in centre.items()}
        check_values(argument, given, shapes, "unconstrained")

        rest = {n: np.broadcast_to(x, shapes[n]) for n, x in centre.items() if n not in given}
        if many:  # these are used as they are, so they must be spread here
            rest = _spread(rest, _SEARCH_RADII[0], np.random.default_rng(0))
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


def _spread(point: Point, radius: float, generator: np.random.Generator) -> Point:
    offsets = {name: generator.uniform(-radius, radius, x.shape) for name, x in point.items()}
    return {name: (x + offsets[name]).astype(x.dtype) for name, x in point.items()}


def _search(model: Translation, start: _Start, error: ValueError) -> Point | None:
    """Other values for `start.rest`, or None if the start was not what caused `error`."""

    def inspect_point(point: Point) -> tuple[Any, Point]:
        value, gradient = jax.value_and_grad(model.logdensity)(point)
        return jnp.isfinite(value), {name: jnp.isfinite(x).all() for name, x in gradient.items()}

    if not start.rest:
        return None
    given = {name: np.asarray(x, model.centre[name].dtype) for name, x in start.given.items()}
    test = jax.vmap(inspect_point) if start.argument == "initial_positions" else inspect_point
    program = TracedFunction.of(test, start.rest | given)
    found = start.rest
    generator = np.random.default_rng(1)
    without_gradient = set[str]()
    for radius in _SEARCH_RADII:
        has_value, has_gradient = jax.device_get(program(found | given))
        done = np.all([has_value, *has_gradient.values()], axis=0)
        if done.all():
            return None if found is start.rest else found
        without_gradient |= {name for name, x in has_gradient.items() if (has_value & ~x).any()}
        tried = _spread(start.rest, radius, generator)
        found = {name: np.where(done, found[name].T, tried[name].T).T for name in found}

    if without_gradient:
        raise ValueError(
            f"The model's log density is finite, but its gradient in {sorted(without_gradient)} "
            f"is not finite, and {len(_SEARCH_RADII)} points around the start were no better. The "
            "usual causes are an infinite bound such as high=inf, which can be left out, and a "
            "NaN in the unused branch of a `where`."
        ) from error
    if given:  # the driver has named the value at fault
        return None
    raise ValueError(
        f"The model's log density is not finite at the start, nor at {len(_SEARCH_RADII)} random "
        "points around it. Check the data for NaN, and for values that their distribution cannot "
        "produce. If they are sound, give a start in the model's own space: "
        "init_strategy=init_to_value(values={...}) for NumPyro, initvals={...} for PyMC."
    ) from error
