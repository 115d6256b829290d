"""Sample a NumPyro model."""

import warnings
from collections.abc import Callable, Mapping
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hmckit.diagnostics.checks import is_traced
from hmckit.driver.results.result import Result
from hmckit.driver.sample import warn
from hmckit.dynamics.noise import as_key
from hmckit.interop.fitting import fit_translation, sample_options
from hmckit.interop.numpyro_export import snapshot
from hmckit.interop.numpyro_model import NumPyroModel
from hmckit.interop.numpyro_prior import numpyro_prior
from hmckit.interop.numpyro_updates import support_parents, unconstrain
from hmckit.interop.programs import TracedFunction
from hmckit.interop.starts import as_start, check_values, terms_at_fault
from hmckit.interop.translation import Point, Translation
from hmckit.interop.updates import has_updates
from hmckit.trees import namespace
from hmckit.validate import require_count, require_extra


def sample_numpyro(
    key: jax.Array | int,
    model: Callable[..., Any],
    args: tuple[Any, ...] = (),
    kwargs: dict[str, Any] | None = None,
    *,
    init_strategy: Callable[..., Any] | None = None,
    **options: Any,
) -> Result:
    """Sample `model(*args, **kwargs)`, with NumPyro's own constraints.

    Args:
        key: A JAX key or an int.
        model: A NumPyro model. Its discrete latent sites are summed out if they can be, as under
            NumPyro's NUTS. Otherwise each gets a `discrete_update`, and is in the draws.
        args: Its positional arguments, which it gets as they are. New data of the same shapes
            compile nothing.
        kwargs: Its keyword arguments.
        init_strategy: One of NumPyro's, such as `init_to_value(values=...)`. Each chain starts
            exactly where it says.
        **options: Arguments of `hmckit.sample`. `keep` receives the dict of sites, and so does
            each update in a recipe's `gibbs`, followed by `args` if it takes more arguments.
            `initial_position` and `initial_positions` are in unconstrained space, and may
            leave sites out.

    Returns:
        A result whose draws are a dict of the latent and deterministic sites, but for those that
        are summed out.

    Raises:
        ImportError: If NumPyro is not installed.
        TypeError: If an argument is of the wrong kind, or an option is not one of `sample`'s.
        ValueError: If the model cannot be sampled, or has no finite density at its start.

    Examples:
        >>> import numpy as np
        >>> import hmckit
        >>> import numpyro
        >>> import numpyro.distributions as dist
        >>> def model(x, y=None):
        ...     slope = numpyro.sample("slope", dist.Normal(0.0, 2.0))
        ...     noise = numpyro.sample("noise", dist.HalfNormal(2.0))
        ...     with numpyro.plate("row", len(x)):
        ...         numpyro.sample("y", dist.Normal(slope * x, noise), obs=y)
        >>> x = np.linspace(-1, 1, 30)
        >>> y = 2 * x + np.random.default_rng(0).normal(size=30)
        >>> hmckit.sample_numpyro(0, model, args=(x, y)).draws["slope"].shape
        (4, 1000)
    """
    require_extra("numpyro")
    _check_call(model, args, kwargs)
    options = sample_options(options, "The model's own keyword arguments go in kwargs={...}.")
    # The user's updates may read or set any discrete site, so only the marked ones are summed out.
    sums_unmarked = not has_updates(options["sampler"])
    bound = NumPyroModel(model, tuple(args), dict(kwargs or {}), sums_unmarked)
    if bound.held:
        advice = (
            "What has no prior is not sampled, and stays at its first value. Give it a prior or, "
            "if it is meant to be fixed, set it with numpyro.handlers.substitute."
        )
        warnings.warn(" ".join([*bound.held, advice]), stacklevel=2)
    translation = translate_numpyro(bound)
    if init_strategy is not None:
        starts, energies = _starts(key, bound, init_strategy, options)
        if not is_traced(energies):
            starts = jax.device_get(starts)
            if set(starts) == set(bound.centre):  # or else a search may yet find discrete values
                _require_finite(translation, starts, np.asarray(energies))
        options["initial_positions"] = starts
    result = fit_translation(key, translation, options)
    warn(result)
    return result


