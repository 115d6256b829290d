"""Carry a step size and a length over a change of metric.

Both are measured in the metric's units. If its scales grow a hundredfold and the step stays, every
trajectory diverges, and the warm-up may end before the step has been tuned again.
"""

from typing import Any, NamedTuple, Protocol, Self, runtime_checkable

import jax
import jax.numpy as jnp
from jax import Array

from hmckit.adapt.limits import LARGEST, bounded
from hmckit.base import Params, PyTree
from hmckit.dynamics.metrics import marginal_variances

# A converted step that may be too short by more than this factor is better tuned afresh.
_ROUGH = 1.5


class Change(NamedTuple):
    """How to convert a distance to a new metric's units.

    Attributes:
        log_factor: The log of the factor to multiply it by.
        rough: Whether the metric's shape changed so much that the factor is only a safe guess.
            An average over past steps should then begin again.

    Examples:
        >>> import jax.numpy as jnp
        >>> import hmckit
        >>> change = hmckit.adapt.Change(log_factor=jnp.log(2.0), rough=False)
        >>> round(float(change.convert(0.25)), 3)
        0.5
    """

    log_factor: Array
    rough: Array

    def convert(self, distance: Array) -> Array:
        """Convert a distance to the new units.

        Args:
            distance: A step size or a length, in the old metric's units.

        Returns:
            The same distance in the new metric's units.
        """
        return jnp.clip(distance * jnp.exp(self.log_factor), 1 / LARGEST, LARGEST)

    def shift(self, log_distance: Array) -> Array:
        """Convert the logarithm of a distance to the new units.

        Args:
            log_distance: The log of a step size or a length, in the old metric's units.

        Returns:
            The log of the same distance in the new metric's units.
        """
        return bounded(log_distance + self.log_factor)


@runtime_checkable
class Convertible(Protocol):
    """The memory of a transform that tunes the step size or the length.

    When another transform changes the metric, each such record anywhere in a `tuning` pytree is
    replaced by `record.converted(change)`, and the field of `Params` that it `tunes` is converted
    too. A record without these two members is left alone, and so is its field. It need not inherit
    from this class.

    Examples:
        >>> import hmckit
        >>> from typing import NamedTuple
        >>> class Memory(NamedTuple):
        ...     log_step: float
        ...     tunes = "step_size"  # with no annotation, so that it is no leaf of the pytree
        ...
        ...     def converted(self, change):
        ...         return Memory(change.shift(self.log_step))
        >>> isinstance(Memory(0.0), hmckit.adapt.Convertible)
        True
    """

    @property
    def tunes(self) -> str:
        """The field of `Params` that the transform sets: "step_size" or "length"."""

    def converted(self, change: Change) -> Self:
        """Convert the record to a new metric's units.

        Args:
            change: How distances change.

        Returns:
            The record, with each distance in the new units, and with the same shapes and dtypes.
        """


def follow_metric(tuning: PyTree, old: Params, new: Params) -> tuple[PyTree, Params]:
    """Convert to the new metric's units each `Convertible` in `tuning`, and the field it tunes.

    A field that nothing tunes stays as the user set it.
    """
    nodes = jax.tree.leaves(tuning, is_leaf=_is_convertible)
    fields = {node.tunes for node in nodes if _is_convertible(node)}
    has_same_metric = getattr(new, "metric", None) is getattr(old, "metric", None)
    if not fields or has_same_metric:
        return tuning, new
    change = _change(old.metric, new.metric)
    tuning = in_new_units(tuning, change)
    converted = {name: change.convert(getattr(new, name)) for name in sorted(fields)}
    return tuning, new._replace(**converted)


def in_new_units(tuning: PyTree, change: Change) -> PyTree:
    """The pytree, with each `Convertible` record in it converted."""

    def convert(node: Any) -> Any:
        return node.converted(change) if _is_convertible(node) else node

    return jax.tree.map(convert, tuning, is_leaf=_is_convertible)


def _is_convertible(node: Any) -> bool:
    return isinstance(node, Convertible)


def _change(old: Any, new: Any) -> Change:
    """The factor on the step that keeps the energy error as it was, when the metric changes.

    That error grows with Σ(ε·σᵢ/sᵢ)⁴, where σ are the metric's scales and s the target's. If the
    old scales were the target's, ε must shrink by the 4-norm of the scales' growth. If the new ones
    are, it need shrink less. The first is taken, since a step that is too short is safe.
    """
    log_variance_ratios = jnp.log(marginal_variances(new)) - jnp.log(marginal_variances(old))
    log_growth = bounded(log_variance_ratios) / 2
    safe = -_log_four_norm(log_growth)
    hopeful = _log_four_norm(-log_growth)
    return Change(log_factor=safe, rough=jnp.exp(hopeful - safe) > _ROUGH)


def _log_four_norm(logs: Array) -> Array:
    """The log of (mean of x⁴)^¼, from log x, with no overflow."""
    largest = logs.max()
    return largest + jnp.log(jnp.exp(4 * (logs - largest)).mean()) / 4
