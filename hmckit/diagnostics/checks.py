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

# The kinds of finding. The page on warnings describes each.
_OF_THE_MODEL = (
    "index",
    "start",
    "unbounded",
    "params",
    "not_finite",
    "precision",
    "noise",
    "jump",
    "gradient",
)
_OF_THE_SAMPLER = (
    "stuck",
    "divergences",
    "halvings",
    "bias",
    "moved_chains",
    "warm_start",
    "unchecked",
)
# These are about the values that were kept and how fast they mix. They need not hold for a
# function of those values, so `Result.map` drops them and checks afresh.
OF_MIXING = ("undefined", "modes", "rhat", "ess", "sd", "caps", "warmup_cap")
# These only explain a result, so they are listed among its findings but raise no warning.
REMARKS = ("no_evidence", "reference")
HARMLESS = ("interrupted", "checkpoint", *REMARKS)  # these say nothing against the draws
KINDS = (*_OF_THE_MODEL, *_OF_THE_SAMPLER, *OF_MIXING, *HARMLESS)

_NOT_COMPUTED = (
    "The check {kind!r} could not be computed, since its `failed` is NaN or empty. So it counts "
    "as failed. Look for NaN or infinite values in what it reads."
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
        """The names in a pytree whose leaves have so many leading axes, such as chain and draw."""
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
        kind: The kind of its finding: one of hmckit's, or any name of your own.
        failed: A boolean, or an array of them of which any one fails the check. NaN counts as
            failed. If it is false, the numbers may hold anything.
        message: A template for `str.format`, or a function of the numbers. In a template,
            `{flag:no|yes}` picks by a boolean, a mask shows as its indices, `{count:more}` is
            " (and 2 more)" for a count of 3, and `{name}` is the coordinate's.
        numbers: The arrays that the message needs, by name.
        at: The flat index of the coordinate most concerned, or −1.
        names: The names of the coordinates that `at` counts.

    Examples:
        >>> import numpy as np
        >>> import hmckit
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
        """Put the failure into words. The check must hold the values of one fit, and no tracers.

        Returns:
            A named tuple with the `kind`, the `parameter` most concerned and the `message`.
        """
        name = None
        if self.names and self.at is not None and self.at >= 0:
            name = self.names.at(self.at)
        if callable(self.message):
            return Finding(self.kind, name, self.message(**self.numbers))
        fields = {"name": name or "some coordinate"} | self.numbers
        try:
            message = _Formatter().format(self.message, **fields)
        except (LookupError, TypeError, ValueError) as error:
            # The run has ended by now, and a slip in a template must not cost the user its draws.
            message = f"{self.message} (Its numbers could not be filled in: {error!r}.)"
        return Finding(self.kind, name, message)

    def unless(self, *causes: "Check") -> "Check":
        """Silence this check where another one names the cause.

        Args:
            *causes: The checks that would explain a failure of this one.

        Returns:
            A check that fails only if this one failed and none of `causes` did.
        """
        return replace(self, failed=_as_flag(self.failed) & ~any_failed(*causes))


class _Formatter(string.Formatter):
    """Adds the forms that `Check.message` describes to those of `str.format`."""

    def format_field(self, value: Any, format_spec: str) -> str:
        if "|" in format_spec:
            return format_spec.split("|")[int(value)]
        if format_spec == "more":
            return f" (and {value - 1} more)" if value > 1 else ""
        if np.ndim(value) == 0:
            return format(value, format_spec)
        if np.asarray(value).dtype.kind == "f":
            return np.array2string(np.asarray(value), precision=3, separator=", ")
        return listed(value)


def in_standard_form(check: Check) -> list[Check]:
    """A check from outside this package, as checks whose `failed` is one NumPy or JAX boolean.

    If `failed` is NaN or empty, a second check says so in place of the first one's message.
    """
    if not isinstance(check, Check):
        raise TypeError(f"A check must be a hmckit.diagnostics.Check, not {check!r}.")
    if check.failed is None or isinstance(check.failed, str):
        raise TypeError(
            f"The check {check.kind!r} has failed={check.failed!r}, which must be a boolean. The "
            "arguments are Check(kind, failed, message)."
        )
    xp = namespace(check.failed)
    failed = xp.asarray(check.failed)
    standard = replace(check, failed=_as_flag(failed))
    if failed.dtype == bool and failed.size > 0:
        return [standard]
    is_unknown = xp.isnan(failed).any() | (failed.size == 0)
    unknown = Check(check.kind, is_unknown, _NOT_COMPUTED.format(kind=check.kind))
    return [unknown, standard.unless(unknown)]


def any_failed(*checks: Check) -> Numeric:
    """Whether one of these checks of one fit failed."""
    failed: Numeric = np.False_
    for check in checks:
        failed = _as_flag(check.failed) | failed
    return failed


def _as_flag(failed: Numeric) -> Numeric:
    """One boolean, which is true if any entry is true, nonzero or NaN."""
    flags = namespace(failed).asarray(failed).astype(bool)
    return flags.any() if flags.ndim else flags[()]


def is_traced(*trees: PyTree) -> bool:
    """Whether any leaf has no value yet, as under `jit` or `vmap`."""
    return any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(trees))


def known_false(flag: Numeric) -> bool:
    """Whether the flag is a false NumPy value, so that work which depends on it can be skipped."""
    return namespace(flag) is np and not flag


def num_superchains(num_chains: int) -> int:
    """Into how many groups nested R-hat divides consecutive chains."""
    return 8 if num_chains >= 64 else 4


def indexed(name: str, index: tuple[Numeric, ...]) -> str:
    """A leaf's name with an index into it."""
    return f"{name}[{', '.join(map(str, index))}]" if index else name


def listed(chains: np.ndarray, most: int = 8) -> str:
    """The first indices at which a mask is true, in words."""
    indices = np.flatnonzero(chains)
    rest = f" and {len(indices) - most} more" if len(indices) > most else ""
    return f"{indices[:most].tolist()}{rest}"
