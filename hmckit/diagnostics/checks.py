"""What the checks behind `SamplingWarning` share.

A check is array code of fixed shape, for NumPy or JAX, so that it can run under `jit` and `vmap`.
It returns an `Alarm`: a flag, a culprit's index and a few numbers. The host words those that rang.
"""

import math
from typing import NamedTuple, Protocol

import jax
import numpy as np

from hmckit.base import Numeric, PyTree
from hmckit.trees import leaf_name

HARMLESS = ("interrupted", "checkpoint")  # these say nothing against the draws


class Finding(NamedTuple):
    """One thing to know about a run: nearly always, a reason to doubt it.

    Attributes:
        kind: "start", "gradient", "divergences", "neck", "rhat", "ess", "sd", "modes", "stuck",
            "unbounded", "precision", "caps", "bias", "warmup_cap", "moved_chains", "interrupted"
            or "checkpoint".
        parameter: The coordinate most concerned, by its pytree path, if there is one.
        message: What was seen, its likely cause and the remedy.
    """

    kind: str
    parameter: str | None
    message: str


class Names(NamedTuple):
    """The name and shape of each leaf of a flattened pytree."""

    leaves: tuple[tuple[str, tuple[int, ...]], ...]

    @classmethod
    def of(cls, tree: PyTree, batch_axes: int) -> "Names":
        """Of a pytree whose leaves have so many leading axes, such as chains and draws."""
        paths = jax.tree.leaves_with_path(tree)
        return cls(tuple((leaf_name(path), x.shape[batch_axes:]) for path, x in paths))

    def at(self, index: Numeric) -> str:
        """The name of one coordinate, such as `theta[0]` or `a[1, 2]`."""
        index = int(index)
        for name, shape in self.leaves:
            if index < math.prod(shape):
                return indexed(name, np.unravel_index(index, shape))
            index -= math.prod(shape)
        raise IndexError(index)


class Setting(NamedTuple):
    """What wording needs to know of a run, apart from numbers. It is hashable.

    Attributes:
        position: Names for the flat position.
        kept: Names for the draws that were checked, or the log density's if there are none.
        streamed: Names for the expectations that were checked.
        dtype: The name of the position's dtype.
        tolerance: An unadjusted sampler's tolerance of bias, and None for an exact one.
        traced: Whether the run was under `jit` or `vmap`, where other advice applies.
    """

    position: Names
    kept: Names
    streamed: Names
    dtype: str
    tolerance: float | None
    traced: bool

    @property
    def funnel_advice(self) -> str:
        """What to do about a funnel that is still there."""
        if self.traced:
            return (
                "Under jit or vmap, sample does not straighten funnels: call it outside them, or "
                "write hierarchical scales in non-centred form"
            )
        return "If warm-up left a hierarchical scale unstraightened, write it in non-centred form"

    @property
    def longer_advice(self) -> str:
        """How to get more effective draws."""
        return "Raise num_draws or thin" + (
            "" if self.traced else ", or ask for more with min_ess="
        )


class Alarm(Protocol):
    """A check's outcome, as a `NamedTuple` of arrays."""

    @property
    def raised(self) -> Numeric:
        """Whether the check failed. If it did not, the other fields may hold anything."""

    def finding(self, setting: Setting) -> Finding:
        """The failure in words."""


def num_superchains(num_chains: int) -> int:
    """Into how many groups nested R-hat divides consecutive chains."""
    return 8 if num_chains >= 64 else 4


def known_false(flag: Numeric) -> bool:
    """Whether the host can skip work that matters only if the flag is set."""
    return not isinstance(flag, jax.Array) and not flag


def indexed(name: str, index: tuple[Numeric, ...]) -> str:
    """A leaf's name with an index into it."""
    return f"{name}[{', '.join(map(str, index))}]" if index else name


def among(name: str, count: Numeric) -> str:
    """The worst of so many coordinates."""
    return name + (f" (and {count - 1} more)" if count > 1 else "")


def listed(chains: np.ndarray, most: int = 8) -> str:
    """The first indices of a mask over chains."""
    indices = np.flatnonzero(chains)
    rest = f" and {len(indices) - most} more" if len(indices) > most else ""
    return f"{indices[:most].tolist()}{rest}"
