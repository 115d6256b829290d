"""The table of estimates and diagnostics for every coordinate."""

import math
from collections.abc import Collection, Sequence
from functools import cached_property
from itertools import groupby, pairwise
from typing import Any

import jax
import numpy as np

from hmckit.base import Numeric, PyTree
from hmckit.diagnostics import notebook
from hmckit.diagnostics.blocks import as_draws, map_blocks, normalize
from hmckit.diagnostics.checks import Finding, Names, indexed, is_traced, num_superchains
from hmckit.diagnostics.draw_block import DrawBlock
from hmckit.diagnostics.formatting import format_row, rows_to_show
from hmckit.diagnostics.limits import is_nested, nested_rhat_limit
from hmckit.diagnostics.mixing import has_only_chain_means, judged_rhat
from hmckit.diagnostics.streaming import Moments
from hmckit.trees import flatten, leaf_name

COLUMNS = ("mean", "sd", "q5", "q50", "q95", "mcse", "ess_bulk", "ess_tail", "rhat")


class Summary:
    """Estimates and diagnostics, as flat arrays with one entry for each scalar coordinate.

    Print it for a table. `summary["theta"]` gives one leaf's columns in that leaf's shape.

    `summarize` and `Result.summary` make one, so you need not call this class yourself.

    Attributes:
        mean: The mean.
        sd: The standard deviation.
        q5: The 5% quantile.
        q50: The median.
        q95: The 95% quantile.
        mcse: The Monte Carlo standard error of the mean.
        ess_bulk: The effective sample size for the centre of the distribution.
        ess_tail: The effective sample size for the 5% and 95% quantiles.
        rhat: Rank-normalised split R-hat. In the summary of a `Result` with many short chains, it
            is the nested R-hat that the run was judged by.
        findings: Those of the run, if this is a `Result`'s summary. They print above the table.

    Examples:
        >>> import numpy as np
        >>> import hmckit
        >>> draws = np.random.default_rng(0).normal(size=(4, 1000))  # independent draws
        >>> summary = hmckit.diagnostics.summarize({"theta": draws})
        >>> print(summary.name(0), summary["theta"]["sd"].round(1))
        theta 1.0
    """

    findings: tuple[Finding, ...] = ()
    _columns: tuple[str, ...] = COLUMNS  # those that are printed
    _footnote = ""

    def __init__(self, leaves: list[tuple[str, tuple[int, ...]]], table: np.ndarray) -> None:
        self._leaves = leaves
        self._table = table
        edges = np.cumsum([0] + [math.prod(shape) for _, shape in leaves])
        self._rows_of_leaves = [range(start, stop) for start, stop in pairwise(edges)]
        columns = dict(zip(COLUMNS, table, strict=True))
        self.mean = columns["mean"]
        self.sd = columns["sd"]
        self.q5 = columns["q5"]
        self.q50 = columns["q50"]
        self.q95 = columns["q95"]
        self.mcse = columns["mcse"]
        self.ess_bulk = columns["ess_bulk"]
        self.ess_tail = columns["ess_tail"]
        self.rhat = columns["rhat"]

    def name(self, index: int) -> str:
        """Name one coordinate.

        Args:
            index: Its row in the table.

        Returns:
            A name such as `theta[0]` or `a[1, 2]`.
        """
        from_start = range(len(self.mean))[index]  # a negative index counts from the end
        return Names(tuple(self._leaves)).at(from_start)

    @cached_property
    def names(self) -> list[str]:
        """The names of all coordinates."""
        return [indexed(name, i) for name, shape in self._leaves for i in np.ndindex(shape)]

    def __contains__(self, name: str) -> bool:
        return name in dict(self._leaves)

    def __getitem__(self, name: str) -> dict[str, Numeric]:
        for (leaf, shape), rows in zip(self._leaves, self._rows_of_leaves, strict=True):
            if leaf == name:
                columns = self._table[:, rows.start : rows.stop]
                return dict(zip(COLUMNS, columns.reshape(len(COLUMNS), *shape), strict=True))
        raise KeyError(f"No leaf is named {name!r}. Choose from {', '.join(dict(self._leaves))}.")

    def to_pandas(self) -> Any:
        """Export the whole table.

        Returns:
            A `DataFrame`, with a row for each of `names`.

        Raises:
            ImportError: If pandas is not installed.
        """
        try:
            import pandas
        except ImportError as error:
            raise ImportError("to_pandas needs pandas: pip install pandas") from error
        return pandas.DataFrame(self._table.T, index=self.names, columns=COLUMNS, copy=True)

    def __repr__(self) -> str:
        lines = [f"{finding.kind}: {finding.message}" for finding in self.findings]
        if lines:
            lines.append("")
        rows = self._cells()
        name_width, *widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        for name, *cells in rows:
            padded = [name.ljust(name_width), *map(str.rjust, cells, widths)]
            lines.append("  ".join(padded).rstrip())
        if self._footnote:
            lines += ["", self._footnote]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        return notebook.findings_list(self.findings) + self._html_table()

    def _html_table(self) -> str:
        html = notebook.table(self._cells())
        num_shown = len(rows_to_show(self._rows_of_leaves))
        num_rows = len(self.mean)
        if num_shown < num_rows:
            note = f"{num_shown} of {num_rows} rows. The summary's to_pandas() has them all."
            html += notebook.paragraph(note)
        if self._footnote:
            html += notebook.paragraph(self._footnote)
        return html

    def _cells(self) -> list[list[str]]:
        """The text of each row that is shown, after a row of headings."""
        rows = [["", *self._columns]]
        previous = -1
        for index in rows_to_show(self._rows_of_leaves):
            if index > previous + 1:
                rows.append(["..."] + [""] * len(self._columns))
            texts = format_row(dict(zip(COLUMNS, self._table[:, index], strict=True)))
            rows.append([self.name(index), *(texts[column] for column in self._columns)])
            previous = index
        return rows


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

    Returns:
        A `Summary`, which prints as a table.

    Raises:
        TypeError: If `draws` does not hold arrays of real numbers.
        ValueError: If the leaves or `log_weights` do not have the same axes of chains and draws.

    Examples:
        >>> import numpy as np
        >>> import hmckit
        >>> draws = {"theta": np.random.default_rng(0).normal(size=(4, 1000, 2))}
        >>> summary = hmckit.diagnostics.summarize(draws)
        >>> summary.names
        ['theta[0]', 'theta[1]']
        >>> summary["theta"]["sd"].round(1)
        array([1., 1.])
    """
    return _summarize(draws, log_weights, as_judged=False, trapped=())


def summarize_run(
    draws: PyTree, expectations: Moments | None, log_weights: Numeric, findings: Sequence[Finding]
) -> Summary:
    """A `Result`'s summary, whose diagnostics are those that the run was judged by.

    It is of the draws or, if none were kept, of the expectations.
    """
    if draws is None and expectations is not None:
        summary = summarize_moments(expectations)
    else:
        trapped = {finding.parameter for finding in findings if finding.kind == "stuck"}
        summary = _summarize(draws, log_weights, as_judged=True, trapped=trapped)
    summary.findings = tuple(findings)
    num_chains, num_draws = np.shape(log_weights)
    if is_nested(num_chains, num_draws) and "rhat" in summary._columns and summary.rhat.size:
        limit = (1 + nested_rhat_limit(num_chains, summary.rhat.size)) ** 0.5
        summary._footnote = (
            f"rhat is the nested R-hat of {num_superchains(num_chains)} groups of short chains. "
            f"Its limit for this run is {limit:.3f}."
        )
    return summary


def summarize_moments(moments: Moments) -> Summary:
    """The table of streamed means. It has no quantiles, and `ess_bulk` is the mean's ESS."""
    mean = flatten(moments.mean)
    known = {"mean": mean, "sd": flatten(moments.variance) ** 0.5}
    if moments.mcse is not None:  # results that were saved in formats 1 and 2 have none
        known["mcse"] = flatten(moments.mcse)
        known["ess_bulk"] = flatten(moments.ess)
        known["rhat"] = flatten(moments.rhat)
    unknown = np.full(mean.shape, np.nan)
    table = np.array([known.get(name, unknown) for name in COLUMNS], float)
    summary = Summary(list(Names.of(moments.mean, 0).leaves), table)
    summary._columns = tuple(known)
    return summary


