"""The table of estimates and diagnostics for every coordinate."""

import math
from functools import cached_property
from itertools import groupby
from typing import Any

import jax
import numpy as np

from hmckit.base import Numeric, PyTree
from hmckit.diagnostics import notebook
from hmckit.diagnostics.blocks import DrawBlock, as_draws, map_blocks, normalize
from hmckit.diagnostics.checks import Finding, Names, indexed, is_traced
from hmckit.diagnostics.streaming import Moments
from hmckit.trees import flatten, leaf_name

COLUMNS = ("mean", "sd", "q5", "q50", "q95", "mcse", "ess_bulk", "ess_tail", "rhat")
MAX_ROWS = 40


class Summary:
    """Estimates and diagnostics, as flat arrays with one entry for each scalar coordinate.

    Print it for a table. `summary["theta"]` gives one leaf's columns in that leaf's shape.

    Attributes:
        mean: The mean.
        sd: The standard deviation.
        q5: The 5% quantile.
        q50: The median.
        q95: The 95% quantile.
        mcse: The Monte Carlo standard error of the mean.
        ess_bulk: The effective sample size for the centre of the distribution.
        ess_tail: The effective sample size for the 5% and 95% quantiles.
        rhat: Rank-normalised split R-hat.
        findings: Those of the run, if this is a `Result`'s summary. They print above the table.
    """

    findings: tuple[Finding, ...] = ()
    _columns: tuple[str, ...] = COLUMNS  # those that are printed

    def __init__(self, leaves: list[tuple[str, tuple[int, ...]]], table: np.ndarray) -> None:
        self._leaves = leaves
        self._table = table
        self._starts = np.cumsum([0] + [math.prod(shape) for _, shape in leaves])
        self.mean, self.sd, self.q5, self.q50, self.q95 = table[:5]
        self.mcse, self.ess_bulk, self.ess_tail, self.rhat = table[5:]

    def name(self, index: int) -> str:
        """The name of one coordinate, such as `theta[0]` or `a[1, 2]`."""
        return Names(tuple(self._leaves)).at(range(len(self.mean))[index])

    @cached_property
    def names(self) -> list[str]:
        """The names of all coordinates."""
        return [indexed(name, i) for name, shape in self._leaves for i in np.ndindex(shape)]

    def __contains__(self, name: str) -> bool:
        return name in dict(self._leaves)

    def __getitem__(self, name: str) -> dict[str, Numeric]:
        for (leaf, shape), start in zip(self._leaves, self._starts, strict=False):
            if leaf == name:
                columns = self._table[:, start : start + math.prod(shape)]
                return dict(zip(COLUMNS, columns.reshape(len(COLUMNS), *shape), strict=True))
        raise KeyError(f"No leaf is named {name!r}. Choose from {', '.join(dict(self._leaves))}.")

    def to_pandas(self) -> Any:
        """The whole table as a `DataFrame`, with a row for each of `names`."""
        try:
            import pandas
        except ImportError as error:
            raise ImportError("to_pandas needs pandas: pip install pandas") from error
        return pandas.DataFrame(self._table.T, index=self.names, columns=COLUMNS, copy=True)

    def __repr__(self) -> str:
        rows = self._rows()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = [
            "  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]).rstrip()
            for name, *cells in rows
        ]
        notes = [f"{finding.kind}: {finding.message}" for finding in self.findings]
        return "\n".join([*notes, "", *lines] if notes else lines)

    def _repr_html_(self) -> str:
        return notebook.findings_list(self.findings) + self._html_table()

    def _html_table(self) -> str:
        shown = len(self._shown())
        size = len(self.mean)
        note = f"{shown} of {size} rows. The summary's to_pandas() has them all."
        return notebook.table(self._rows()) + (notebook.paragraph(note) if shown < size else "")

    def _rows(self) -> list[list[str]]:
        """The cells to show, with headings."""
        rows = [["", *COLUMNS]]
        previous = -1
        for index in self._shown():
            if index > previous + 1:
                rows.append(["..."] + [""] * len(COLUMNS))
            rows.append([self.name(index), *_format_row(self._table[:, index])])
            previous = index
        return [[row[0], *(row[1 + COLUMNS.index(x)] for x in self._columns)] for row in rows]

    def _shown(self) -> list[int]:
        """The rows to print: both ends of each leaf, and as much of it as there is room for."""
        leaves = [range(a, b) for a, b in zip(self._starts, self._starts[1:], strict=False)]
        fits = (
            n for n in range(MAX_ROWS, 1, -1) if sum(min(len(r), n) for r in leaves) <= MAX_ROWS
        )
        quota = next(fits, 1)
        shown = {i for rows in leaves for i in _ends(rows, quota)}
        shown.update(range(len(self.mean))[-1:])
        return _ends(sorted(shown), 2 * MAX_ROWS)


