"""A NumPyro model with its arguments, as functions that JAX can trace.

The model only ever runs under a trace, since each operation of an eager run would compile.
"""

import functools
import itertools
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hmckit.diagnostics.blocks import is_traced
from hmckit.interop.fitting import Point
from hmckit.interop.programs import TracedFunction
from hmckit.tracing.arguments import first_that_works
from hmckit.validate import require_extra

# The default start is near the middle of each support, but not on it, where a norm has no gradient.
_OFF_CENTRE = 0.1
_KEY = np.zeros(2, np.uint32)


class Site(NamedTuple):
    """What is known of a site before sampling."""

    kind: str  # "latent", "discrete", "observed", "factor", "deterministic" or "param"
    shape: tuple[int, ...]
    event_ndim: int | None  # None where no distribution says
    plates: tuple[Any, ...]
    event_names: tuple[str, ...]

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The axes along which values are independent."""
        return self.shape[: len(self.shape) - (self.event_ndim or 0)]


class NumPyroModel:
    """`model(*args, **kwargs)`.

    Attributes:
        sites: Every site but the plates, by name.
        centre: An unconstrained value for each continuous latent site.
        given: The values of those observed sites and params that needed no JAX operation.
    """

    def __init__(self, model: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]):
        self.numpyro = require_extra("numpyro")
        enumeration = sys.modules.get("numpyro.contrib.funsor")
        if enumeration and isinstance(model, enumeration.enum):
            model = model.fn  # it is put back on only where it is needed
        self.sites: dict[str, Site] = {}
        self.centre: Point = {}
        self.given: Point = {}

        def survey(make_arguments: Callable[[], Any]) -> None:
            self._model = functools.partial(_call, model, make_arguments)
            jax.eval_shape(lambda words: self._survey(words), _KEY)  # a new function each time

        with jax.disable_jit(False):
            first_that_works(survey, (args, kwargs))
        if not self.centre:
            raise ValueError("The model has no continuous latent site, so nothing can be sampled.")

        self._params = {
            name: self.given[name] for name in self.names("param") if name in self.given
        }
        if computed := [name for name in self.names("param") if name not in self.given]:
            self._params |= self.values_of(computed)(_KEY)

    def names(self, kind: str) -> list[str]:
        """The sites of one kind."""
        return [name for name, site in self.sites.items() if site.kind == kind]

    @property
    def helpers(self) -> set[str]:
        """`CircularReparam` samples an angle on the whole line, where any turn will do."""
        return {f"{name}_unwrapped" for name in self.names("deterministic")} & set(self.centre)

    @property
    def imputed(self) -> list[str]:
        """The latent sites that `obs_mask=` makes, which have an entry for every observation."""
        stems = [n.removesuffix("_observed") for n in self.names("observed")]
        names = [f"{stem}_unobserved" for stem in stems if stem in self.names("deterministic")]
        return [name for name in names if name in self.centre]

    def unused(self, messages: dict[str, Any], name: str) -> Any:
        """Which unconstrained entries of an imputed site stand where there are data."""
        observed = messages[name.removesuffix("_unobserved") + "_observed"]["fn"]
        batch = self.sites[name].batch_shape
        shape = self.centre[name].shape
        outer = itertools.takewhile(
            lambda x: x.event_shape == observed.event_shape, layers(observed)
        )
        masks = [jnp.broadcast_to(x._mask, batch) for x in outer if hasattr(x, "_mask")]
        seen = jnp.stack(masks).all(0) if masks else jnp.zeros(batch, bool)
        return seen.reshape(batch + (1,) * (len(shape) - len(batch)))

    @property
    def plate_depth(self) -> int:
        """How many of the last batch axes belong to plates."""
        return max((-plate.dim for site in self.sites.values() for plate in site.plates), default=0)

    def run(self) -> None:
        """The model, with its params held at their first values."""
        with _fixed_keys()(), self.numpyro.handlers.substitute(data=self._params):
            self._model()

    def enumerated(self, model: Callable[[], None]) -> Callable[[], None]:
        """The model with an axis for the values of each discrete site."""
        funsor = load_enumeration()
        return funsor.enum(funsor.config_enumerate(model), -self.plate_depth - 1)

    def logdensity(self, position: Point, run: Callable[[], None] | None = None) -> Any:
        """The log density of unconstrained values, under `run` if it is given."""
        enum = bool(self.names("discrete"))
        run = run or self.run
        model = self.enumerated(run) if enum else run
        value = -self.numpyro.infer.util.potential_energy(model, (), {}, position, enum=enum)
        messages = self._run_anywhere(_KEY) if self.imputed else {}
        for name in self.imputed:
            # NumPyro leaves these flat, so they would drift for ever. Nothing depends on them.
            normal = jax.scipy.stats.norm.logpdf(position[name])
            value += jnp.where(self.unused(messages, name), normal, 0).sum()
        return value

    def variables(self, position: Point) -> Point:
        """The latent and deterministic sites in their own space."""
        handlers = self.numpyro.handlers
        util = self.numpyro.infer.util

        def constrain(discrete: Point) -> Point:
            model = handlers.substitute(self.run, data=discrete)
            return util.constrain_fn(model, (), {}, position, return_deterministic=True)

        discrete = {n: np.zeros(self.sites[n].shape, np.int32) for n in self.names("discrete")}
        if not discrete or not self.names("deterministic"):
            return constrain(jax.tree.map(jnp.asarray, discrete))
        # What depends on a site that was summed out has no one value at a draw.
        provenance = require_extra("numpyro.ops.provenance")
        depends = provenance.eval_provenance(constrain, discrete=discrete)
        values = constrain(jax.tree.map(jnp.asarray, discrete))
        return {name: x for name, x in values.items() if not depends[name]}

    def values_of(self, names: list[str]) -> TracedFunction:
        """A program from a raw key to these sites' values, at a random point of the model."""

        def values(words: jax.Array) -> Point:
            messages = self._run_anywhere(words)
            return {name: messages[name]["value"] for name in names}

        return TracedFunction.of(values, _KEY)

    def _run_anywhere(self, words: Any) -> dict[str, Any]:
        handlers = self.numpyro.handlers
        model = handlers.seed(_fixed_keys()(self._model), raw_key(words))
        model = handlers.substitute(model, substitute_fn=self.numpyro.infer.init_to_uniform)
        return handlers.trace(model).get_trace()

    def _survey(self, words: jax.Array) -> None:
        self.sites = {}
        self.centre = {}
        self.given = {}
        generator = np.random.default_rng(0)
        messages = self._run_anywhere(words)
        for name, message in messages.items():
            kind = _kind(message)
            value = message["value"]
            if kind is None:
                continue
            is_sample = message["type"] == "sample"
            self.sites[name] = Site(
                kind,
                getattr(value, "shape", ()),  # a param or a deterministic site may be a pytree
                len(message["fn"].event_shape) if is_sample else None,
                tuple(f for f in message.get("cond_indep_stack", ()) if f.dim is not None),
                tuple(message["infer"].get("event_dims", ())) if is_sample else (),
            )
            if kind == "latent":
                free = self.numpyro.distributions.biject_to(message["fn"].support).inv(value)
                offsets = generator.uniform(-_OFF_CENTRE, _OFF_CENTRE, free.shape)
                self.centre[name] = np.asarray(offsets, free.dtype)
            if kind == "observed":
                message["fn"].log_prob(value)  # data of a type that JAX cannot use fail here
            if kind in ("observed", "param") and not is_traced(value):
                self.given[name] = value
        for message in messages.values() if self.names("discrete") else ():
            _require_plates(message)


