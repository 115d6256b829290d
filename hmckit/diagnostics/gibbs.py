"""The check that Gibbs updates move the leaves that they set.

A label can be trapped although its update is exact: the other parameters settle where the label's
present value puts them, and no other value is then likely. If every chain is trapped at one value,
the draws are constant, and R-hat and the ESS have nothing to measure.
"""

from collections.abc import Mapping

import jax
import numpy as np

from hmckit.base import Numeric, PyTree
from hmckit.diagnostics.checks import Check, Names
from hmckit.trees import Layout, leaf_name, namespace

_MIN_DRAWS = 20  # with fewer, a healthy label may well keep its value
_MULTIPLIER = 2654435761  # Knuth's, which spreads consecutive integers over all 32 bits
_MODULUS = 16777213  # the largest prime up to which float32 holds every integer

_NEVER_CHANGED = (
    "The Gibbs updates never changed {name}: it has one value in every draw of every chain. So "
    "nothing shows whether that value is certain, or whether the chains are trapped there because "
    "the other parameters have settled to suit it. Sum it out of the density, or have an update "
    "move it together with them. To test it, give the chains different values of both with "
    "initial_positions=."
)
_STANDS_APART = (
    "The Gibbs updates never changed {name} in any chain, and the chains hold different values of "
    "it, so the weights of those values are unknown. Sum it out of the density, or have an update "
    "move it together with the parameters that depend on it."
)


def checksums(positions: Numeric, layout: Layout, updated: tuple[int, ...]) -> dict[str, Numeric]:
    """One statistic for each leaf that Gibbs updates set, which changes whenever that leaf does.

    A run records these if `keep` may hide the leaves themselves.

    Args:
        positions: Flat positions, with any leading axes. The statistics have those axes.
        layout: How the leaves lie in a flat position.
        updated: The indices of the leaves that Gibbs updates set.
    """
    leaves = _updated_leaves(positions, layout, updated)
    return {_checksum_name(name): _checksum(values) for name, values in leaves.items()}


def started_apart(origins: Numeric, layout: Layout, updated: tuple[int, ...]) -> dict[str, Numeric]:
    """For each leaf that Gibbs updates set, whether the chains' starts put it to a test.

    They do if they differ both in that leaf and elsewhere. A difference in the leaf alone is
    erased by its first update. `origins` holds the flat starts, shaped (1 or chains, d).
    """
    differs = (origins != origins[:1]).any(axis=0)
    return {
        name: own.any() & (differs.sum() > own.sum())
        for name, own in _updated_leaves(differs, layout, updated).items()
    }


def records_of(
    names: Mapping[str, Numeric], draws: PyTree, stats: Mapping[str, Numeric]
) -> dict[str, Numeric]:
    """What the run recorded of each named leaf: its checksums, or else its draws."""
    kept = {leaf_name(path): leaf for path, leaf in jax.tree.leaves_with_path(draws)}
    records = {name: stats.get(_checksum_name(name), kept.get(name)) for name in names}
    return {name: record for name, record in records.items() if record is not None}


def never_changed(name: str, record: Numeric, is_tested: Numeric) -> list[Check]:
    """Did a whole leaf stand still in every chain?

    One entry of a vector may rightly never change, as the indicator of a strong effect does not.
    So a leaf passes if any of its entries changed. It also passes if the chains started apart and
    then came to agree on it.

    Args:
        name: The leaf's name.
        record: Its draws or its checksums, shaped (chain, draw, ...).
        is_tested: Its entry in `started_apart`.
    """
    num_chains, num_draws = record.shape[:2]
    # Draws from a checkpoint of an earlier release have NaN checksums, which equal nothing. So
    # such a run is not accused.
    is_constant = (record == record[:1, :1]).all()
    each_is_still = (record == record[:, :1]).all()
    trapped = is_constant & ~is_tested & (num_chains * num_draws >= _MIN_DRAWS)
    apart = each_is_still & ~is_constant & (num_draws >= _MIN_DRAWS)
    names = Names(((name, ()),))
    return [
        Check("stuck", trapped, _NEVER_CHANGED, at=0, names=names),
        Check("stuck", apart, _STANDS_APART, at=0, names=names),
    ]


def _updated_leaves(flat: Numeric, layout: Layout, updated: tuple[int, ...]) -> dict[str, Numeric]:
    """The stretches of the last axis that belong to the updated leaves, but for empty ones."""
    if not updated:
        return {}
    names = layout.leaf_names()
    edges = np.cumsum([0, *(np.prod(shape, dtype=int) for shape in layout.shapes)])
    return {
        names[i]: flat[..., edges[i] : edges[i + 1]] for i in updated if edges[i + 1] > edges[i]
    }


def _checksum_name(name: str) -> str:
    return f"checksum_{name}"


def _checksum(values: Numeric) -> Numeric:
    """A hash of the last axis. Integer sums are exact, so equal rows always get equal hashes."""
    xp = namespace(values)
    bits = values.copy().view(np.uint32)
    mixed = bits ^ (bits >> 16)  # the float of a small integer has only zeros in its low bits
    odd_numbers = 2 * np.arange(bits.shape[-1], dtype=np.uint32) + 1
    weights = xp.broadcast_to(odd_numbers * np.uint32(_MULTIPLIER), bits.shape)
    total = (mixed * weights).sum(axis=-1, dtype=np.uint32)
    return xp.asarray(total % _MODULUS).astype(np.float32)
