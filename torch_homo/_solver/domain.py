"""The part of a grid that this process works on."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence

import torch
from torch import Tensor

from .._core import memory
from .grid import Grid
from .medium import Medium
from .multigrid.scheme import Scheme
from .stiffness import Stiffness

#: Where x is in a scalar field ``[..., x, y, z]``, and in a vector field ``[..., x, y, 3, z]``.
SCALAR, VECTOR = -3, -4


class Domain:
    """All of ``grid``, so that most methods have nothing to do.

    ``slabs/`` overrides them for a cell that several processes share. There the arrays
    also hold *ghosts*: copies of the neighbours' planes.

    Attributes:
        stored: the grid of this process's arrays.
        own: the same without ghosts.
        nodes: where the planes of its own nodes are along x in those arrays.
    """

    #: Into how many parts the grid is divided.
    parts = 1
    #: Where this part's first plane is in the grid.
    first_plane = 0
    #: The planes of a vector that may be in transit between the parts.
    buffer_planes = 0

    def __init__(self, grid: Grid) -> None:
        self.grid = self.stored = self.own = grid
        self.nodes = slice(0, None)

    def stiffness(self, medium: Medium, scale: Tensor, cases: Sequence[int]) -> Stiffness:
        return Stiffness(self.grid, medium, scale, cases)

    def distribute(self, scheme: Scheme) -> Scheme:
        """The multigrid scheme as it runs on this domain."""
        return scheme

    def add_up(self, sums: Tensor) -> Tensor:
        """Turn sums over this domain into sums over the cell, in place."""
        return sums

    def stack(self, values: Tensor) -> Tensor:
        """``[part, ...]``: the values of every part."""
        return values[None]

    def join(self, values: Tensor) -> Tensor:
        """The values of all parts, one after the other along dimension 0."""
        return values

    def from_first(self, values: Tensor, rows: slice) -> Tensor:
        """These rows of the first part's ``values``."""
        return values[rows]

    def together(self) -> contextlib.AbstractContextManager[None]:
        """A block without communication. If it raises in one part, it does in all."""
        return contextlib.nullcontext()

    def any(self, flag: bool) -> bool:
        """Whether ``flag`` is true in any part."""
        return flag

    def require(self, needed: float, device: torch.device, what: str, remedy: str) -> None:
        """Raise MemoryError unless every part has room for ``needed`` more bytes."""
        memory.require(needed, device, what, remedy)

    def exchanged(self, field: Tensor, other: int, on_nodes: bool = False) -> Tensor:
        """A field without ghosts, with x and the dimension ``other`` exchanged."""
        return field.transpose(-3, other)

    def own_elements(self, field: Tensor) -> Tensor:
        """A view of a stored field ``[..., x, y, z]`` on the elements of :attr:`own`."""
        return field

    def own_corners(self, field: Tensor, dim: int = VECTOR) -> Tensor:
        """A view of a stored field on the corners of those elements."""
        return field

    def with_ghosts(self, field: Tensor) -> Tensor:
        """The stored field, from a field on the elements of :attr:`own`."""
        return field

    def refresh(self, field: Tensor, dim: int = VECTOR) -> None:
        """Update the ghosts of a field on nodes."""

    def refresh_elements(self, field: Tensor) -> None:
        """Update the ghosts of a field on elements."""

    def clear_ghosts(self, field: Tensor) -> None:
        """Zero the ghosts of a vector field, so that they add nothing to a dot product."""
