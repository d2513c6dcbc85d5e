"""The sparse direct solve of a level, or of its stiff nodes. SciPy's SuperLU orders and factors."""

from __future__ import annotations

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..._backend import ops_for
from ..._core import memory
from ..report import Stalled
from . import costs
from .sparse import Indices, Sparse
from .systems import Systems

#: Loose pieces and hinges make a matrix singular, so its diagonal is raised by this share. That is
#: safely above the rounding errors. Modes that are softer still are only partly solved for.
SHIFT = {torch.float32: 1e-6, torch.float64: 1e-13}

#: SuperLU's options for a symmetric positive matrix: no pivoting, and the rows ordered as the columns.
_SYMMETRIC = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}


def elimination_order(matrix: Sparse, most_work: float) -> Indices | None:
    """The nodes in an order that keeps the factor sparse; None if it takes more than ``most_work``."""
    from scipy import sparse
    from scipy.sparse.linalg import spilu

    starts, columns, size = matrix.starts.numpy(), matrix.columns.numpy(), matrix.values.shape[1]
    if costs.least_factor(len(columns), size) > most_work:
        return None
    nodes = len(starts) - 1
    graph = sparse.csc_array(
        (np.full(len(columns), 1e-3, np.float32), columns, starts.astype(np.int32)), (nodes, nodes)
    )
    graph = graph + sparse.eye_array(nodes, dtype=np.float32, format="csc")
    # SciPy offers the minimum degree order only with a factor. One that drops every entry is cheap.
    rank = spilu(graph, 1, 1, "basic", "MMD_AT_PLUS_A", panel_size=1, relax=1, **_SYMMETRIC).perm_c
    order = np.argsort(rank)
    pattern = Sparse.of(graph[:, order])
    counts = pattern.columns.new_empty(nodes)
    most = costs.most_blocks(most_work, size)
    ops_for(memory.HOST).factor_fill(
        pattern.starts,
        torch.from_numpy(rank[pattern.columns.numpy()].astype(np.int32)),
        most,
        counts,
    )
    heights = counts.numpy() + 1.0
    work = costs.factor(heights, size)
    return (
        order if work <= most_work and memory.fits(costs.factor_bytes(work), memory.HOST) else None
    )


class Factor:
    """Solves for the ``nodes`` of a level, whose matrix is ``matrix``, with the others held at zero.

    The solve runs on the host. Each parity of the systems has a factor of its own, since it holds
    other components on the mirror ``planes``.
    """

    def __init__(
        self,
        matrix: Sparse,
        nodes: Indices,
        order: Indices,
        planes: Indices,
        systems: Systems,
        shift: float,
    ) -> None:
        self._nodes = torch.from_numpy(nodes[order].astype(np.int64)).to(systems.device)
        matrix, on_mirror = matrix.permuted(order), planes[nodes[order], None] >> np.arange(3) & 1
        kinds, kind_of = np.unique(systems.parity(), axis=2, return_inverse=True)
        self._parts = [
            (
                torch.from_numpy(np.flatnonzero(kind_of == kind)),
                _factored(matrix, on_mirror @ (kinds[:, :, kind] < 0) > 0, shift),
            )
            for kind in range(kinds.shape[2])
        ]
        blocks = sum(len(factor[1]) for _, factor in self._parts)
        #: That of one solve.
        self.work = costs.level_pass(2 * blocks, systems.size, systems.dtype.itemsize)

    def add_solution(self, b: Tensor, x: Tensor) -> None:
        """Add the solution for the packed vector ``b`` to ``x``."""
        values, solve = b.index_select(0, self._nodes).cpu(), ops_for(memory.HOST).factor_solve
        for systems, factor in self._parts:
            if len(self._parts) == 1:
                solve(*factor, values)
            else:
                solve(*factor, part := values.index_select(2, systems))
                values.index_copy_(2, systems, part)
        x.index_add_(0, self._nodes, values.to(x.device))


def _factored(matrix: Sparse, held: NDArray[np.bool_], shift: float) -> tuple[Tensor, ...]:
    """The arguments of ``factor_solve``. ``held`` is ``[node, component]``. Those come out as 0."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    starts, columns, blocks = (each.numpy() for each in matrix)
    rows, wide, size = matrix.rows(), blocks.astype(np.float64), blocks.shape[1]
    diagonal, along = np.zeros(held.shape), np.arange(size)
    diagonal[rows[rows == columns]] = wide[rows == columns][:, along, along]
    if (held := held | (diagonal <= 0)).any():
        wide *= ~(held[rows, :, None] | held[columns, None, :])
    whole = sparse.bsr_array((wide, columns, starts.astype(np.int32)), (held.size,) * 2).tocsr()
    whole = whole + sparse.diags_array(np.where(held, 1, shift * diagonal).ravel(), format="csr")
    factor = splu(whole.T, "NATURAL", relax=1, panel_size=10, **_SYMMETRIC)
    if (factor.perm_r != np.arange(held.size)).any():
        raise Stalled("the direct solve met a pivot of exactly zero; pass a float64 field")
    # Rounding can turn the pivot of a rigid motion negative. Its size keeps the solve positive.
    inverse = np.where(held, 0, 1 / np.abs(factor.U.diagonal()).reshape(held.shape))
    upper = factor.L.T.tobsr((size, size))
    del factor
    upper.sort_indices()
    found = (
        upper.indptr.astype(np.int64),
        upper.indices,
        upper.data.astype(blocks.dtype),
        inverse.astype(blocks.dtype),
    )
    return tuple(map(torch.from_numpy, found))