def summarize(draws: PyTree, log_weights: Numeric = None) -> Summary:
    """Estimates and diagnostics for every coordinate, in one pass.

    A coordinate with a draw that is not finite has NaN in every column. A constant one has an sd
    of 0, and NaN diagnostics unless its leaf is integer or boolean.
    The diagnostics need 8 draws a chain.

    Args:
        draws: An array shaped (chain, draw, ...), or a pytree of them.
        log_weights: Log importance weights shaped (chain, draw), up to one constant. All columns
            but `rhat` honour them, and the ESS is never credited with more than Kish's fraction
            (Σw)²/(N·Σw²). A draw at −inf is ignored. If none has weight, or one is NaN or +inf,
            every column is NaN.

    Examples:
        >>> draws = {"theta": np.random.default_rng(0).normal(size=(4, 1000, 2))}
        >>> summary = hmckit.diagnostics.summarize(draws)
        >>> summary.names
        ['theta[0]', 'theta[1]']
        >>> summary["theta"]["sd"].round(1)
        array([1., 1.])
    """
    if is_traced(draws, log_weights):
        raise TypeError(
            "summarize makes a table on the host, so it cannot run under jit or vmap. Call it "
            "outside them, or use ess, rhat and mcse, which can."
        )
    weights = None if log_weights is None else normalize(log_weights)
    leaves = []
    for path, leaf in jax.tree.leaves_with_path(draws):
        leaf = as_draws(path, leaf)
        if log_weights is not None and np.shape(log_weights) != leaf.shape[:2]:
            raise ValueError(
                f"log_weights must be shaped (chain, draw), which is {leaf.shape[:2]} for "
                f"{leaf_name(path)}, not {np.shape(log_weights)}."
            )
        leaves.append(leaf)
    # Leaves are measured together where they can be, since a block of one scalar is slow.
    tables = [
        _table(list(alike), weights)
        for _, alike in groupby(leaves, key=lambda leaf: leaf.shape[:2])
    ]
    names = Names.of(jax.tree.unflatten(jax.tree.structure(draws), leaves), 2)
    return Summary(list(names.leaves), np.hstack([np.empty((len(COLUMNS), 0)), *tables]))


def summarize_moments(moments: Moments) -> Summary:
    """The table of streamed means. It has no quantiles, and `ess_bulk` is the mean's ESS."""
    mean = flatten(moments.mean)
    variance = flatten(moments.variance)
    known = {"mean": mean, "sd": variance**0.5}
    if moments.mcse is not None:  # results that were saved in formats 1 and 2 have none
        errors = {"mcse": moments.mcse, "ess_bulk": moments.ess, "rhat": moments.rhat}
        known |= {name: flatten(tree) for name, tree in errors.items()}
    table = np.array([known.get(name, np.nan * mean) for name in COLUMNS], float)
    summary = Summary(list(Names.of(moments.mean, 0).leaves), table)
    summary._columns = tuple(known)
    return summary


def _table(leaves: list[np.ndarray], weights: Numeric) -> np.ndarray:
    def columns(block: DrawBlock) -> list[np.ndarray]:
        diagnostics = block.mcse(), block.ess_bulk(), block.ess_tail(), block.rhat()
        return [*block.mean_and_sd, *block.quantiles, *diagnostics]

    table = map_blocks(columns, len(COLUMNS), leaves, weights)
    _, sd, *_, mcse, ess_bulk, ess_tail, rhat = table
    # A discrete variable may rightly keep one value, or have no draw beyond its quantiles.
    sizes = [math.prod(x.shape[2:]) for x in leaves]
    discrete = np.repeat([x.dtype.kind in "biu" for x in leaves], sizes)
    constant = discrete & (sd == 0)
    mcse[constant] = 0
    ess_bulk[constant] = math.prod(leaves[0].shape[:2])
    rhat[constant] = 1
    np.copyto(ess_tail, ess_bulk, where=discrete & np.isnan(ess_tail))
    return table


def _ends(items: range | list[int], count: int) -> list[int]:
    """At most `count` items, from the two ends."""
    if len(items) <= count:
        return list(items)
    return [*items[: count - count // 2], *items[len(items) - count // 2 :]]


def _format_row(row: np.ndarray) -> list[str]:
    """Estimates to the second or third digit of the sd, whatever their size."""
    *estimates, mcse, ess_bulk, ess_tail, rhat = row
    sd = estimates[1]
    last_place = math.floor(math.log10(sd / 3)) - 1 if 1e-300 < sd < math.inf else None

    def estimate(value: float) -> str:
        if last_place is None or not math.isfinite(value):
            return f"{value:.6g}"
        if -6 <= last_place <= 4:
            return f"{value:z.{max(-last_place, 0)}f}"
        first_place = math.floor(math.log10(abs(value))) if value else last_place
        return f"{value:.{min(max(first_place - last_place, 0), 16)}e}"

    return [
        *map(estimate, estimates),
        f"{mcse:.0f}" if 10 <= mcse < 1e6 else f"{mcse:#.2g}",
        f"{ess_bulk:.0f}",
        f"{ess_tail:.0f}",
        f"{rhat:.3f}" if rhat < 100 else f"{rhat:.3g}",
    ]
