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

#: Loose pieces and hinges make a matrix singular, so its diagonal is raised by a share, the shift.
#: Softer modes than that are only partly solved for, and rounding errors are magnified by its
#: inverse. These are its least and its greatest value.
SHIFTS = {torch.float32: (1e-6, 1e-6), torch.float64: (1e-13, 1e-8)}
#: SuperLU's options for a symmetric positive matrix: no pivoting, and one order for both sides.
_SYMMETRIC = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
_ZERO_PIVOT = "the direct solve met a pivot of exactly zero; pass a float64 field"


def shift_for(dtype: torch.dtype, softest: float) -> float:
    """A shift well below the relative stiffness of the softest material, if the dtype allows."""
    return float(np.clip(1e-3 * softest, *SHIFTS[dtype]))


def elimination_order(matrix: Sparse, most_work: float) -> Indices | None:
    """The nodes in an order that keeps the factor sparse; or None if it takes too much work."""
    from scipy import sparse
    from scipy.sparse.linalg import spilu

    starts, columns, size = matrix.starts.numpy(), matrix.columns.numpy(), matrix.values.shape[1]
    if costs.least_factor(len(columns), size) > most_work:
        return None
    nodes = len(starts) - 1
    entries = np.full(len(columns), 1e-3, np.float32), columns, starts.astype(np.int32)
    graph = sparse.csc_array(entries, (nodes, nodes))
    graph = graph + sparse.eye_array(nodes, dtype=np.float32, format="csc")
    # SciPy offers the minimum degree order only with a factor. One that drops every entry is cheap.
    rank = spilu(graph, 1, 1, "basic", "MMD_AT_PLUS_A", panel_size=1, relax=1, **_SYMMETRIC).perm_c
    order = np.argsort(rank)
    pattern = Sparse.of(graph[:, order])
    rows = torch.from_numpy(rank[pattern.columns.numpy()].astype(np.int32))
    counts, most = rows.new_empty(nodes), costs.most_blocks(most_work, size)
    ops_for(memory.HOST).factor_fill(pattern.starts, rows, most, counts)
    work = costs.factor(counts.numpy() + 1.0, size)
    affordable = work <= most_work and memory.fits(costs.factor_bytes(work), memory.HOST)
    return order if affordable else None


class Factor:
    """Solves for some ``nodes`` of a level, with this ``matrix`` and the others held at zero.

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
        self._parts = []
        for kind in range(kinds.shape[2]):
            held = on_mirror @ (kinds[:, :, kind] < 0) > 0
            if len(nodes) == len(planes):
                _hold_translations(matrix, held)
            own = torch.from_numpy(np.flatnonzero(kind_of == kind))
            self._parts.append((own, _factored(matrix, held, shift)))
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


def _hold_translations(matrix: Sparse, held: NDArray[np.bool_]) -> None:
    """Hold the stiffest node of each piece, in the components that no mirror holds.

    That changes no strain. Without it, the net force that rounding leaves on a loaded piece would
    be magnified until it swamps the residual.
    """
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    starts, columns, blocks = (each.numpy() for each in matrix)
    graph = sparse.csr_array((blocks.any((1, 2)), columns, starts), (len(held),) * 2, copy=True)
    graph.eliminate_zeros()
    count, piece = connected_components(graph, directed=False)
    fixed, stiffness = np.zeros((count, held.shape[1]), bool), np.zeros(len(held))
    np.logical_or.at(fixed, piece, held)
    own = matrix.rows() == columns
    stiffness[columns[own]] = blocks[own].trace(0, 1, 2)
    order = np.lexsort((-stiffness, piece))
    held[order[np.unique(piece[order], return_index=True)[1]]] |= ~fixed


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
    try:
        factor = splu(whole.T, "NATURAL", relax=1, panel_size=10, **_SYMMETRIC)
    except RuntimeError as error:
        raise Stalled(_ZERO_PIVOT) from error
    if (factor.perm_r != np.arange(held.size)).any():
        raise Stalled(_ZERO_PIVOT)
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
