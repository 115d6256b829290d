"""A NumPyro model with its arguments, as functions that JAX can trace.

The model only ever runs under a trace, since each operation of an eager run would compile.
"""

import functools
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hmckit.diagnostics.checks import is_traced
from hmckit.interop.numpyro_sites import (
    Message,
    Site,
    counted_values,
    describe_held,
    kind_of,
    require_plates,
    support_name,
)
from hmckit.interop.programs import TracedFunction
from hmckit.interop.translation import Point
from hmckit.tracing.arguments import first_that_works
from hmckit.validate import require_extra

# The default start is near the middle of each support, but not on it, where a norm has no gradient.
_OFF_CENTRE = 0.1
# The two words of a key, for where any key will do. Unlike a key, they are made without compiling.
ANY_WORDS = np.zeros(2, np.uint32)


class NumPyroModel:
    """The call `model(*args, **kwargs)`, and what one survey of its sites found.

    Attributes:
        sites: Every site but the plates, by name.
        centre: An unconstrained value for each continuous latent site.
        given: The values of those observed sites and params that needed no JAX operation.
        supports: As in `Translation`.
        held: A sentence about each param site that stays at the value it was declared with.
    """

    def __init__(self, model: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]):
        self.numpyro = require_extra("numpyro")
        enumeration = sys.modules.get("numpyro.contrib.funsor")
        if enumeration and isinstance(model, enumeration.enum):
            model = model.fn  # `enumerated` wraps it again, only where that is needed
        self.sites: dict[str, Site] = {}
        self.centre: Point = {}
        self.given: Point = {}
        self.supports: dict[str, str] = {}
        self.held: list[str] = []

        def survey(make_arguments: Callable[[], Any]) -> None:
            self._model = functools.partial(_call, model, make_arguments)
            # JAX does not trace one function twice, so each attempt needs a new lambda.
            jax.eval_shape(lambda words: self._survey(words), ANY_WORDS)

        with jax.disable_jit(False):
            first_that_works(survey, (args, kwargs))
        if not self.centre:
            problem = "The model has no continuous latent site, so nothing can be sampled."
            raise ValueError(" ".join([problem, *self.held]))

        params = self.names("param")
        self._params = {name: self.given[name] for name in params if name in self.given}
        computed = [name for name in params if name not in self.given]
        if computed:
            self._params |= self.values_of(computed)(ANY_WORDS)

    def names(self, kind: str) -> list[str]:
        """The sites of one kind."""
        return [name for name, site in self.sites.items() if site.kind == kind]

    @property
    def helpers(self) -> set[str]:
        """The sites where `CircularReparam` unwraps an angle. Chains may differ by whole turns."""
        return {f"{name}_unwrapped" for name in self.names("deterministic")} & set(self.centre)

    @property
    def imputed(self) -> list[str]:
        """The latent sites that `obs_mask=` makes, which have an entry for every observation."""
        stems = [n.removesuffix("_observed") for n in self.names("observed")]
        names = [f"{stem}_unobserved" for stem in stems if stem in self.names("deterministic")]
        return [name for name in names if name in self.centre]

    def unused(self, message: Message) -> jax.Array:
        """Which unconstrained entries of an imputed site are masked, as where there are data."""
        site = self.sites[message["name"]]
        event_axes = tuple(range(len(site.batch_shape), len(site.shape)))
        is_unused = ~counted_values(message).any(event_axes)
        # A transform may change the event's shape, as it does for a simplex or a matrix.
        free_event_ndim = self.centre[message["name"]].ndim - len(site.batch_shape)
        return is_unused.reshape(site.batch_shape + (1,) * free_event_ndim)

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
        has_discrete = bool(self.names("discrete"))
        model = run or self.run
        if has_discrete:
            model = self.enumerated(model)
        potential_energy = self.numpyro.infer.util.potential_energy
        value = -potential_energy(model, (), {}, position, enum=has_discrete)

        # NumPyro gives the unused entries of an imputed site a flat density, so they would drift
        # for ever. Nothing depends on them, so a standard normal density changes no other site.
        messages = self.run_anywhere(ANY_WORDS) if self.imputed else {}
        for name in self.imputed:
            normal = jax.scipy.stats.norm.logpdf(position[name])
            value += jnp.where(self.unused(messages[name]), normal, 0).sum()
        return value

    def terms(self, position: Point) -> Point:
        """Each continuous or observed site's pointwise log density, with discrete sites drawn."""
        handlers = self.numpyro.handlers
        variables = self.variables(position)
        model = handlers.substitute(self.run, data={name: variables[name] for name in self.centre})
        messages = handlers.trace(handlers.seed(model, raw_key(ANY_WORDS))).get_trace()
        names = self.names("latent") + self.names("observed") + self.names("factor")
        return {name: messages[name]["fn"].log_prob(messages[name]["value"]) for name in names}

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
        # A deterministic site that depends on a discrete one has no one value at a draw, since
        # the discrete site is summed out. So it is left out.
        provenance = require_extra("numpyro.ops.provenance")
        depends = provenance.eval_provenance(constrain, discrete=discrete)
        values = constrain(jax.tree.map(jnp.asarray, discrete))
        return {name: x for name, x in values.items() if not depends[name]}

    def values_of(self, names: list[str]) -> TracedFunction:
        """A program from a key's words to these sites' values, at a random point of the model."""

        def values(words: jax.Array) -> Point:
            messages = self.run_anywhere(words)
            return {name: messages[name]["value"] for name in names}

        return TracedFunction.of(values, ANY_WORDS)

    def run_anywhere(
        self, words: Any, model: Callable[[], None] | None = None
    ) -> dict[str, Message]:
        """Each site's message, at the random point that the two words of a key pick."""
        handlers = self.numpyro.handlers
        model = handlers.seed(_fixed_keys()(model or self._model), raw_key(words))
        model = handlers.substitute(model, substitute_fn=self.numpyro.infer.init_to_uniform)
        return handlers.trace(model).get_trace()

    def _survey(self, words: jax.Array) -> None:
        """Run the model once, under a trace, and set the attributes from its messages."""
        self.sites = {}
        self.centre = {}
        self.given = {}
        self.supports = {}
        substituted = set[str]()

        def note_substituted(message: Message) -> None:
            # A site has a value this early only if one of the user's own handlers gave it one.
            if message["value"] is not None:
                substituted.add(message["name"])

        watched = self.numpyro.handlers.substitute(self._model, substitute_fn=note_substituted)
        messages = self.run_anywhere(words, watched)
        generator = np.random.default_rng(0)
        for name, message in messages.items():
            kind = kind_of(message)
            if kind is None:
                continue
            self.sites[name] = Site.of(kind, message)
            if kind == "latent":
                self._add_latent(message, generator)
            value = message["value"]
            if kind == "observed":
                message["fn"].log_prob(value)  # data of a type that JAX cannot use fail here
            if kind in ("observed", "param") and not is_traced(value):
                self.given[name] = value

        if self.names("discrete"):
            for message in messages.values():
                require_plates(message)
        others = set(self.sites) - set(self.names("param"))
        declared = [x for n, x in messages.items() if x["type"] == "param" and n not in substituted]
        sentences = [describe_held(message, others) for message in declared]
        self.held = [sentence for sentence in sentences if sentence]

    def _add_latent(self, message: Message, generator: np.random.Generator) -> None:
        name = message["name"]
        free = self.numpyro.distributions.biject_to(message["fn"].support).inv(message["value"])
        offsets = generator.uniform(-_OFF_CENTRE, _OFF_CENTRE, free.shape)
        self.centre[name] = np.asarray(offsets, free.dtype)
        support = support_name(message["fn"])
        if support is not None:
            self.supports[name] = support


def _call(model: Callable[..., Any], make_arguments: Callable[[], Any]) -> None:
    args, kwargs = make_arguments()
    model(*args, **kwargs)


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
        def process_message(self, message: Message) -> None:
            if message["type"] == "prng_key" and message["value"] is None:
                message["value"] = jax.random.key(0)

    return FixedKeys
