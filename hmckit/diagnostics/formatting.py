"""Which rows of a summary are printed, and with how many digits."""

import math
from collections.abc import Sequence

_MAX_ROWS = 40  # about one screen
_SMALLEST_SD = 1e-300  # a smaller one is too near underflow to set the digits
# Estimates are printed without an exponent if their last digit is between these powers of 10.
_FINEST_FIXED = -6
_COARSEST_FIXED = 4
_MAX_DECIMALS = 16  # float64 holds no more


def rows_to_show(rows_of_leaves: Sequence[range]) -> list[int]:
    """The rows to print: both ends of each leaf, and as much of it as there is room for.

    If the leaves are so many that one row of each is too much, the middle ones are left out.
    """

    def num_shown(quota: int) -> int:
        return sum(min(len(rows), quota) for rows in rows_of_leaves)

    quota = _MAX_ROWS  # the rows that each leaf may have
    while quota > 1 and num_shown(quota) > _MAX_ROWS:
        quota -= 1
    shown = {row for rows in rows_of_leaves for row in _ends(rows, quota)}
    num_rows = sum(map(len, rows_of_leaves))
    if num_rows:
        shown.add(num_rows - 1)  # or the table would not show that it goes on
    return _ends(sorted(shown), 2 * _MAX_ROWS)


def format_row(row: dict[str, float]) -> dict[str, str]:
    """The text of each column, for one coordinate."""
    mcse = row["mcse"]
    rhat = row["rhat"]
    texts = {name: _estimate(row[name], row["sd"]) for name in ("mean", "sd", "q5", "q50", "q95")}
    texts["mcse"] = f"{mcse:.0f}" if 10 <= mcse < 1e6 else f"{mcse:#.2g}"
    texts["ess_bulk"] = f"{row['ess_bulk']:.0f}"
    texts["ess_tail"] = f"{row['ess_tail']:.0f}"
    texts["rhat"] = f"{rhat:.3f}" if rhat < 100 else f"{rhat:.3g}"
    return texts


def _estimate(value: float, sd: float) -> str:
    """A value to the second or third digit of the sd, whatever their sizes."""
    if not (_SMALLEST_SD < sd < math.inf and math.isfinite(value)):
        return f"{value:.6g}"
    last_place = math.floor(math.log10(sd / 3)) - 1  # as a power of 10
    if _FINEST_FIXED <= last_place <= _COARSEST_FIXED:
        return f"{value:z.{max(-last_place, 0)}f}"
    first_place = math.floor(math.log10(abs(value))) if value else last_place
    decimals = min(max(first_place - last_place, 0), _MAX_DECIMALS)
    return f"{value:.{decimals}e}"


def _ends(items: range | list[int], count: int) -> list[int]:
    """At most `count` items, from the two ends."""
    if len(items) <= count:
        return list(items)
    from_end = count // 2
    return [*items[: count - from_end], *items[len(items) - from_end :]]
