"""Sample a NumPyro model."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from hmckit.base import PyTree
from hmckit.driver.model.density import Expectations
from hmckit.driver.results.result import Result
from hmckit.driver.sample import sample
from hmckit.dynamics.noise import as_key
from hmckit.validate import require_extra


def sample_numpyro(
    key: jax.Array | int,
    model: Callable[..., Any],
    args: tuple[Any, ...] = (),
    kwargs: dict[str, Any] | None = None,
    **options: Any,
) -> Result:
    """Sample `model(*args, **kwargs)`, with NumPyro's own constraints.

    Args:
        key: A JAX key or an int.
        model: A NumPyro model whose latent sites are continuous.
        args: Its positional arguments. New arrays of the same shapes reuse the sampler.
        kwargs: Its keyword arguments.
        **options: Arguments of `hmckit.sample`. `keep` receives the dict of sites, and any
            starting points are in unconstrained space.

    Returns:
        A result whose draws are a dict of the latent and deterministic sites.
    """
    numpyro, kwargs = require_extra("numpyro"), kwargs or {}
    strategy = numpyro.infer.init_to_uniform(radius=0.1)
    seeded = numpyro.handlers.substitute(numpyro.handlers.seed(model, 0), substitute_fn=strategy)
    for name, site in numpyro.handlers.trace(seeded).get_trace(*args, **kwargs).items():
        if site["type"] == "sample" and not site["is_observed"] and site["fn"].support.is_discrete:
            raise ValueError(f"The site {name!r} is discrete. Sum it out of the model.")
    if options.get("initial_position") is None and options.get("initial_positions") is None:
        # Near the centre of each support, so that `sample` spreads the chains as Stan would.
        found = numpyro.infer.util.initialize_model(
            as_key(key), model, init_strategy=strategy, model_args=args, model_kwargs=kwargs
        )
        options["initial_position"] = found.param_info.z

    # Python numbers often set a plate's size, so only arrays are traced.
    leaves, structure = jax.tree.flatten((tuple(args), kwargs))
    arrays = [x for x in leaves if hasattr(x, "ndim") and x.ndim]
    static = tuple(None if hasattr(x, "ndim") and x.ndim else x for x in leaves)
    keep = options.pop("keep", None)
    streaming = isinstance(keep, Expectations)
    sites = functools.partial(_sites, model, args, kwargs, keep.function if streaming else keep)
    logdensity = functools.partial(_logdensity, model, structure, static)
    keep = Expectations(sites) if streaming else sites
    return sample(key, logdensity, args=tuple(arrays), keep=keep, **options)


def _logdensity(
    model: Any, structure: Any, static: tuple[Any, ...], free: PyTree, *arrays: Any
) -> Any:
    remaining = iter(arrays)
    args, kwargs = jax.tree.unflatten(
        structure, [next(remaining) if x is None else x for x in static]
    )
    return -require_extra("numpyro").infer.util.potential_energy(model, args, kwargs, free)


def _sites(model: Any, args: Any, kwargs: Any, keep: Any, free: PyTree) -> PyTree:
    util = require_extra("numpyro").infer.util
    sites = util.constrain_fn(model, args, kwargs, free, return_deterministic=True)
    return keep(sites) if keep else sites