def _call(model: Callable[..., Any], make_arguments: Callable[[], Any]) -> None:
    args, kwargs = make_arguments()
    model(*args, **kwargs)


def _kind(message: dict[str, Any]) -> str | None:
    """What a site is to the sampler. Those that it cannot serve are refused here."""
    name = message["name"]
    distributions = require_extra("numpyro").distributions
    if message["type"] == "plate":
        size, subsample_size = message["args"]
        if subsample_size not in (None, size) and message["kwargs"]["rng_key"] is not None:
            raise ValueError(
                f"The plate {name!r} draws a subsample, so the model has no one log density. "
                "Leave out subsample_size."
            )
        return None
    if message["type"] != "sample":
        kinds = {"deterministic": "deterministic", "param": "param", "mutable": "param"}
        return kinds.get(message["type"])

    distribution = message["fn"]
    if message["is_observed"]:
        if np.ma.is_masked(message["value"]):
            raise ValueError(
                f"The data of the site {name!r} have a mask, which NumPyro would ignore. Observe "
                "y.filled(y.compressed()[0]) under numpyro.handlers.mask(mask=~y.mask)."
            )
        # `factor` marks its site, which a plate or a mask may have wrapped since.
        is_factor = any(isinstance(x, distributions.Unit) for x in layers(distribution))
        return "factor" if is_factor else "observed"
    if isinstance(distribution, distributions.Delta):
        raise ValueError(f"The site {name!r} is a Delta. Use numpyro.deterministic for it.")
    if not distribution.support.is_discrete:
        return "latent"

    marked = message["infer"].get("enumerate")
    if not distribution.has_enumerate_support or marked not in (None, "parallel"):
        raise ValueError(
            f"The site {name!r} is discrete, and cannot be enumerated in parallel. If it should be "
            "observed, pass its data. Otherwise, sum it out of the model."
        )
    if marked is None:
        warnings.warn(
            f"The site {name!r} is discrete and has no data, so it is summed out. If that is "
            "meant, mark it with infer={'enumerate': 'parallel'}.",
            stacklevel=2,
        )
    return "discrete"


def layers(distribution: Any) -> Iterator[Any]:
    """A distribution, and those that it wraps."""
    while distribution is not None:
        yield distribution
        distribution = getattr(distribution, "base_dist", None)


def _require_plates(message: dict[str, Any]) -> None:
    """Enumeration would take a batch axis that is in no plate for a discrete site's values."""
    if message["type"] != "sample":
        return
    distribution = message["fn"]
    shape = np.shape(message["value"])
    batch = shape[: len(shape) - len(distribution.event_shape)]
    batch = np.broadcast_shapes(batch, distribution.batch_shape)
    declared = {plate.dim for plate in message["cond_indep_stack"]}
    if message.get("_control_flow_done"):  # the first axis is that of a `scan`
        declared.add(-len(batch))
    if any(size > 1 and axis not in declared for axis, size in enumerate(batch, -len(batch))):
        raise ValueError(
            f"The site {message['name']!r} has the batch shape {batch}, with an axis that is in no "
            "plate. To sum out discrete sites, each needs a numpyro.plate, or .to_event()."
        )


def raw_key(words: Any) -> jax.Array:
    """A key from two words, whichever generator is JAX's default."""
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def load_enumeration() -> Any:
    """NumPyro's handlers for discrete sites."""
    require_extra("funsor", extra="numpyro")
    return require_extra("numpyro.contrib.funsor")


@functools.cache
def _fixed_keys() -> type:
    """The class of a handler that answers `numpyro.prng_key()` as NumPyro's NUTS does."""

    class FixedKeys(require_extra("numpyro").primitives.Messenger):  # type: ignore[misc]
        def process_message(self, message: dict[str, Any]) -> None:
            if message["type"] == "prng_key" and message["value"] is None:
                message["value"] = jax.random.key(0)

    return FixedKeys
