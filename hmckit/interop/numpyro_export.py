"""What `to_arviz` needs of a NumPyro model: its plates, its data and its likelihood."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hmckit.driver.results.arviz import Source
from hmckit.driver.results.arviz_labels import SAMPLE_DIMS, Group
from hmckit.interop.numpyro_model import ANY_WORDS, NumPyroModel, load_enumeration, raw_key
from hmckit.interop.numpyro_sites import Message, Site, counted_values
from hmckit.interop.programs import TracedFunction
from hmckit.interop.translation import Point

# One call to the device takes and returns about this much. Its other memory is one draw's work.
_BATCH_BYTES = 2**24


def snapshot(model: NumPyroModel) -> Source:
    """Trace the model now, so that no later edit of it or its data can reach the export."""
    observations = _Observations(model)
    draw = {n: np.zeros(model.sites[n].shape, x.dtype) for n, x in model.centre.items()}
    return Source(
        dims=_dims(model.sites),
        coords={},
        data=_in_this_precision(observations.data),
        latent=list(draw),
        log_likelihood=_for_each_draw(partial(_log_likelihood, model), draw),
        posterior_predictive=_for_each_draw(partial(_predict, model), draw),
        masks=_in_this_precision(observations.masks),
    )


class _Observations:
    """The values and masks of the observed sites. Those that JAX computes wait until asked for.

    A model may compute them from its latent sites, as when it imputes a value. They are then not
    data. To tell, the model is run at two random points, and the results are compared.
    """

    def __init__(self, model: NumPyroModel):
        observed = model.names("observed")
        self.sites = model.sites
        self.given = {name: np.array(model.given[name]) for name in observed if name in model.given}
        computed = [name for name in observed if name not in self.given]
        masked = [name for name in observed if model.sites[name].is_masked]

        def counted(words: jax.Array) -> Point:
            messages = model.run_anywhere(words)
            return {name: counted_values(messages[name]) for name in masked}

        self.values_program = model.values_of(computed) if computed else None
        self.counted_program = TracedFunction.of(counted, ANY_WORDS) if masked else None

    def data(self) -> dict[str, Group]:
        """The group "observed_data". An entry that is imputed or masked is NaN."""
        data = dict(self.given)
        first, second = _at_two_points(self.values_program)
        for name, values in first.items():
            is_data = values == second[name]
            if is_data.any():
                data[name] = values if is_data.all() else np.where(is_data, values, np.nan)

        for name, counted in self._counted().items():
            if name not in data or counted.all():
                continue
            data[name] = np.broadcast_to(data[name], counted.shape)
            # The export drops an observation that is wholly masked. One that is masked in part,
            # along its event axes, stays.
            stays = counted.any(self._event_axes(name), keepdims=True)
            if (stays & ~counted).any():
                data[name] = np.where(counted, data[name], np.nan)
        return {"observed_data": data}

    def masks(self) -> Group:
        """As `Source.masks`."""
        counted = self._counted()
        return {name: np.asarray(x.any(self._event_axes(name))) for name, x in counted.items()}

    def _counted(self) -> Group:
        """`counted_values` of each site whose mask is data."""
        first, second = _at_two_points(self.counted_program)
        return {name: x for name, x in first.items() if np.array_equal(x, second[name])}

    def _event_axes(self, name: str) -> tuple[int, ...]:
        return tuple(range(-(self.sites[name].event_ndim or 0), 0))


def _at_two_points(program: TracedFunction | None) -> tuple[Group, Group]:
    """The outputs of a program of a key's words, for two different keys."""
    if program is None:
        return {}, {}
    first = program(np.array([0, 0], np.uint32))
    second = program(np.array([0, 1], np.uint32))
    return jax.device_get((first, second))


def _dims(sites: dict[str, Site]) -> dict[str, list[str]]:
    """The names of each site's axes: its plates' and its events', or else ArviZ's default."""
    taken = {*SAMPLE_DIMS, *sites}
    plate_sizes: dict[str, int] = {}
    dims = {}
    for name, site in sites.items():
        axes = [f"{name}_dim_{i}" for i in range(len(site.shape))]
        for axis, plate in _plate_axes(site).items():
            # A dimension has one length, so a plate's name goes to the first size that it has.
            size = plate_sizes.setdefault(plate.name, plate.size)
            if plate.name not in taken and size == plate.size:
                axes[axis] = plate.name
        first_named_event = len(axes) - len(site.event_names)
        axes[first_named_event:] = site.event_names
        dims[name] = axes
    return dims


def _plate_axes(site: Site) -> dict[int, Any]:
    """The plate of each axis that has one. It is empty if the plates do not fit the shape."""
    # A plate's `dim` is negative, and counts back from the end of the batch axes. A deterministic
    # site does not say how many of those it has, so each number is tried, the largest first.
    batch_ndims = [len(site.batch_shape)]
    if site.event_ndim is None:
        batch_ndims = list(range(len(site.shape), 0, -1))
    for batch_ndim in batch_ndims:
        plates = {batch_ndim + plate.dim: plate for plate in site.plates}
        if all(axis >= 0 and site.shape[axis] == plate.size for axis, plate in plates.items()):
            return plates
    return {}


