"""An index that is out of range, as numbers that can leave `jit`, and in words."""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax

from hmckit.base import Numeric
from hmckit.trees import namespace


class Role(NamedTuple):
    """What a function is to the user, in the words that a message needs.

    Attributes:
        name: Such as "the log density".
        harm: What a wrong index in it would lead to.
    """

    name: str
    harm: str


DENSITY = Role("the log density", "the draws would be of another model")


class DoubtfulAxis(NamedTuple):
    """An axis whose indices could not be proved to be in range, and the line that indexes it."""

    size: int
    line: str
    role: Role


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class BadIndex:
    """An index that is out of range and changes a function's result, if `raised`.

    Attributes:
        axis: Which of `axes` it overruns, or −1 for none.
        lowest: The lowest index into that axis, after JAX has added the size to negative ones.
        highest: The highest index into that axis.
        axes: Every axis that was in doubt.
    """

    axis: Numeric
    lowest: Numeric
    highest: Numeric
    axes: tuple[DoubtfulAxis, ...] = field(metadata={"static": True})

    @property
    def raised(self) -> Numeric:
        """Whether there is such an index."""
        return self.axis >= 0

    def message(self) -> str:
        """The fault in words."""
        size, line, role = self.axes[self.axis]
        lowest = int(self.lowest)
        highest = int(self.highest)
        index = highest if highest >= size else lowest - size
        text = f"Index {index} is out of range for an axis of size {size} in {role.name}"
        text += f", at {line}. " if line else ". "
        if lowest >= 1 and highest == size:
            text += "The indices seem to be numbered from 1, but Python counts from 0: subtract 1. "
        return text + (
            f"JAX raises no error for this, so {role.harm}. Check the indices against the "
            "array's shape. If it is meant, mask those terms with jnp.where, or choose a mode, as "
            'in x.at[i].get(mode="clip") or x.at[i].add(y, mode="drop").'
        )


def raise_if_known(found: BadIndex | None) -> BadIndex | None:
    """Raise an `IndexError` for a bad index. An outcome that is being traced is returned."""
    if found is None or isinstance(found.axis, jax.core.Tracer):
        return found
    raise IndexError(found.message())


def first_raised(*outcomes: BadIndex | None) -> BadIndex | None:
    """The outcomes of several checks as one, which tells of the first that found a bad index."""
    joined = None
    for found in outcomes:
        if found is not None:
            joined = found if joined is None else _either(joined, found)
    return joined


def _either(first: BadIndex, second: BadIndex) -> BadIndex:
    xp = namespace(first, second)
    uses_second = second.raised & ~first.raised
    return BadIndex(
        axis=xp.where(uses_second, second.axis + len(first.axes), first.axis),
        lowest=xp.where(uses_second, second.lowest, first.lowest),
        highest=xp.where(uses_second, second.highest, first.highest),
        axes=first.axes + second.axes,
    )
