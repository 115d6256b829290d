"""A NumPyro model with its arguments, as functions that JAX can trace.

The model only ever runs under a trace, since each operation of an eager run would compile.
"""

import contextlib
import functools
import sys
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hmckit.diagnostics.checks import is_traced
from hmckit.interop.numpyro_discrete import (
    any_integers,
    blaming_discrete,
    integer_support,
    is_enumerable,
    is_marked,
    sums_correctly,
)
from hmckit.interop.numpyro_sites import (
    Message,
    Site,
    counted_values,
    describe_held,
    kind_of,
    lacks_a_plate,
    log_density_of,
    support_name,
)
from hmckit.interop.programs import TracedFunction
from hmckit.interop.translation import IntegerSupport, Point
from hmckit.tracing.arguments import first_that_works
from hmckit.validate import require_extra

# The default start is near the middle of each support, but not on it, where a norm has no gradient.
_OFF_CENTRE = 0.1
# The two words of a key, for where any key will do. Unlike a key, they are made without compiling.
ANY_WORDS = np.zeros(2, np.uint32)


class NumPyroModel:
    """The call `model(*args, **kwargs)`, and what one survey of its sites found.

    A discrete site that is marked for enumeration is summed out. So are the unmarked ones, if
    `sums_unmarked` allows that and it can be done for them all. Any others are in the position.

    Attributes:
        sites: Every site but the plates, by name.
        centre: An unconstrained value for each latent site that is not summed out.
        discrete: As in `Translation`.
        given: The values of those observed sites and params that needed no JAX operation.
        supports: As in `Translation`.
        moving_supports: The latent sites whose bounds JAX computes, perhaps from other sites.
        arguments: As in `Translation`.
        held: A sentence about each param site that stays at the value it was declared with.
    """

    def __init__(
        self,
        model: Callable[..., Any],
        args: tuple[Any, ...],
        kwargs: dict[str, Any],
        sums_unmarked: bool = True,
    ):
        self.numpyro = require_extra("numpyro")
        enumeration = sys.modules.get("numpyro.contrib.funsor")
        if enumeration and isinstance(model, enumeration.enum):
            model = model.fn  # `enumerated` wraps it again, only where that is needed
        self.sites: dict[str, Site] = {}
        self.centre: Point = {}
        self.given: Point = {}
        self.supports: dict[str, str] = {}
        self.held: list[str] = []
        self.discrete: dict[str, IntegerSupport] = {}
        self._marked: list[str] = []  # the discrete sites that the user asks to have summed out
        self._enumerable: list[str] = []
        self._unplated: list[str] = []  # the sites with a batch axis that is in no plate
        self.moving_supports: list[str] = []

        def survey(make_arguments: Callable[[], Any]) -> None:
            self.arguments = lambda: tuple(make_arguments()[0])
            self._model = functools.partial(_call, model, make_arguments)
            # JAX does not trace one function twice, so each attempt needs a new lambda.
            jax.eval_shape(lambda words: self._survey(words), ANY_WORDS)

        with jax.disable_jit(False):
            first_that_works(survey, (args, kwargs))

        params = self.names("param")
        self._params = {name: self.given[name] for name in params if name in self.given}
        computed = [name for name in params if name not in self.given]
        if computed:
            self._params |= self.values_of(computed)(ANY_WORDS)

        self._choose_what_to_sum(sums_unmarked)
        if not self.centre:
            problem = "The model has no continuous latent site, so nothing can be sampled."
            if self.names("discrete"):
                problem += f" To draw {self.names('discrete')}, do not mark them for enumeration."
            raise ValueError(" ".join([problem, *self.held]))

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
        with _traceable()(), self.numpyro.handlers.substitute(data=self._params):
            self._model()

    def _validated(self) -> Any:
        """Updates try values outside a support, where only validation makes the density −∞."""
        return self.numpyro.validation_enabled() if self.discrete else contextlib.nullcontext()

    def with_discrete(self, values: Point, run: Callable[[], None] | None = None) -> Any:
        """`run`, with the sites that updates set held at these values, and so not enumerated."""
        run = run or self.run
        if not self.discrete:
            return run
        data = {name: jnp.asarray(values[name]) for name in self.discrete}
        return self.numpyro.handlers.condition(run, data=data)

    def at(self, values: Point) -> Any:
        """The model, given a value in its own space for each site of the position."""
        continuous = {name: values[name] for name in self.names("latent")}
        return self.numpyro.handlers.substitute(self.with_discrete(values), data=continuous)

    def continuous(self, position: Point) -> Point:
        """The entries for the continuous sites."""
        return {name: position[name] for name in self.names("latent")}

    def enumerated(self, model: Callable[[], None]) -> Callable[[], None]:
        """The model with an axis for the values of each discrete site."""
        funsor = load_enumeration()
        return funsor.enum(funsor.config_enumerate(model), -self.plate_depth - 1)

    def logdensity(self, position: Point, run: Callable[[], None] | None = None) -> Any:
        """The log density of unconstrained values, under `run` if it is given."""
        has_discrete = bool(self.names("discrete"))
        model = self.with_discrete(position, run)
        if has_discrete:
            model = self.enumerated(model)
        potential_energy = self.numpyro.infer.util.potential_energy
        with self._validated():
            value = -potential_energy(model, (), {}, self.continuous(position), enum=has_discrete)

        for term in self._terms_of_unused(position).values():
            value += term.sum()
        return value

    def _terms_of_unused(self, position: Point) -> Point:
        """A density for the unused entries of each imputed site, which would drift for ever.

        NumPyro gives them a flat one. Nothing depends on them, so this changes no other site.
        """
        messages = self.run_anywhere(ANY_WORDS) if self.imputed else {}
        terms = {}
        for name in self.imputed:
            value = position[name]
            if name in self.discrete:
                value = jnp.asarray(value - self.centre[name], float)
            normal = jax.scipy.stats.norm.logpdf(value)
            terms[name] = jnp.where(self.unused(messages[name]), normal, 0)
        return terms

    def terms(self, position: Point) -> Point:
        """The pointwise log density of each site but those that are summed out, which are drawn."""
        handlers = self.numpyro.handlers
        model = self.at(self.variables(position))
        names = [*self.centre, *self.names("observed"), *self.names("factor")]
        with self._validated():
            messages = handlers.trace(handlers.seed(model, raw_key(ANY_WORDS))).get_trace()
            terms = {name: log_density_of(messages[name]) for name in names}
        unused = self._terms_of_unused(position)
        return terms | {f"unused {name}": term for name, term in unused.items()}

    def variables(self, position: Point) -> Point:
        """The latent and deterministic sites in their own space."""
        handlers = self.numpyro.handlers
        util = self.numpyro.infer.util

        def constrain(discrete: Point) -> Point:
            model = handlers.substitute(self.with_discrete(position), data=discrete)
            free = self.continuous(position)
            values = util.constrain_fn(model, (), {}, free, return_deterministic=True)
            return values | {name: position[name] for name in self.discrete}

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
        model = handlers.seed(_traceable()(model or self._model), raw_key(words))
        model = handlers.substitute(model, substitute_fn=self.numpyro.infer.init_to_uniform)
        model = handlers.substitute(model, substitute_fn=any_integers)
        return handlers.trace(model).get_trace()

    def _survey(self, words: jax.Array) -> None:
        """Run the model once, under a trace, and set the attributes from its messages."""
        self.sites = {}
        self.centre = {}
        self.given = {}
        self.supports = {}
        self.discrete = {}
        self.moving_supports = []
        substituted = set[str]()
        drawn = list[str]()

        def note_substituted(message: Message) -> None:
            # A site has a value this early only if one of the user's own handlers gave it one.
            if message["value"] is not None:
                substituted.add(message["name"])
            elif message["type"] == "sample" and message["fn"].support.is_discrete:
                drawn.append(message["name"])

        watched = self.numpyro.handlers.substitute(self._model, substitute_fn=note_substituted)
        with blaming_discrete(drawn):
            messages = self.run_anywhere(words, watched)
        generator = np.random.default_rng(0)
        for name, message in messages.items():
            kind = kind_of(message)
            if kind is None:
                continue
            self.sites[name] = Site.of(kind, message)
            if kind == "latent":
                self._add_latent(message, generator)
            if kind == "discrete":
                self.discrete[name] = integer_support(message["fn"])
            value = message["value"]
            if kind == "observed":
                message["fn"].log_prob(value)  # data of a type that JAX cannot use fail here
            if kind in ("observed", "param") and not is_traced(value):
                self.given[name] = value

        self._enumerable = [name for name in self.discrete if is_enumerable(messages[name])]
        self._marked = [name for name in self._enumerable if is_marked(messages[name])]
        self._unplated = [name for name, message in messages.items() if lacks_a_plate(message)]
        others = set(self.sites) - set(self.names("param"))
        declared = [x for n, x in messages.items() if x["type"] == "param" and n not in substituted]
        sentences = [describe_held(message, others) for message in declared]
        self.held = [sentence for sentence in sentences if sentence]

    def _choose_what_to_sum(self, sums_unmarked: bool) -> None:
        """Leave in `discrete` only the sites that are not summed out, and give each a start."""
        supports = self.discrete
        self.discrete = {}
        unmarked = [name for name in supports if name not in self._marked]
        if unmarked and sums_unmarked and self._can_sum_all():
            for name in unmarked:
                warnings.warn(
                    f"The site {name!r} is discrete and has no data, so it is summed out. If that "
                    "is meant, mark it with infer={'enumerate': 'parallel'}. To have it in the "
                    "draws instead, mark it with infer={'enumerate': None}.",
                    stacklevel=4,
                )
            return
        if self._marked and self._unplated:
            raise ValueError(
                f"The site {self._unplated[0]!r} has a batch axis that is in no plate. To sum out "
                f"{self._marked}, each such axis needs a numpyro.plate, or .to_event(). To sample "
                "them instead, do not mark them for enumeration."
            )
        for name in unmarked:
            self.sites[name] = self.sites[name]._replace(kind="updated")
            self.discrete[name] = supports[name]
            dtype = jnp.result_type(int)
            self.centre[name] = np.full(self.sites[name].shape, supports[name].middle, dtype)

    def _can_sum_all(self) -> bool:
        """Whether every discrete site can be summed out, and something is then left to sample."""
        if self._enumerable != self.names("discrete") or self._unplated or not self.centre:
            return False
        handlers = self.numpyro.handlers
        discrete = {n: np.zeros(self.sites[n].shape, np.int32) for n in self.names("discrete")}

        def terms(values: Point) -> Point:
            messages = self.run_anywhere(ANY_WORDS, handlers.substitute(self.run, data=values))
            return {n: log_density_of(m) for n, m in messages.items() if m["type"] == "sample"}

        def enumerated_messages() -> dict[str, Message]:
            model = self.enumerated(self.at(self.variables(jax.tree.map(jnp.asarray, self.centre))))
            return load_enumeration().log_density(model, (), {}, {})[1]

        return sums_correctly(self.sites, discrete, terms, enumerated_messages)

    def _add_latent(self, message: Message, generator: np.random.Generator) -> None:
        name = message["name"]
        free = self.numpyro.distributions.biject_to(message["fn"].support).inv(message["value"])
        offsets = generator.uniform(-_OFF_CENTRE, _OFF_CENTRE, free.shape)
        self.centre[name] = np.asarray(offsets, free.dtype)
        if is_traced(message["fn"].support):
            self.moving_supports.append(name)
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
def _traceable() -> type:
    """The class of a handler that lets a model run under a trace.

    It answers `numpyro.prng_key()` as NumPyro's NUTS does. It also gives data to JAX if their
    bounds are latent, as in `Binomial(size, p)`, since NumPyro would compare the two in NumPy.
    """

    class Traceable(require_extra("numpyro").primitives.Messenger):  # type: ignore[misc]
        def process_message(self, message: Message) -> None:
            if message["type"] == "prng_key" and message["value"] is None:
                message["value"] = jax.random.key(0)
            is_plain_data = message.get("is_observed") and not np.ma.is_masked(message["value"])
            if is_plain_data and is_traced(getattr(message["fn"], "support", None)):
                message["value"] = jnp.asarray(message["value"])

    return Traceable
