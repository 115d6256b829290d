"""Orthonormal bases for the axes of a grid, and the move of a flat position into their modes.

An axis has the cosine basis (the DCT-II), the periodic one (the Hartley transform), or its own
sites. That choice is held as numbers, so it can be made inside a compiled program.

A flat position is cut into *pieces*, which are its grids and the stretches between them. A piece
is a tuple with a basis for each axis. The classes' names and fields are part of the saved format.
"""

import itertools
import math
from collections.abc import Callable
from enum import IntEnum
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from hmckit.base import Numeric
from hmckit.dynamics.metrics import inner, matmul
from hmckit.trees import namespace

# Up to this length, a product with a matrix is quicker than a fast Fourier transform.
_LONGEST_MATRIX = 128


class BasisKind(IntEnum):
    SITES = 0  # no transform, as for an axis that counts separate series
    COSINE = 1
    PERIODIC = 2


class Stretch(NamedTuple):
    """Coordinates that belong to no grid."""

    marks: Numeric  # (n,), booleans of which only the number matters

    @property
    def size(self) -> int:
        return self.marks.shape[-1]

    def to_modes(self, sites: Numeric) -> Numeric:
        return sites

    def to_sites(self, modes: Numeric) -> Numeric:
        return modes


class MatrixBasis(NamedTuple):
    """The basis of a short axis. Its methods act on the last axis of an array."""

    kind: Numeric
    matrix: Numeric  # (n, n), with a row for each mode

    @property
    def size(self) -> int:
        return self.matrix.shape[-1]

    def to_modes(self, sites: Numeric) -> Numeric:
        return inner(sites, self.matrix)

    def to_sites(self, modes: Numeric) -> Numeric:
        return matmul(modes, self.matrix)


