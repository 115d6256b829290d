"""Carry a step size and a length over a change of metric.

Both are measured in the metric's units. If its scales grow a hundredfold and the step stays, every
trajectory diverges, and the warm-up may end before the step has been tuned again.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from hmckit.adapt.limits import LARGEST, bounded
from hmckit.base import Params, PyTree
from hmckit.dynamics.metrics import marginal_variances

_ROUGH = 1.5  # a step that may be too short by more than this factor is tuned afresh


class Change(NamedTuple):
    """How to convert a distance to a new metric's units.

    Attributes:
        log_factor: The log of the factor to multiply it by.
        rough: Whether the metric's shape changed so much that the factor is only a safe guess.
    """

    log_factor: Array
    rough: Array

    def convert(self, distance: Array) -> Array:
        """A step or a length in the new units."""
        return jnp.clip(distance * jnp.exp(self.log_factor), 1 / LARGEST, LARGEST)

    def shift(self, log_distance: Array) -> Array:
        """The same for a logarithm."""
        return bounded(log_distance + self.log_factor)


def follow_metric(tuning: PyTree, old: Params, new: Params) -> tuple[PyTree, Params]:
    """Convert to the new metric's units each record in `tuning`, and the field that it tunes.

    A record takes part by having `tunes`, the name of that field, and `converted(change)`.
    A field that nothing tunes stays as the user set it.
    """
    fields = {x.tunes for x in jax.tree.leaves(tuning, _takes_part) if _takes_part(x)}
    if not fields or getattr(new, "metric", None) is getattr(old, "metric", None):
        return tuning, new
    change = _change(old.metric, new.metric)
    tuning = jax.tree.map(
        lambda x: x.converted(change) if _takes_part(x) else x, tuning, is_leaf=_takes_part
    )
    return tuning, new._replace(**{name: change.convert(getattr(new, name)) for name in fields})


def _takes_part(node: Any) -> bool:
    return hasattr(node, "tunes") and hasattr(node, "converted")


def _change(old: Any, new: Any) -> Change:
    """The energy error grows with Σ(ε·σᵢ/sᵢ)⁴, for scales σ of the metric and s of the target.

    So ε must shrink by the 4-norm of the scales' growth if the old ones were right, and by less if
    the new ones are. Take the first, which is safe.
    """
    log_growth = bounded(jnp.log(marginal_variances(new)) - jnp.log(marginal_variances(old))) / 2

    def log_norm(logs: Array) -> Array:
        return logs.max() + jnp.log(jnp.exp(4 * (logs - logs.max())).mean()) / 4

    safe = -log_norm(log_growth)
    hopeful = log_norm(-log_growth)
    return Change(safe, jnp.exp(hopeful - safe) > _ROUGH)
