"""What the parts of a solve cost, so that the solver can choose among them.

The unit of *work* is about a microsecond on two CPU cores, but only ratios matter. The choices use
these estimates and never a clock, so the same input always takes the same path.
"""

from __future__ import annotations

from ..._core.arrays import Array


def grid_step(voxels: float, cases: int, cells: int) -> float:
    """One cell's CG step on the whole grid, in a group of cells that share the cost of Python."""
    return 0.027 * voxels * cases + 300 / cells


def packed_step(nodes: float, size: int) -> float:
    """A CG step on a solid whose nodes have ``size`` components."""
    return 600 + nodes * (0.35 if size == 3 else 0.12)


def level_pass(blocks: float, size: int, itemsize: int) -> float:
    """One product with a matrix of this many blocks."""
    return 40 + blocks * itemsize * (6e-4 if size == 3 else 3e-4)


def set_up(nodes: float, size: int) -> float:
    """Packing the solid, and building its levels."""
    return 8000 + nodes * (3.0 if size == 3 else 1.8)


def packed_solve(nodes: float, size: int) -> float:
    return set_up(nodes, size) + 10 * packed_step(nodes, size)


def first_factor(nodes: float, size: int) -> float:
    """The most work that a factorization is given before the solve has proved slow."""
    return 40_000 + packed_step(nodes, size)


def factor(heights: Array, size: int) -> float:
    """A factorization with this many blocks in each column."""
    return float(size**2 * (0.17 * heights.sum() + 2e-4 * size * (heights**2).sum()))


def least_factor(blocks: float, size: int) -> float:
    """A factorization of a matrix of this many blocks, if it fills in as little as any does."""
    return 0.17 * blocks * (2 + size**2)


def most_blocks(work: float, size: int) -> int:
    """A factor with more blocks takes more than this work."""
    return int(work / (0.17 * size**2))


def factor_bytes(work: float) -> float:
    """The peak memory of a factorization that takes this work."""
    return 250 * work


def packed_bytes(nodes: float, size: int, systems: int, itemsize: int) -> float:
    """The peak memory of a packed solve: CG's vectors, the mesh's tables, and the coarse levels."""
    vectors, blocks = 6.3 * size * systems, 6.5 * size**2
    return nodes * (itemsize * (vectors + blocks + 20) + 170)