def _summarize(
    draws: PyTree, log_weights: Numeric, as_judged: bool, trapped: Collection[str | None]
) -> Summary:
    """The summary of some draws.

    Args:
        draws: As for `summarize`.
        log_weights: As for `summarize`.
        as_judged: Whether many short chains get the diagnostics that `sample` judges them by.
        trapped: The names of leaves that the chains failed to move.
    """
    if is_traced(draws, log_weights):
        raise TypeError(
            "summarize makes a table on the host, so it cannot run under jit or vmap. Call it "
            "outside them, or use ess, rhat and mcse, which can."
        )
    weights = None if log_weights is None else normalize(log_weights)
    named_leaves = []
    for path, leaf in jax.tree.leaves_with_path(draws):
        leaf = as_draws(path, leaf)
        if log_weights is not None and np.shape(log_weights) != leaf.shape[:2]:
            raise ValueError(
                f"log_weights must be shaped (chain, draw), which is {leaf.shape[:2]} for "
                f"{leaf_name(path)}, not {np.shape(log_weights)}."
            )
        named_leaves.append((leaf_name(path), leaf))

    # Leaves with equal numbers of chains and draws are measured together, which is quicker.
    statistics = _columns_as_judged if as_judged else _plain_columns
    tables: list[np.ndarray] = [np.empty((len(COLUMNS), 0))]
    for _, alike in groupby((leaf for _, leaf in named_leaves), key=lambda x: x.shape[:2]):
        tables.append(map_blocks(statistics, len(COLUMNS), list(alike), weights))
    summary = Summary([(name, leaf.shape[2:]) for name, leaf in named_leaves], np.hstack(tables))

    for (name, leaf), rows in zip(named_leaves, summary._rows_of_leaves, strict=True):
        is_discrete = leaf.dtype.kind in "biu"
        if is_discrete and name not in trapped:
            _fill_discrete(summary, slice(rows.start, rows.stop), math.prod(leaf.shape[:2]))
    return summary


