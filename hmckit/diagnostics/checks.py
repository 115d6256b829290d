"""A check's outcome, as arrays that can leave `jit` and `vmap`, and the finding that it words."""

import math
import string
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import numpy as np

from hmckit.base import Numeric, PyTree
from hmckit.trees import leaf_name, namespace

HARMLESS = ("interrupted", "checkpoint")  # these say nothing against the draws
# These are about how fast the draws mix, and need not hold for a function of them.
OF_MIXING = ("modes", "rhat", "ess", "sd", "caps", "warmup_cap")
KINDS = (
    *("index", "start", "unbounded", "params", "not_finite", "precision", "noise", "jump"),
    *("gradient", "stuck", "divergences", "halvings", "bias", "moved_chains"),
    *OF_MIXING,
    *HARMLESS,
)


class Finding(NamedTuple):
    """One thing to know about a run: nearly always, a reason to doubt it.

    Attributes:
        kind: Such as "divergences", "rhat" or "ess". The page on warnings lists them all.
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


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Check:
    """The outcome of one check of a run. It is a pytree, and is put into words only when read.

    Attributes:
        kind: That of its finding.
        failed: A boolean. If it is false, the numbers may hold anything.
        message: A template for `str.format`, or a function of the numbers. In a template,
            `{flag:no|yes}` picks by a boolean, a mask shows as its indices, `{count:more}` is
            " (and 2 more)" for a count of 3, and `{name}` is the coordinate's.
        numbers: The arrays that the message needs, by name.
        at: The flat index of the coordinate most concerned, or −1.
        names: Those of the coordinates.

    Examples:
        >>> rate = np.float32(0.02)
        >>> check = hmckit.diagnostics.Check("swaps", rate < 0.1, "{r:.0%} swap.", {"r": rate})
        >>> check.finding()
        Finding(kind='swaps', parameter=None, message='2% swap.')
    """

    kind: str = field(metadata={"static": True})
    failed: Numeric
    message: str | Callable[..., str] = field(metadata={"static": True})
    numbers: dict[str, Any] = field(default_factory=dict)
    at: Numeric = None
    names: Names | None = field(default=None, metadata={"static": True})

    def finding(self) -> Finding:
        """The failure in words. It needs values, and those of one fit."""
        name = self.names.at(self.at) if self.names and self.at >= 0 else None
        if callable(self.message):
            return Finding(self.kind, name, self.message(**self.numbers))
        fields = {"name": name or "some coordinate"} | self.numbers
        return Finding(self.kind, name, _Formatter().format(self.message, **fields))

    def unless(self, *causes: "Check") -> "Check":
        """Silent if another check failed that names the cause."""
        return replace(self, failed=self.failed & ~any_failed(*causes))


class _Formatter(string.Formatter):
    def format_field(self, value: Any, format_spec: str) -> str:
        if "|" in format_spec:
            return format_spec.split("|")[int(value)]
        if format_spec == "more":
            return f" (and {value - 1} more)" if value > 1 else ""
        return listed(value) if np.ndim(value) else format(value, format_spec)


def any_failed(*checks: Check) -> Numeric:
    """For each fit, whether one of these failed."""
    failed: Numeric = np.False_
    for check in checks:
        failed = check.failed | failed
    return failed


def is_traced(*trees: PyTree) -> bool:
    """Whether any leaf has no value yet, as under `jit` or `vmap`."""
    return any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(trees))


def known_false(flag: Numeric) -> bool:
    """Whether the host can skip work that matters only if the flag is set."""
    return namespace(flag) is np and not flag


def num_superchains(num_chains: int) -> int:
    """Into how many groups nested R-hat divides consecutive chains."""
    return 8 if num_chains >= 64 else 4


def indexed(name: str, index: tuple[Numeric, ...]) -> str:
    """A leaf's name with an index into it."""
    return f"{name}[{', '.join(map(str, index))}]" if index else name


def listed(chains: np.ndarray, most: int = 8) -> str:
    """The first indices of a mask over chains."""
    indices = np.flatnonzero(chains)
    rest = f" and {len(indices) - most} more" if len(indices) > most else ""
    return f"{indices[:most].tolist()}{rest}"