def _for_each_draw(function: Callable[[Point, Any], Point], draw: Point) -> Callable[..., Group]:
    """Trace `function(draw, key)` now. Return a function that applies it to a whole posterior."""
    try:
        program = TracedFunction.of(lambda x, words: function(x, raw_key(words)), draw, ANY_WORDS)
    except Exception as error:  # the draws are sound, so this is raised only if the group is wanted
        return partial(_raise, error.with_traceback(None))

    def over_posterior(posterior: Group, seed: int = 0) -> Group:
        sample_shape = next(iter(posterior.values())).shape[:2]
        count = math.prod(sample_shape)
        draws = {n: x.reshape(count, *x.shape[2:]) for n, x in posterior.items()}
        results = {n: np.empty((count, *x.shape), x.dtype) for n, x in program.outputs.items()}
        bytes_per_draw = sum(x.nbytes for x in [*draws.values(), *results.values()]) // count
        batch_size = int(np.clip(_BATCH_BYTES // bytes_per_draw, 1, count))
        for first in range(0, count, batch_size):
            # The last batch repeats the last draw, so that one program serves every batch.
            rows = np.minimum(np.arange(first, first + batch_size), count - 1)
            batch = {n: x[rows] for n, x in draws.items()}
            words = np.stack([np.full(batch_size, seed), rows], axis=1).astype(np.uint32)
            for name, x in program.map(batch, words).items():
                results[name][rows] = x
        return {name: x.reshape(*sample_shape, *x.shape[1:]) for name, x in results.items()}

    return _in_this_precision(over_posterior)


def _in_this_precision(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function, run with float64 on or off as it is now, since its trace was made so."""
    x64 = jax.dtypes.canonicalize_dtype(float) == np.float64

    def call(*args: Any) -> Any:
        with jax.enable_x64(x64):
            return function(*args)

    return call


def _raise(error: Exception, *_: Any) -> Group:
    raise error


def _log_likelihood(model: NumPyroModel, draw: Point, key: jax.Array) -> Point:
    """The log likelihood of each observation, at one draw of the sites that are not summed out."""
    handlers = model.numpyro.handlers
    # A factor may be part of the prior, so it counts only if nothing else could be the likelihood.
    names = model.names("observed") or model.names("factor")
    if not names:
        raise ValueError("log_likelihood=True needs an observed site, and the model has none.")
    at_draw = model.at(draw)
    discrete = model.names("discrete")
    if discrete:
        _, messages = load_enumeration().log_density(model.enumerated(at_draw), (), {}, {})
    else:
        messages = handlers.trace(at_draw).get_trace()
    terms = {n: messages[n]["fn"].log_prob(messages[n]["value"]) for n in names}
    return _sum_out(model, messages, terms) if discrete else terms


def _sum_out(model: NumPyroModel, messages: dict[str, Message], terms: Point) -> Point:
    """Each term of the likelihood given all other data, with the discrete sites summed out.

    That is a term for each observation only if each observation has discrete sites of its own.
    """
    samples = {n: m for n, m in messages.items() if m["type"] == "sample"}
    log_probs = {n: m["fn"].log_prob(m["value"]) for n, m in samples.items()}
    # A discrete site's values lie along an axis to the left of all plates. The terms that have
    # such an axis are tied together by the sum.
    tied = {n: x for n, x in log_probs.items() if x.ndim > model.plate_depth}

    plate_sets = {frozenset(plate.name for plate in samples[n]["cond_indep_stack"]) for n in tied}
    spans_plates = len(plate_sets) > 1
    # In a Markov chain NumPyro reuses an axis for several sites, or adds sites of its own.
    value_ranks = [jnp.ndim(samples[n]["value"]) for n in model.names("discrete")]
    reuses_an_axis = len(set(value_ranks)) < len(value_ranks)
    adds_sites = not set(tied) <= set(model.sites)
    if spans_plates or reuses_an_axis or adds_sites:
        raise ValueError(
            f"log_likelihood=True needs independent observations, but the discrete sites "
            f"{model.names('discrete')} tie them together. Sum those out in the model."
        )

    def log_marginal(parts: list[Any]) -> Any:
        joint = jnp.asarray(sum(parts))
        return jax.nn.logsumexp(joint, axis=tuple(range(joint.ndim - model.plate_depth)))

    def given_the_rest(name: str) -> Any:
        with_it = log_marginal(list(tied.values()))
        without_it = log_marginal([x for n, x in tied.items() if n != name])
        return (with_it - without_it).reshape(model.sites[name].batch_shape)

    return {name: given_the_rest(name) if name in tied else x for name, x in terms.items()}


def _predict(model: NumPyroModel, draw: Point, key: jax.Array) -> Point:
    """Simulated data for each observed site, at one draw of the sites that are not summed out."""
    handlers = model.numpyro.handlers
    names = model.names("observed")
    if not names:
        raise ValueError("posterior_predictive=True needs an observed site, and there is none.")
    discrete_key, *keys = jax.random.split(key, len(names) + 1)
    at_draw = model.at(draw)
    shapes = {model.sites[name].batch_shape for name in names}
    if all(model.sites[name].batch_shape in shapes for name in model.names("discrete")):
        at_draw = handlers.seed(at_draw, discrete_key)  # each new observation gets a new class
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
