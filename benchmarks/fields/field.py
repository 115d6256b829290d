"""A benchmark field, and the lattice operators that several of them share."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import jax.numpy as jnp
import numpy as np

REFERENCES = Path(__file__).with_name("references.json")


@dataclass(frozen=True, eq=False)
class Field:
    """A target whose position is a dict of unconstrained scalars and grids.

    Attributes:
        logdensity: Called as `logdensity(position, *args)`.
        args: The data, as NumPy arrays.
        start: A position that a user would think of, as `initial_position`.
        keep: Maps a position to the scored quantities, a dict of scalars.
        reference: Returns, for each of those, a dict of its `mean` and `sd`, and their Monte Carlo
            errors `mean_error` and `sd_error`.
        squared: The reference describes the squares of the quantities.
    """

    logdensity: Callable
    args: tuple
    start: dict
    keep: Callable
    reference: Callable
    squared: bool = False

    @property
    def grids(self):
        """The names of the leaves that are grids."""
        return [name for name, leaf in self.start.items() if np.ndim(leaf)]


def stored(name, path=REFERENCES):
    """The `reference` of a field whose moments `references.py` has written to a file."""

    def reference():
        moments = json.loads(path.read_text())
        if name not in moments:
            raise ValueError(f"{path.name} has no reference for {name}, only for {list(moments)}.")
        return moments[name]

    return reference


def sized(name, size, default):
    """The name of a field's reference, which holds at one size only."""
    return name if size == default else f"{name} at size {size}"


def normal(x, mean=0.0, sd=1.0):
    """The log density of independent normals whose sd is a constant."""
    return -0.5 * jnp.sum(((x - mean) / sd) ** 2)


def periodic_eigenvalues(shape):
    """Those of minus the Laplacian on a periodic lattice, in the order of `fftn`."""
    axes = [4 * np.sin(np.pi * np.arange(n) / n) ** 2 for n in shape]
    return sum(np.meshgrid(*axes, indexing="ij"))


def free_eigenvalues(shape):
    """Those of minus the Laplacian with free edges, in the order of the cosine transform."""
    axes = [4 * np.sin(np.pi * np.arange(n) / (2 * n)) ** 2 for n in shape]
    return sum(np.meshgrid(*axes, indexing="ij"))


def fourier_basis(n):
    """Hartley's real form of the Fourier modes of an axis, as orthonormal columns."""
    angles = 2 * np.pi * np.outer(np.arange(n), np.arange(n)) / n
    return (np.cos(angles) + np.sin(angles)) / np.sqrt(n)


def cosine_basis(n):
    """The cosine modes of an axis, as orthonormal columns."""
    modes = np.cos(np.pi * np.outer(np.arange(n) + 0.5, np.arange(n)) / n)
    return modes / np.linalg.norm(modes, axis=0)


def from_modes(modes, basis):
    """The grid with these amplitudes of the modes `basis(n)`, for NumPy or JAX."""
    xp = modes.__array_namespace__()
    for n in modes.shape:  # Each product moves the axis that it transforms to the end.
        modes = xp.tensordot(modes, xp.asarray(basis(n)), (0, 1))
    return modes


def matern(eigenvalues, length):
    """The variance of each mode of a Matérn field, whose sites have a mean variance of 1."""
    spectrum = (1 + length**2 * eigenvalues) ** -2.0
    return spectrum / spectrum.mean()
