"""The sparse direct solve of a level, or of its stiff nodes. SciPy's SuperLU orders and factors."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._backend import ops_for
from ..._core import memory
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
    if DEBUG:
        print(
            "   order",
            nodes,
            len(columns),
            "nnz",
            size**2 * heights.sum(),
            "products",
            size**3 * heights @ heights,
            "work",
            work,
            most_work,
        )
    return (
        order if work <= most_work and memory.fits(costs.factor_bytes(work), memory.HOST) else None
    )


DEBUG = False


class Factor:
    """Solves for the ``nodes`` of a level, whose matrix is ``matrix``, with the others held at zero.

    The solve runs on the host, in float64. Each parity of the systems has a factor of its own, since
    it holds other components on the mirror ``planes``.
    """

    def __init__(
        self, matrix: Sparse, nodes: Indices, order: Indices, planes: Indices, systems: Systems
    ) -> None:
        from scipy import sparse

        size, parity = systems.size, systems.parity()
        starts, columns, blocks = (each.numpy() for each in matrix)
        whole = sparse.bsr_array(
            (blocks.astype(np.float64), columns, starts), (size * len(nodes),) * 2
        ).tocsr()
        diagonal = whole.diagonal()
        self._nodes = torch.from_numpy(nodes[order].astype(np.int64)).to(systems.device)
        unknowns = (size * order[:, None] + np.arange(size)).ravel()
        on_mirror = planes[nodes[order], None] >> np.arange(3) & 1
        self._parts = []
        kinds, kind_of = np.unique(parity, axis=2, return_inverse=True)
        for kind in range(kinds.shape[2]):
            held = (on_mirror @ (kinds[:, :, kind] < 0)).ravel() > 0
            free = np.flatnonzero(~held & (diagonal[unknowns] > 0))
            if len(free):
                own = np.flatnonzero(kind_of.ravel() == kind)
                where = torch.from_numpy(free[:, None] * systems.count + own)
                part = whole[unknowns[free]][:, unknowns[free]]
                self._parts.append(_factored(part, where, SHIFT[systems.dtype]))

    def add_solution(self, b: Tensor, x: Tensor) -> None:
        """Add the solution for the packed vector ``b`` to ``x``."""
        load = b.index_select(0, self._nodes).cpu()
        found = torch.zeros_like(load)
        for where, *factor in self._parts:
            values = load.take(where).double()
            ops_for(memory.HOST).factor_solve(*factor, values)
            found.put_(where, values.to(found.dtype))
        x.index_add_(0, self._nodes, found.to(x.device))


def _factored(matrix: Any, where: Tensor, shift: float) -> tuple[Tensor, ...]:
    """``where`` in the factor's own order, and L and the inverse of D for ``factor_solve``."""
    from scipy.sparse.linalg import splu

    matrix.setdiag((1 + shift) * matrix.diagonal())
    matrix.indices, matrix.indptr = (
        each.astype(np.int32, copy=False) for each in (matrix.indices, matrix.indptr)
    )
    import time

    t = time.time()
    factor = splu(matrix.T, "NATURAL", **_SYMMETRIC, **KW)
    if DEBUG:
        print("   splu", time.time() - t, factor.nnz / 2)
    order = torch.from_numpy(np.argsort(factor.perm_c))
    # Rounding can turn the pivot of a rigid motion negative. Its size keeps the solve positive.
    inverse = torch.from_numpy(1 / np.abs(factor.U.diagonal()))
    starts, rows, values = Sparse.of(factor.L)
    return where[order], starts, rows, values.flatten(), inverse


KW = {}
