"""Constraints: bijections from free space, where samplers move, onto the support of a parameter.

Wherever `constraints` is asked for, it names only the leaves that need one, as in
`{"tau": positive, "layers": {0: {"weights": simplex}}}` or `{"layers[0].weights": simplex}`.
A constraint on a subtree holds for all its leaves, and None keeps one free. A `bijection` of
your own is given the subtree as a whole.
"""

from hmckit.constraints.bijections import bijection
from hmckit.constraints.positions import Resolved as Resolved
from hmckit.constraints.positions import constrain, unconstrain, wrap
from hmckit.constraints.positions import resolve as resolve
from hmckit.constraints.supports import (
    corr_cholesky,
    interval,
    lower_bound,
    ordered,
    positive,
    positive_ordered,
    simplex,
    upper_bound,
)

__all__ = [
    "bijection",
    "constrain",
    "corr_cholesky",
    "interval",
    "lower_bound",
    "ordered",
    "positive",
    "positive_ordered",
    "simplex",
    "unconstrain",
    "upper_bound",
    "wrap",
]
