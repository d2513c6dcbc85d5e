"""Each voxel's mean strain and displacement, from the displacements of a box's nodes.

Those are ``[..., x + 1, y + 1, 3, z + 1]``, and the results ``[..., component, x, y, z]``.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from .._backend.linear_maps import LinearMap
from .._core import memory
from .._core.voigt import VOIGT_PAIRS

#: On the CPU, planes are taken about this many values at a time, so that they stay in the cache.
_CHUNK = 200_000

#: A stencil: for each component of the result, its terms. A term has a component of the
#: displacement, the axis of its difference or else None, and a factor.
Terms = Sequence[Sequence[tuple[int, int | None, float]]]


def strains_of(nodes: Tensor, edges: Sequence[float]) -> Tensor:
    """In Voigt order, with engineering shear."""
    pairs = [dict.fromkeys([(i, j), (j, i)]) for i, j in VOIGT_PAIRS]
    terms = [[(c, axis, 1 / (4 * edges[axis])) for c, axis in each] for each in pairs]
    return _AtCentres.apply(nodes, terms, False)  # type: ignore[no-any-return]


def at_centres(nodes: Tensor) -> Tensor:
    """The mean of each voxel's eight corners."""
    return _AtCentres.apply(nodes, [[(c, None, 1 / 8)] for c in range(3)], False)  # type: ignore[no-any-return]


class _AtCentres(LinearMap):
    @staticmethod
    def forward(field: Tensor, terms: Terms, transposed: bool) -> Tensor:
        apply, cells = (
            _to_nodes if transposed else _to_centres,
            field.reshape(-1, *field.shape[-4:]),
        )
        out = apply(cells, terms)
        return out.view(*field.shape[:-4], *out.shape[1:]) if field.ndim != 5 else out

    @staticmethod
    def transposed(*constants: Any) -> tuple[Any, ...]:
        return constants[0], not constants[1]


def _chunks(nodes: Tensor) -> Iterator[tuple[slice, slice]]:
    """Runs of planes along x: those of the voxels, and those of their nodes."""
    n = nodes.shape[1] - 1
    step = math.ceil(_CHUNK / nodes[:, 0].numel()) if nodes.is_cpu else n
    return ((slice(i, i + step), slice(i, i + step + 1)) for i in range(0, n, step))


def _paired(field: Tensor, dim: int, difference: bool) -> Tensor:
    low, high = (field.narrow(dim, side, field.shape[dim] - 1) for side in (0, 1))
    return high - low if difference else high + low


def _unpaired(field: Tensor, dim: int, difference: bool) -> Tensor:
    """The transpose of :func:`_paired`."""
    out = torch.nn.functional.pad(field, [0, 0] * (field.ndim - 1 - dim) + [1, 0])
    out.narrow(dim, 0, field.shape[dim]).add_(field, alpha=-1 if difference else 1)
    return out


def _axes(terms: Terms) -> list[int | None]:
    return list(dict.fromkeys(axis for row in terms for _, axis, _ in row))


def _dims(axis: int | None) -> list[tuple[int, bool]]:
    """The difference comes first, so that a large mean is not rounded into it."""
    return sorted(((dim, a == axis) for a, dim in enumerate((1, 2, 4))), key=lambda each: -each[1])


def _to_centres(nodes: Tensor, terms: Terms) -> Tensor:
    cells, x, y, _, z = nodes.shape
    out = memory.empty_beside(nodes, (cells, len(terms), x - 1, y - 1, z - 1))
    for voxels, corners in _chunks(nodes):
        sums = {}
        for axis in _axes(terms):
            sums[axis] = nodes[:, corners]
            for dim, difference in _dims(axis):
                sums[axis] = _paired(sums[axis], dim, difference)
        for target, ((c, axis, factor), *others) in zip(
            out[:, :, voxels].unbind(1), terms, strict=True
        ):
            torch.mul(sums[axis][:, :, :, c], factor, out=target)
            for c, axis, factor in others:
                target.add_(sums[axis][:, :, :, c], alpha=factor)
    return out


def _to_nodes(centres: Tensor, terms: Terms) -> Tensor:
    cells, _, x, y, z = centres.shape
    out = memory.empty_beside(centres, (cells, x + 1, y + 1, 3, z + 1)).zero_()
    for voxels, corners in _chunks(out):
        part = centres[:, :, voxels]
        sums = {axis: part.new_empty(cells, part.shape[2], y, 3, z) for axis in _axes(terms)}
        for source, row in zip(part.unbind(1), terms, strict=True):
            for c, axis, factor in row:
                torch.mul(source, factor, out=sums[axis][:, :, :, c])
        for axis, field in sums.items():
            for dim, difference in _dims(axis):
                field = _unpaired(field, dim, difference)
            out[:, corners] += field
    return out
