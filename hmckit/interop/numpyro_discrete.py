"""Which discrete sites of a NumPyro model can be summed out, and the supports of the others."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax

from hmckit.diagnostics.checks import is_traced
from hmckit.interop.numpyro_sites import Message, Site, base_support, layers
from hmckit.interop.translation import IntegerSupport, Point
from hmckit.validate import require_extra


def is_marked(message: Message) -> bool:
    """Whether the user has asked for the site to be summed out."""
    return message["infer"].get("enumerate") == "parallel"


def is_enumerable(message: Message) -> bool:
    """Whether NumPyro can list the site's values, and the user has not said that it should not."""
    distribution = message["fn"]
    is_allowed = message["infer"].get("enumerate", "parallel") == "parallel"
    if not (is_allowed and distribution.has_enumerate_support):
        return False
    try:
        distribution.enumerate_support(expand=False)
    except NotImplementedError:  # its bounds differ between entries, or depend on other sites
        return False
    # NumPyro sums over 0, 1, 2 and so on, even if the support begins elsewhere.
    return integer_support(distribution).low in (0, None)


def integer_support(distribution: Any) -> IntegerSupport:
    """The widest limits of a discrete distribution. One that depends on other sites is None."""
    constraints = require_extra("numpyro").distributions.constraints
    support = base_support(distribution)
    if isinstance(support, type(constraints.boolean)):
        return IntegerSupport(0, 1)
    if isinstance(support, constraints.multinomial):
        return IntegerSupport(0, None, has_fixed_sum=True)
    bounds = [getattr(support, side, None) for side in ("lower_bound", "upper_bound")]
    return IntegerSupport.of(*(None if is_traced(bound) else bound for bound in bounds))


def any_integers(message: Message) -> jax.Array | None:
    """A value for a discrete site with a flat prior, which NumPyro cannot draw from."""
    flat = require_extra("numpyro").distributions.ImproperUniform
    if message["type"] != "sample" or message["is_observed"] or message["value"] is not None:
        return None
    distribution = message["fn"]
    is_flat = any(isinstance(layer, flat) for layer in layers(distribution))
    if not (is_flat and distribution.support.is_discrete):
        return None
    return jax.random.randint(message["kwargs"]["rng_key"], distribution.shape(), 0, 2)


@contextlib.contextmanager
def blaming_discrete(drawn: list[str]) -> Iterator[None]:
    """Name the discrete sites drawn so far, if the model fails for want of a plain number."""
    try:
        yield
    except (jax.errors.JAXTypeError, IndexError) as error:
        if drawn:
            error.add_note(
                f"The discrete sites {drawn} are JAX values, so they cannot set a shape, a slice "
                "or an `if`, or index a NumPy array. Write jnp.where(jnp.arange(n) < k, a, b) for "
                "a slice or a branch, and jnp.asarray(table)[k] for an index."
            )
        raise


def sums_correctly(
    sites: Mapping[str, Site],
    discrete: Point,
    terms: Callable[[Point], Point],
    enumerated_messages: Callable[[], dict[str, Message]],
) -> bool:
    """Whether NumPyro's sum over the discrete sites would be the model's marginal density.

    NumPyro gives each such site an axis for its values, and runs the model once. That fails, or is
    wrong with no error, if the model mixes the entries of a site, as `x @ (beta * included)` does.
    A term must keep the axis of each site that it depends on, and lie in all that site's plates.

    Args:
        sites: All the model's.
        discrete: A value for each discrete site.
        terms: From such values to each sample site's log density.
        enumerated_messages: Runs the model with those axes, and sums over them.
    """
    found: dict[str, set[str]] = {}

    def note_axes() -> None:
        for name, message in enumerated_messages().items():
            # Inside a `scan` all seems to depend on all, so NumPyro's own checks must do there.
            if message["type"] == "sample" and name in sites and not sites[name].is_scanned:
                found[name] = set(message["infer"]["dim_to_name"].values())

    try:
        jax.eval_shape(note_axes)
    except ImportError:
        raise
    except Exception:  # the model ran with plain values, so the further axes are the cause
        return False

    provenance = require_extra("numpyro.ops.provenance")
    parents = provenance.eval_provenance(lambda **values: terms(values), **discrete)
    for name, axes in found.items():
        for parent in parents.get(name, ()):
            site = sites[parent]
            if site.is_scanned:
                continue
            if parent not in axes or not _plates(site) <= _plates(sites[name]):
                return False
    return True


def _plates(site: Site) -> set[str]:
    return {plate.name for plate in site.plates if plate.size > 1}
