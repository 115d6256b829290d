"""Which coordinates of a flat position are grids, and which are the scalars that act on them."""

import math
from typing import Any, NamedTuple

import numpy as np

from hmckit.base import Numeric
from hmckit.dynamics.maps import bases
from hmckit.trees import Layout

# The layer holds four vectors for each scalar, and one for each stiff direction. So a large
# position gets fewer of both: as many as make this number of coordinates, within the limits below.
_AFFORDABLE_NUMBERS = 2**22
_SCALARS = (4, 32)
_STIFF_DIRECTIONS = (1, 8)
# This share of the modes are whitened together. Each costs a few gradients once, and beyond so many
# their block would cost more than a transform at every step.
_COARSE_SHARE = 1 / 4
_MOST_COARSE = 512


class Grid(NamedTuple):
    """A leaf that is treated as a grid.

    Attributes:
        leaf: Its index among the leaves.
        start: The flat index of its first coordinate.
        shape: That of the grid, which the leaf may hold flattened.
    """

    leaf: int
    start: int
    shape: tuple[int, ...]

    @classmethod
    def of(cls, layout: Layout, leaf: int, shape: tuple[int, ...] | None = None) -> "Grid":
        start = sum(map(math.prod, layout.shapes[:leaf]))
        return cls(leaf, start, shape or layout.shapes[leaf])

    @property
    def stop(self) -> int:
        return self.start + math.prod(self.shape)


class GridPlan(NamedTuple):
    """All that is fixed in advance. It is hashable, so it can key a compiled program.

    Attributes:
        grids: In the order of the leaves.
        scalars: The flat indices of the coordinates on which the modes may depend.
        dimension: That of the position.
    """

    grids: tuple[Grid, ...]
    scalars: tuple[int, ...]
    dimension: int

    @classmethod
    def of(cls, layout: Layout, grids: list[Grid]) -> "GridPlan":
        """The scalars are the smallest of the other leaves, for as long as they are affordable."""
        sizes = [math.prod(shape) for shape in layout.shapes]
        dimension = sum(sizes)
        most = int(np.clip(_AFFORDABLE_NUMBERS // dimension, *_SCALARS))
        others = set(range(len(sizes))) - {grid.leaf for grid in grids}
        scalars: list[int] = []
        for leaf in sorted(others, key=lambda i: (sizes[i], i)):
            if len(scalars) + sizes[leaf] <= most:
                start = sum(sizes[:leaf])
                scalars += range(start, start + sizes[leaf])
        return cls(tuple(sorted(grids)), tuple(sorted(scalars)), dimension)

    @property
    def num_stiff(self) -> int:
        affordable = int(np.clip(_AFFORDABLE_NUMBERS // (2 * self.dimension), *_STIFF_DIRECTIONS))
        return min(affordable, self.dimension - len(self.scalars))

    @property
    def num_coarse(self) -> int:
        num_modes = sum(grid.stop - grid.start for grid in self.grids)
        return min(math.ceil(_COARSE_SHARE * num_modes), _MOST_COARSE)

    @property
    def num_vectors(self) -> int:
        """How many vectors the size of the position a layer holds."""
        return 3 + 4 * len(self.scalars) + self.num_stiff

    def pieces(self, kinds: list[Numeric], dtype: Any) -> bases.Pieces:
        """The bases of the whole position, from a `BasisKind` for each axis of each grid."""
        pieces: list[tuple[bases.Basis, ...]] = []

        def add_stretch(size: int) -> None:
            if size:
                pieces.append((bases.Stretch(np.zeros(size, bool)),))

        covered = 0
        for grid, of_axes in zip(self.grids, kinds, strict=True):
            add_stretch(grid.start - covered)
            axes = enumerate(grid.shape)
            pieces.append(tuple(bases.make_basis(of_axes[i], size, dtype) for i, size in axes))
            covered = grid.stop
        add_stretch(self.dimension - covered)
        return tuple(pieces)