def translate_numpyro(bound: NumPyroModel) -> Translation:
    """The model in the terms that `fit_translation` takes."""
    return Translation(
        logdensity=bound.logdensity,
        terms=bound.terms,
        variables=bound.variables,
        centre=bound.centre,
        source=partial(snapshot, bound),
        prior=partial(numpyro_prior, bound),
        supports=bound.supports,
        float64_setting="jax.config.update('jax_enable_x64', True)",
        discrete=bound.discrete,
        latent=list(bound.centre),
        unconstrain=partial(unconstrain, bound),
        support_parents=cache(partial(support_parents, bound)),
        arguments=bound.arguments,
        helpers=bound.helpers,
    )


def _check_call(model: Any, args: Any, kwargs: Any) -> None:
    if not callable(model):
        raise TypeError(
            f"model must be the model's function, not a {type(model).__name__}. The call is "
            "sample_numpyro(key, model, args, kwargs)."
        )
    if not isinstance(args, tuple | list):
        raise TypeError(
            f"args must be a tuple of the model's arguments, not a {type(args).__name__}. Write "
            "sample_numpyro(key, model, (x, y)), or args=(x,) for one."
        )
    if not isinstance(kwargs, Mapping | None):
        raise TypeError(
            f"kwargs must be a dict of the model's keyword arguments, not a "
            f"{type(kwargs).__name__}. Put all positional ones in one tuple: args=(x, y)."
        )


def _starts(
    key: Any, bound: NumPyroModel, strategy: Any, options: dict[str, Any]
) -> tuple[Point, Any]:
    """A start for each chain from NumPyro's own search, and the potential energy at each."""
    if not callable(strategy):
        raise TypeError(
            f"init_strategy must be one of NumPyro's, such as numpyro.infer.init_to_median, not "
            f"{strategy!r}. For a dict of values, use init_to_value(values=...)."
        )
    for argument in ("initial_position", "initial_positions"):
        if options[argument] is not None:
            raise ValueError(f"Give init_strategy or {argument}, and not both.")
    # NumPyro would ignore a misspelt name, so the values are checked here. The user may give a
    # whole draw, so values for the sites that are not sampled are dropped first.
    values = getattr(strategy, "keywords", {}).get("values", {})
    values = {n: x for n, x in values.items() if n in bound.centre or n not in bound.sites}
    shapes = {name: bound.sites[name].shape for name in bound.centre}
    check_values("init_strategy", values, shapes, "latent")
    num_chains = require_count("num_chains", options["num_chains"])
    values = {n: as_start("init_strategy", n, x, bound.centre[n]) for n, x in values.items()}
    values = {n: namespace(x).asarray(x, bound.centre[n].dtype) for n, x in values.items()}

    def search(key: jax.Array, values: Point) -> tuple[Point, Any]:
        keys = jax.random.split(key, num_chains)
        chosen = partial(strategy, values=values) if values else strategy
        found = require_extra("numpyro").infer.util.initialize_model(
            keys, bound.with_discrete(bound.centre | values), init_strategy=chosen
        )
        # NumPyro's strategies pass over discrete sites, so only values that were given count.
        given = [name for name in bound.discrete if name in values]
        discrete = {n: jnp.broadcast_to(values[n], (num_chains, *shapes[n])) for n in given}
        return found.param_info.z | discrete, found.param_info.potential_energy

    key = as_key(key)
    return TracedFunction.of(search, key, values)(key, values)


def _require_finite(model: Translation, starts: Point, energies: np.ndarray) -> None:
    """Refuse the starts that `init_strategy` gave, if the density is not finite at them all."""
    advice = "Check its values and the data, or leave it out for a wider search."
    outside = [name for name, x in starts.items() if not np.isfinite(x).all()]
    if outside:
        raise ValueError(f"init_strategy puts {outside} outside the support. {advice}")
    chains = np.flatnonzero(~np.isfinite(energies))
    if chains.size:
        failures = [{name: x[chain] for name, x in starts.items()} for chain in chains]
        culprits = terms_at_fault(model, failures)
        raise ValueError(f"init_strategy finds no finite log density. {advice} {culprits}".strip())
