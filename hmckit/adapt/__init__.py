"""Transforms, which tune `Params` during warm-up in the manner of Optax.

Each transform rewrites only the field that it tunes. Its argument `schedule=` says when an estimate
is applied, and `axis_name=` pools the estimate over the chains of a `vmap` or `shard_map`.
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