class FourierBasis(NamedTuple):
    """The basis of a long axis: mode k is the real part of weight k times Fourier coefficient k.

    For the cosine basis the sites are first put in another order (Makhoul, 1980).
    """

    kind: Numeric
    weights: Numeric  # (2, n), their real and imaginary parts

    @property
    def size(self) -> int:
        return self.weights.shape[-1]

    def to_modes(self, sites: Numeric) -> Numeric:
        xp = namespace(self, sites)
        evens_then_odds = xp.concatenate([sites[..., ::2], sites[..., 1::2][..., ::-1]], axis=-1)
        half = xp.fft.rfft(xp.where(self.kind == BasisKind.COSINE, evens_then_odds, sites))
        # The higher coefficients of a real sequence are the conjugates of the lower ones.
        mirror = half[..., 1 : (self.size + 1) // 2][..., ::-1]
        real = xp.concatenate([half.real, mirror.real], axis=-1)
        imaginary = xp.concatenate([half.imag, -mirror.imag], axis=-1)
        real_weight, imaginary_weight = self._weights_for(sites)
        modes = real_weight * real - imaginary_weight * imaginary
        return xp.where(self.kind == BasisKind.SITES, sites, modes)

    def to_sites(self, modes: Numeric) -> Numeric:
        """The transpose of `to_modes`, which is its inverse."""
        xp = namespace(self, modes)
        n = self.size
        real, imaginary = (weight * modes for weight in self._weights_for(modes))

        def at_minus_k(x: Numeric) -> Numeric:
            return xp.concatenate([x[..., :1], x[..., n - n // 2 :][..., ::-1]], axis=-1)

        real = real[..., : n // 2 + 1] + at_minus_k(real)
        imaginary = at_minus_k(imaginary) - imaginary[..., : n // 2 + 1]
        sites = (n / 2) * xp.fft.irfft(real + 1j * imaginary, n)
        sites = xp.where(self.kind == BasisKind.COSINE, _interleaved(sites), sites)
        return xp.where(self.kind == BasisKind.SITES, modes, sites)

    def _weights_for(self, x: Numeric) -> Numeric:
        return self.weights.reshape(2, *(1,) * (x.ndim - 1), self.size)


def _interleaved(evens_then_odds: Numeric) -> Numeric:
    """Sites in their own order, from the even ones followed by the odd ones backwards."""
    xp = namespace(evens_then_odds)
    *batch, n = evens_then_odds.shape
    num_evens = (n + 1) // 2
    evens = evens_then_odds[..., :num_evens]
    odds = evens_then_odds[..., ::-1][..., :num_evens]  # if n is odd, the last is cut off below
    return xp.stack([evens, odds], axis=-1).reshape(*batch, 2 * num_evens)[..., :n]


Basis: TypeAlias = Stretch | MatrixBasis | FourierBasis
Pieces: TypeAlias = tuple[tuple[Basis, ...], ...]


def make_basis(kind: Numeric, size: int, dtype: Any) -> Basis:
    """The basis of one axis. `kind` is a `BasisKind`, and may be traced."""
    xp = namespace(kind)
    kind = xp.asarray(kind, np.int32)
    if size <= _LONGEST_MATRIX:
        return MatrixBasis(kind, xp.asarray(_matrices(size), dtype)[kind])
    k = xp.arange(size).astype(dtype)
    is_cosine = kind == BasisKind.COSINE
    angle = xp.where(is_cosine, -np.pi / (2 * size) * k, np.pi / 4)
    length = xp.sqrt(xp.where(is_cosine & (k == 0), 1, 2).astype(dtype) / size)
    weights = xp.stack([length * xp.cos(angle), length * xp.sin(angle)])
    return FourierBasis(kind, weights.astype(dtype))


def _matrices(size: int) -> np.ndarray:
    """The matrix of each `BasisKind`."""
    mode, site = np.indices((size, size))
    cosine = np.cos(np.pi * mode * (site + 0.5) / size) * np.sqrt(np.where(mode, 2, 1) / size)
    phase = 2 * np.pi * mode * site / size
    return np.stack([np.eye(size), cosine, (np.cos(phase) + np.sin(phase)) / np.sqrt(size)])


def of_sites(basis: Basis) -> Basis:
    """A basis of the same form that transforms nothing."""
    if isinstance(basis, Stretch):
        return basis
    xp = namespace(basis)
    basis = basis._replace(kind=xp.zeros_like(basis.kind))
    if isinstance(basis, FourierBasis):
        return basis
    identity = xp.eye(basis.size, dtype=basis.matrix.dtype)
    return basis._replace(matrix=xp.broadcast_to(identity, basis.matrix.shape))


def half_waves(basis: MatrixBasis | FourierBasis) -> Numeric:
    """For each mode of an axis that is transformed, how many half waves fit along the axis."""
    xp = namespace(basis)
    index = xp.arange(basis.size)
    around = 2 * xp.minimum(index, basis.size - index)
    return xp.where(basis.kind == BasisKind.PERIODIC, around, index)


def shape_of(piece: tuple[Basis, ...]) -> tuple[int, ...]:
    return tuple(basis.size for basis in piece)


def is_grid(piece: tuple[Basis, ...]) -> bool:
    return not isinstance(piece[0], Stretch)


def cut(pieces: Pieces, x: Numeric) -> list[Numeric]:
    """The last axis of x as an array for each piece, in that piece's shape."""
    shapes = [shape_of(piece) for piece in pieces]
    *cuts, _ = itertools.accumulate(map(math.prod, shapes))
    parts = namespace(x).split(x, cuts, axis=-1) if cuts else [x]
    return [part.reshape(x.shape[:-1] + shape) for part, shape in zip(parts, shapes, strict=True)]


def _join(pieces: Pieces, parts: list[Numeric]) -> Numeric:
    """The inverse of `cut`."""
    flat = [
        part.reshape(*part.shape[: -len(piece)], math.prod(shape_of(piece)))
        for piece, part in zip(pieces, parts, strict=True)
    ]
    return namespace(flat).concatenate(flat, axis=-1)


def to_modes(pieces: Pieces, x: Numeric) -> Numeric:
    """Flat points or gradients, with each grid replaced by its modes."""
    return along_each_axis(pieces, x, lambda basis, sites: basis.to_modes(sites))


def to_sites(pieces: Pieces, y: Numeric) -> Numeric:
    """The inverse of `to_modes`."""
    return along_each_axis(pieces, y, lambda basis, modes: basis.to_sites(modes))


def along_each_axis(
    pieces: Pieces, x: Numeric, act: Callable[[Basis, Numeric], Numeric]
) -> Numeric:
    """Apply `act(basis, array)`, which works on the last axis, to each axis of each piece."""
    xp = namespace(pieces, x)
    parts = []
    for piece, part in zip(pieces, cut(pieces, x), strict=True):
        for basis in piece:  # each axis in turn becomes the last, which restores their order
            part = act(basis, xp.moveaxis(part, -len(piece), -1))
        parts.append(part)
    return _join(pieces, parts)
