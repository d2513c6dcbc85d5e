"""The boundary conditions of a grid's axis, and the shapes of fields that follow from them.

This is the Python side of ``csrc/kernels/grid.h``.
"""

from __future__ import annotations

from collections.abc import Sequence

#: n elements and n nodes: node n is node 0.
PERIODIC = 0
#: n elements and n + 1 nodes, with mirror planes through nodes 0 and n.
MIRROR = 1
#: n elements and n nodes, with mirror planes through node 0 and the last element's middle.
MIRROR_ODD = 2
#: n elements and n + 1 nodes: a piece of an axis with free ends. It has no multigrid.
OPEN = 3


def node_counts(shape: Sequence[int], boundary: Sequence[int]) -> tuple[int, ...]:
    """The number of stored nodes along each axis of a grid of ``shape`` elements."""
    return tuple(n + (kind in (MIRROR, OPEN)) for n, kind in zip(shape, boundary, strict=True))


def element_counts(nodes: Sequence[int], boundary: Sequence[int]) -> tuple[int, ...]:
    """The inverse of :func:`node_counts`."""
    return tuple(n - (kind in (MIRROR, OPEN)) for n, kind in zip(nodes, boundary, strict=True))


def mirror_planes(kind: int) -> tuple[int, ...]:
    """The stored nodes of an axis that lie on a mirror."""
    return {MIRROR: (0, -1), MIRROR_ODD: (0,)}.get(kind, ())


def vector_shape(shape: Sequence[int], boundary: Sequence[int]) -> tuple[int, ...]:
    """The shape ``[x, y, 3, z]`` of one nodal vector field."""
    nx, ny, nz = node_counts(shape, boundary)
    return nx, ny, 3, nz


def image(plane: int, planes: int, kind: int) -> int:
    """Which of the ``planes`` stored planes of elements lies at ``plane`` in the whole cell."""
    period = planes if kind == PERIODIC else 2 * planes - (kind == MIRROR_ODD)
    plane %= period
    return plane if plane < planes else period - 1 - plane
