"""Sparse matrices as the ops take them, and the coarse matrix R K P."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..._backend import ops_for
from ..._core import memory

Indices = NDArray[np.integer[Any]]
#: A level's matrix for the host's ops; see ``_backend/reference/hierarchy_twins.py``.
Matrix = tuple[Tensor, Tensor, Tensor, Tensor | None]


class Sparse(NamedTuple):
    """A matrix by rows. ``values`` is ``[entry, size, size]``."""

    starts: Tensor
    columns: Tensor
    values: Tensor

    @classmethod
    def of(cls, matrix: Any) -> Sparse:
        """From one of SciPy's compressed matrices: its rows, or its columns if it has those."""
        starts, columns = (
            matrix.indptr.astype(np.int64),
            matrix.indices.astype(np.int32, copy=False),
        )
        return cls(*map(torch.from_numpy, (starts, columns, matrix.data.reshape(-1, 1, 1))))

    def rows(self) -> Indices:
        """The row of each entry."""
        return np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts.numpy()))

    def permuted(self, order: Indices) -> Sparse:
        """A square matrix with its rows and its columns in this order."""
        from scipy import sparse

        entries = np.arange(len(self.columns)), self.columns.numpy(), self.starts.numpy()
        moved = sparse.csr_array(entries, (len(order),) * 2)[order][:, order].sorted_indices()
        starts, columns, sources = Sparse.of(moved)
        return Sparse(starts, columns, self.values[sources.flatten()])

    def to(self, device: torch.device) -> Sparse:
        return Sparse(*(each.to(device) for each in self))


class Transfer(NamedTuple):
    """The prolongation P from a coarse space, and its transpose R."""

    restriction: Sparse
    prolongation: Sparse

    @classmethod
    def of(cls, prolongation: Any) -> Transfer:
        return cls(Sparse.of(prolongation.tocsc()), Sparse.of(prolongation.tocsr()))

    def to(self, device: torch.device) -> Transfer:
        return Transfer(*(each.to(device) for each in self))

    def project(self, matrix: Matrix, size: int) -> Sparse:
        """R K P, for a matrix K whose nodes have ``size`` components."""
        arguments = (*matrix, *self.restriction, *self.prolongation)
        product, starts = ops_for(memory.HOST).triple_product, torch.empty_like(self.restriction[0])
        product(*arguments, starts, None, None)
        entries, dtype = int(starts[-1]), matrix[2].dtype
        needed = entries * (4 + size * size * dtype.itemsize)
        memory.require(needed, memory.HOST, "a coarse level of this cell")
        columns = memory.empty((entries,), torch.int32, memory.HOST)
        blocks = memory.empty((entries, size, size), dtype, memory.HOST)
        product(*arguments, starts, columns, blocks)
        return Sparse(starts, columns, blocks)