def _plain_columns(block: DrawBlock) -> list[np.ndarray]:
    estimates = [*block.mean_and_sd, *block.quantiles]
    return [*estimates, block.mcse(), block.ess_bulk(), block.ess_tail(), block.rhat()]


def _columns_as_judged(block: DrawBlock) -> list[np.ndarray]:
    mean, sd = block.mean_and_sd
    if has_only_chain_means(block):
        ess = block.ess_of_short_chains()
        mcse = sd / ess**0.5
    else:
        ess = block.ess_bulk()
        mcse = block.mcse()
    return [mean, sd, *block.quantiles, mcse, ess, block.ess_tail(), judged_rhat(block)]


def _fill_discrete(summary: Summary, rows: slice, total_draws: int) -> None:
    """Replace a discrete leaf's NaN diagnostics, in place.

    Such a variable may rightly keep one value, or have no draw beyond its quantiles.
    """
    is_constant = summary.sd[rows] == 0
    np.copyto(summary.mcse[rows], 0, where=is_constant)
    np.copyto(summary.ess_bulk[rows], total_draws, where=is_constant)
    np.copyto(summary.rhat[rows], 1, where=is_constant)
    ess_tail = summary.ess_tail[rows]
    np.copyto(ess_tail, summary.ess_bulk[rows], where=np.isnan(ess_tail))
