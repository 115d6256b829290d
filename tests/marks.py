"""A short way to mark one case of a parametrised test."""

import pytest


def exhaustive(*values, id=None):
    """A case whose path another case also takes, so that only `make test-slow` runs it."""
    return pytest.param(*values, id=id, marks=pytest.mark.exhaustive)
