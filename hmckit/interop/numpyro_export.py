"""What `to_arviz` needs of a NumPyro model: its plates, its data and its likelihood."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hmckit.driver.results.arviz import Group, Source
from hmckit.interop.fitting import Point
from hmckit.interop.numpyro_model import NumPyroModel, Site, load_enumeration, raw_key
from hmckit.interop.programs import TracedFunction

_BATCH_BYTES = 2**24  # of results from one call to the device; its other memory is one draw's


def snapshot(model: NumPyroModel) -> Source:
    """Trace the model now, so that no later edit of it or its data can reach the export."""
    observed = model.names("observed")
    given = {name: np.array(model.given[name]) for name in observed if name in model.given}
    computed = [name for name in observed if name not in given]
    compute: Any = model.values_of(computed) if computed else lambda words: {}

    @_in_this_precision
    def data() -> dict[str, Group]:
        # An entry that moves with the latent sites, such as an imputed one, is not data.
        first, second = (jax.device_get(compute(np.array([0, i], np.uint32))) for i in range(2))
        fixed = {}
        for name, x in first.items():
            if (same := x == second[name]).any():
                fixed[name] = x if same.all() else np.where(same, x, np.nan)
        return {"observed_data": given | fixed}

    draw = {n: np.zeros(model.sites[n].shape, x.dtype) for n, x in model.centre.items()}
    return Source(
        dims=_dims(model.sites),
        coords={},
        data=data,
        latent=list(draw),
        log_likelihood=_for_each_draw(partial(_log_likelihood, model), draw),
        posterior_predictive=_for_each_draw(partial(_predict, model), draw),
    )


def _dims(sites: dict[str, Site]) -> dict[str, list[str]]:
    dims, sizes = {}, dict.fromkeys(["chain", "draw", *sites], -1)  # these names are taken
    for name, site in sites.items():
        axes = [f"{name}_dim_{i}" for i in range(len(site.shape))]
        # Plates count from the last batch axis, which a deterministic site leaves us to find.
        ends = range(len(axes), 0, -1) if site.event_ndim is None else [len(axes) - site.event_ndim]
        for end in ends:
            if all(end + p.dim >= 0 and site.shape[end + p.dim] == p.size for p in site.plates):
                for plate in site.plates:
                    if sizes.setdefault(plate.name, plate.size) == plate.size:
                        axes[end + plate.dim] = plate.name
                break
        axes[len(axes) - len(site.event_names) :] = site.event_names
        dims[name] = axes
    return dims


def _for_each_draw(function: Callable[[Point, Any], Point], draw: Point) -> Callable[..., Group]:
    """Trace `function(draw, key)`, and return what maps it over a posterior."""
    try:
        program = TracedFunction.of(
            lambda x, words: function(x, raw_key(words)), draw, np.zeros(2, np.uint32)
        )
    except Exception as error:  # the run is sound, so this waits until someone asks
        return partial(_raise, error.with_traceback(None))

    def over_posterior(posterior: Group, seed: int = 0) -> Group:
        shape = next(iter(posterior.values())).shape[:2]
        count = math.prod(shape)
        outputs = program.outputs
        draws = {n: x.reshape(count, *x.shape[2:]) for n, x in posterior.items()}
        results = {n: np.empty((count, *x.shape), x.dtype) for n, x in outputs.items()}
        row_bytes = sum(x.nbytes for x in [*draws.values(), *results.values()]) // count
        size = int(np.clip(_BATCH_BYTES // row_bytes, 1, count))
        for first in range(0, count, size):
            rows = np.minimum(np.arange(first, first + size), count - 1)  # one shape, one program
            words = np.stack([np.full(size, seed), rows], axis=1).astype(np.uint32)
            for name, x in program.map({n: x[rows] for n, x in draws.items()}, words).items():
                results[name][rows] = x
        return {name: x.reshape(*shape, *x.shape[1:]) for name, x in results.items()}

    return _in_this_precision(over_posterior)


def _in_this_precision(function: Callable[..., Any]) -> Callable[..., Any]:
    """A trace must be replayed as it was made, though float64 was on or off for the run alone."""
    x64 = jax.dtypes.canonicalize_dtype(float) == np.float64

    def call(*args: Any) -> Any:
        with jax.enable_x64(x64):
            return function(*args)

    return call


def _raise(error: Exception, *_: Any) -> Group:
    raise error


def _log_likelihood(model: NumPyroModel, draw: Point, key: jax.Array) -> Point:
    handlers = model.numpyro.handlers
    # A factor may be part of the prior, so it counts only if nothing else could be the likelihood.
    names = model.names("observed") or model.names("factor")
    if not names:
        raise ValueError("log_likelihood=True needs an observed site, and the model has none.")
    at_draw = handlers.substitute(model.run, data=draw)
    discrete = model.names("discrete")
    if discrete:
        _, messages = load_enumeration().log_density(model.enumerated(at_draw), (), {}, {})
    else:
        messages = handlers.trace(at_draw).get_trace()
    terms = {n: messages[n]["fn"].log_prob(messages[n]["value"]) for n in names}
    return _sum_out(model, messages, terms) if discrete else terms


def _sum_out(model: NumPyroModel, messages: dict[str, Any], terms: Point) -> Point:
    """Each term given all other data, where each observation has discrete sites of its own."""
    samples = {n: m for n, m in messages.items() if m["type"] == "sample"}
    every = {n: m["fn"].log_prob(m["value"]) for n, m in samples.items()}
    # Enumerated values lie along axes to the left of all plates.
    tied = {n: x for n, x in every.items() if x.ndim > model.plate_depth}
    plates = {frozenset(f.name for f in samples[n]["cond_indep_stack"]) for n in tied}
    axes = [jnp.ndim(samples[n]["value"]) for n in model.names("discrete")]
    if len(plates) > 1 or len(set(axes)) < len(axes) or not set(tied) <= set(model.sites):
        raise ValueError(
            f"log_likelihood=True needs independent observations, but the discrete sites "
            f"{model.names('discrete')} tie them together. Sum those out in the model."
        )

    def total(parts: list[Any]) -> Any:
        joint = jnp.asarray(sum(parts))
        return jax.nn.logsumexp(joint, axis=tuple(range(joint.ndim - model.plate_depth)))

    def given_the_rest(name: str) -> Any:
        ratio = total(list(tied.values())) - total([x for n, x in tied.items() if n != name])
        return ratio.reshape(model.sites[name].batch_shape)

    return {name: given_the_rest(name) if name in tied else x for name, x in terms.items()}


def _predict(model: NumPyroModel, draw: Point, key: jax.Array) -> Point:
    handlers = model.numpyro.handlers
    names = model.names("observed")
    if not names:
        raise ValueError("posterior_predictive=True needs an observed site, and there is none.")
    discrete_key, *keys = jax.random.split(key, len(names) + 1)
    at_draw = handlers.substitute(model.run, data=draw)
    shapes = {model.sites[name].batch_shape for name in names}
    if all(model.sites[name].batch_shape in shapes for name in model.names("discrete")):
        at_draw = handlers.seed(at_draw, discrete_key)  # new observations get new labels
    else:  # a site that observations share, such as a change point, comes from its posterior
        funsor = load_enumeration()
        at_draw = funsor.infer_discrete(funsor.config_enumerate(at_draw), rng_key=discrete_key)
    messages = handlers.trace(at_draw).get_trace()

    simulated = {}
    for name, site_key in zip(names, keys, strict=True):
        # The data need not be in a plate, so they may be larger than their distribution.
        distribution = messages[name]["fn"]
        batch = model.sites[name].batch_shape
        distribution = distribution.expand(np.broadcast_shapes(batch, distribution.batch_shape))
        try:
            simulated[name] = distribution(rng_key=site_key)
        except NotImplementedError:
            raise ValueError(
                f"posterior_predictive=True cannot simulate the site {name!r}: its distribution "
                "has no sample method."
            ) from None
    return simulated
