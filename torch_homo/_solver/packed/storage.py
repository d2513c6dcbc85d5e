"""Between fields on the whole grid and packed vectors.

A packed cell's nodes are those with a positive ``inverse_diagonal``, in the order of the grid.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..._core import memory
from ..energy import Displacements
from ..loads import AppliedForces
from ..symmetry.reduction import Reduction
from .mesh import Mesh
from .sparse import Indices


def solid_nodes(inverse_diagonal: Tensor) -> Indices:
    """The flat indices of the solid's nodes, from ``[x, y, z]``."""
    return np.flatnonzero((inverse_diagonal > 0).cpu().numpy())


def _places(field: Tensor, nodes: Indices) -> tuple[Tensor, Tensor]:
    """A view ``[flat index, 3, case]`` of ``[case, x, y, 3, z]``, and the nodes' indices in it."""
    nz, (cases, *_) = field.shape[-1], field.shape
    assert field[0].is_contiguous()
    view = field.as_strided((field[0].numel() - 2 * nz, 3, cases), (1, nz, field.stride(0)))
    return view, torch.from_numpy(nodes + nodes // nz * (2 * nz)).to(field.device)


def _unpack(vector: Tensor, nodes: Indices, field: Tensor) -> None:
    view, index = _places(field, nodes)
    view[index] = vector.view(len(nodes), 3, len(field)).to(field)


@dataclass(frozen=True)
class Solid:
    """The solid of one cell. If processes share the cell, each has all of this.

    Attributes:
        nodes: their flat indices in the grid. ``own`` selects those in this process's planes.
            A node that is split is listed once for each group of voxels around it.
        scale: ``[field, element of the grid]``, on the host.
        inverse_diagonal: ``[node]``, on the host.
    """

    reduction: Reduction
    device: torch.device
    nodes: Indices
    own: slice
    scale: Tensor
    inverse_diagonal: Tensor

    @classmethod
    def gather(cls, reduction: Reduction, scale: Tensor, inverse_diagonal: Tensor) -> Solid:
        """From one cell's fields, as its domain stores them."""
        domain, inverse = reduction.domain, inverse_diagonal[reduction.domain.nodes].cpu()
        own, before = (
            torch.from_numpy(solid_nodes(inverse)),
            domain.first_plane * inverse[0].numel(),
        )
        nodes = domain.join(own + before).numpy()
        whole = domain.join(domain.own_elements(scale).cpu().movedim(-3, 0)).movedim(0, -3)
        whole = whole.reshape(len(reduction.medium.table), -1)
        at_nodes = domain.join(inverse.take(own))
        if reduction.split:
            copies = Mesh(reduction.grid, whole, nodes).groups().max(1, initial=0) + 1
            nodes = nodes.repeat(copies)
            at_nodes = torch.from_numpy(at_nodes.numpy().repeat(copies))
        span = slice(*nodes.searchsorted([before, before + inverse.numel()]).tolist())
        return cls(reduction, scale.device, nodes, span, whole, at_nodes)

    def pack(self, field: Tensor) -> Tensor:
        """``[node, 3, case]``, from this process's own planes ``[case, x, y, 3, z]``."""
        view, index = _places(field, self._own_nodes())
        return self.reduction.domain.join(view.index_select(0, index).to(self.device))

    def unpack(self, vector: Tensor, field: Tensor) -> None:
        """The reverse of :meth:`pack`. The other nodes of ``field`` keep their values.

        All processes use the first one's vector, since theirs may differ by rigid motions.
        """
        own = self.reduction.domain.from_first(vector.to(field.dtype), self.own)
        _unpack(own, self._own_nodes(), field)

    def pack_forces(self, applied: AppliedForces) -> AppliedForces:
        """The forces on these nodes, as :func:`stacked` lays them out."""
        planes = self.reduction.domain.nodes
        forces = {
            case: stacked([self.pack(f[0, :, planes].contiguous())], 1)
            for case, f in applied.by_case.items()
        }
        return dataclasses.replace(applied, reduction=self.reduction.undivided, by_case=forces)

    def _own_nodes(self) -> Indices:
        _, ny, nz = self.reduction.grid.nodes
        return self.nodes[self.own] - self.reduction.domain.first_plane * ny * nz


def stacked(vectors: list[Tensor], cases: int) -> Tensor:
    """The packed vectors of a batch as one field ``[cell, case, node, 1, 3, 1]``, padded with 0."""
    vectors = [vector.view(len(vector), 3, cases) for vector in vectors]
    one = len(vectors) == 1
    together = vectors[0][None] if one else torch.nn.utils.rnn.pad_sequence(vectors, True)
    return together.permute(0, 3, 1, 2)[:, :, :, None, :, None]


def vector_of(field: Tensor, cell: int) -> Tensor:
    """``[node, 3, case]``: one cell of such a field, with its padding."""
    return field[cell, :, :, 0, :, 0].permute(1, 2, 0)


def carried_over(field: Tensor, cell: int, old: Indices, new: Indices) -> Tensor:
    """A copy of one cell's vector on other nodes. It is zero on those that are new."""
    vector = vector_of(field, cell)[: len(old)]
    if np.array_equal(old, new):
        return vector.clone(memory_format=torch.contiguous_format)
    _, *places = np.intersect1d(old, new, assume_unique=True, return_indices=True)
    source, target = (torch.from_numpy(each).to(field.device) for each in places)
    return vector.new_zeros(len(new), *vector.shape[1:]).index_copy_(0, target, vector[source])


@dataclass(frozen=True)
class PackedDisplacements(Displacements):
    """``u`` is :func:`stacked`, on the ``nodes`` of each cell. It is unpacked in chunks."""

    nodes: list[Indices]

    def on_grid(self) -> Displacements:
        nx, ny, nz = self.domain.grid.nodes
        shape, u = (*self.u.shape[:2], nx, ny, 3, nz), self.u
        memory.require(u.itemsize * np.prod(shape), u.device, "the displacements of the whole cell")
        whole = self._read_planes(range(nx), memory.empty(shape, u.dtype, u.device))
        return Displacements(whole, self.domain, self.cases, self.medium, None)

    def _read_planes(self, planes: Sequence[int], out: Tensor) -> Tensor:
        size = out.zero_().shape[-1] * out.shape[-3]
        for cell, nodes in enumerate(self.nodes):
            for place, plane in enumerate(planes):
                own = slice(*nodes.searchsorted([plane * size, (plane + 1) * size]))
                _unpack(
                    vector_of(self.u, cell)[own],
                    nodes[own] - plane * size,
                    out[cell, :, place, None],
                )
        return out
