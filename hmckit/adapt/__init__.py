"""Stateless transforms that tune `Params`, in the manner of Optax.

Each transform rewrites the fields that it owns. `schedule=` says when an estimate is
applied, and `axis_name=` pools it over the chains of a `vmap` or `shard_map`.

Examples:
    >>> kernel = hmckit.nuts(lambda x: -0.5 * jnp.sum((x / 10) ** 2))
    >>> state, params = kernel.init(key, jnp.ones(3)), hmckit.Params(step_size=1.0)
    >>> tuner = hmckit.adapt.chain(hmckit.adapt.dual_averaging(), hmckit.adapt.fisher_metric())
    >>> state, params, _ = hmckit.warmup(key, kernel, state, params, tuner, num_steps=100)
    >>> round(float(params.metric.apply(jnp.ones(3))[0]))
    10
"""

from hmckit.adapt.chees import chees
from hmckit.adapt.decoherence_length import decoherence_length
from hmckit.adapt.dual_averaging import dual_averaging
from hmckit.adapt.energy_variance import energy_variance
from hmckit.adapt.fisher_metric import fisher_metric
from hmckit.adapt.fixed_distance import fixed_distance
from hmckit.adapt.robbins_monro import robbins_monro
from hmckit.adapt.schedules import chain, during, windowed, windows
from hmckit.adapt.units import Change, Convertible
from hmckit.adapt.variance_metric import variance_metric

__all__ = [
    "Change",
    "Convertible",
    "chain",
    "chees",
    "decoherence_length",
    "dual_averaging",
    "during",
    "energy_variance",
    "fisher_metric",
    "fixed_distance",
    "robbins_monro",
    "variance_metric",
    "windowed",
    "windows",
]
