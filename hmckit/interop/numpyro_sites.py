"""Read one site of a NumPyro model: its kind, its shape, its masks and its support.

A site is one call such as `numpyro.sample`. NumPyro describes it in a dict, its message.
"""

from collections.abc import Collection, Iterator
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from hmckit.diagnostics.checks import is_traced
from hmckit.trees import leaf_name
from hmckit.validate import require_extra

Message: TypeAlias = dict[str, Any]

# NumPyro keeps a neural network's weights in one param site, whose name ends in this.
_NETWORK_SUFFIX = "$params"
# A warning lists no more weights than this, so that it stays readable.
_MOST_NAMED = 6


class Site(NamedTuple):
    """What is known of a site before sampling.

    Attributes:
        kind: "latent", "observed", "factor", "deterministic" or "param". A discrete latent site is
            "discrete" if it is summed out, and "updated" if Gibbs updates set it.
        shape: That of its value.
        event_ndim: How many of the last axes make up one draw, or None if it has no distribution.
        plates: The plates that give it an axis.
        event_names: The names that the model gives its event axes.
        is_masked: Whether its distribution has a mask, which may leave values out of the density.
        is_scanned: Whether it lies inside NumPyro's `scan` or `cond`.
    """

    kind: str
    shape: tuple[int, ...]
    event_ndim: int | None
    plates: tuple[Any, ...]
    event_names: tuple[str, ...]
    is_masked: bool
    is_scanned: bool

    @classmethod
    def of(cls, kind: str, message: Message) -> "Site":
        """The site that sent this message."""
        is_sample = message["type"] == "sample"
        return cls(
            kind=kind,
            shape=getattr(message["value"], "shape", ()),  # a param's value may be a pytree
            event_ndim=len(message["fn"].event_shape) if is_sample else None,
            plates=tuple(x for x in message.get("cond_indep_stack", ()) if x.dim is not None),
            event_names=tuple(message["infer"].get("event_dims", ())) if is_sample else (),
            is_masked=is_sample and num_masks(message["fn"]) > 0,
            is_scanned=bool(message.get("_control_flow_done")),
        )

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The axes along which values are independent."""
        return self.shape[: len(self.shape) - (self.event_ndim or 0)]


def kind_of(message: Message) -> str | None:
    """A site's `kind`, or None if it is of no concern. One that cannot be served is refused."""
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
        # `numpyro.factor` observes a `Unit` distribution, which a plate or a mask may have wrapped.
        is_factor = any(isinstance(x, distributions.Unit) for x in layers(distribution))
        return "factor" if is_factor else "observed"
    if isinstance(distribution, distributions.Delta):
        raise ValueError(f"The site {name!r} is a Delta. Use numpyro.deterministic for it.")
    return "discrete" if distribution.support.is_discrete else "latent"


def lacks_a_plate(message: Message) -> bool:
    """Whether a batch axis is in no plate, so that enumeration would take it for a site's own."""
    if message["type"] != "sample":
        return False
    distribution = message["fn"]
    shape = np.shape(message["value"])
    batch = shape[: len(shape) - len(distribution.event_shape)]
    batch = np.broadcast_shapes(batch, distribution.batch_shape)
    declared = {plate.dim for plate in message["cond_indep_stack"]}
    if message.get("_control_flow_done"):  # the first axis is that of a `scan`
        declared.add(-len(batch))
    return any(size > 1 and axis not in declared for axis, size in enumerate(batch, -len(batch)))


def log_density_of(message: Message) -> Any:
    """A sample site's pointwise log density."""
    term = message["fn"].log_prob(message["value"])
    return term if message["scale"] is None else message["scale"] * term


def layers(distribution: Any) -> Iterator[Any]:
    """A distribution, and then each that it wraps, from the outside in."""
    while distribution is not None:
        yield distribution
        distribution = getattr(distribution, "base_dist", None)


def num_masks(distribution: Any) -> int:
    """How many masks have been put on a distribution."""
    masked = require_extra("numpyro").distributions.MaskedDistribution
    return sum(isinstance(layer, masked) for layer in layers(distribution))


def counted_values(message: Message) -> jax.Array:
    """For each number of a sample site, whether its masks let it count in the log density."""
    distributions = require_extra("numpyro").distributions
    # These wrappers keep each number in its place. A transform need not, so masks below one are
    # not followed.
    wrappers = (
        distributions.MaskedDistribution,
        distributions.ExpandedDistribution,
        distributions.Independent,
    )
    shape = np.broadcast_shapes(np.shape(message["value"]), message["fn"].shape())
    counted = jnp.ones(shape, bool)
    for layer in layers(message["fn"]):
        if not isinstance(layer, wrappers):
            break
        if isinstance(layer, distributions.MaskedDistribution):
            mask = jnp.asarray(layer._mask)
            counted &= mask.reshape(mask.shape + (1,) * layer.event_dim)
    return counted


def base_support(distribution: Any) -> Any:
    """The support, without what `to_event` wraps around it."""
    constraints = require_extra("numpyro").distributions.constraints
    support = distribution.support
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    return support


def support_name(distribution: Any) -> str | None:
    """The name of the support, if it is one of those in `Translation.supports`."""
    constraints = require_extra("numpyro").distributions.constraints
    support = base_support(distribution)
    if isinstance(support, type(constraints.simplex)):
        return "simplex"
    lower = getattr(support, "lower_bound", np.nan)
    upper = getattr(support, "upper_bound", np.inf)
    if is_traced(lower, upper) or not np.all(np.asarray(lower) == 0):
        return None
    if np.all(np.asarray(upper) == 1):
        return "unit_interval"
    return "positive" if np.all(np.asarray(upper) == np.inf) else None


def describe_held(message: Message, sample_sites: Collection[str]) -> str | None:
    """A sentence that says what of a param site stays at its first value, or None if nothing does.

    `random_nnx_module` and its like declare a network's weights as one param site, and then
    replace each weight that has a prior by a sample site, which is named after that weight.
    """
    name = message["name"]
    weights = [_weight_name(path) for path, _ in jax.tree.leaves_with_path(message["value"])]
    if not name.endswith(_NETWORK_SUFFIX):
        return f"The param site {name!r} has no prior." if weights else None

    network = name.removesuffix(_NETWORK_SUFFIX)
    # One character, usually "/", divides the network's name from the weight's.
    sampled = {site[len(network) + 1 :] for site in sample_sites if site.startswith(network)}
    held = [weight for weight in weights if weight not in sampled]
    if not held:
        return None
    others = f" and {len(held) - _MOST_NAMED} more" if len(held) > _MOST_NAMED else ""
    return (
        f"The param site {name!r} has no prior for the weights {held[:_MOST_NAMED]}{others}. The "
        "keys of a dict of priors must be names such as these."
    )


def _weight_name(path: tuple[Any, ...]) -> str:
    """As NumPyro spells it: `layers.0.bias` in Flax's dicts, and `layers[0].bias` in Equinox."""
    if all(isinstance(entry, jax.tree_util.DictKey) for entry in path):
        return ".".join(str(entry.key) for entry in path)
    return leaf_name(path)
