"""Twins, on SciPy, of the host's ops that set up the levels of a packed cell.

A level's *matrix* is the first four arguments. It is either sparse, ``starts, columns, blocks,
None``, or a mesh: ``around, corners, scale`` and the element ``matrices``, which are ``[field,
corner, corner, size, size]``. ``packed_twins.py`` describes both.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._core.boundaries import PERIODIC, node_counts
from .. import brick, stencil


def connect_mesh(
    nodes: Tensor, origins: Tensor, shape: Sequence[int], boundary: Sequence[int], corners: Tensor,
    around: Tensor,
) -> None:  # fmt: skip
    """Fill a mesh's tables. ``nodes`` are sorted flat indices, and ``origins`` each corner 0.

    A corner that is not among the nodes gets -1. A folded element is listed under its near corners.
    """
    counts = node_counts(shape, boundary)
    modes: Any = ["wrap" if kind == PERIODIC else "clip" for kind in boundary]
    number = np.full(np.prod(counts), -1)
    number[nodes.numpy()] = np.arange(len(nodes))
    near = np.array(np.unravel_index(nodes[origins].numpy(), counts))
    around.fill_(-1)
    for k, corner in enumerate(brick.CORNERS):
        flat = np.ravel_multi_index(tuple(near + np.array(corner)[:, None]), counts, modes)
        moved = (np.array(np.unravel_index(flat, counts)) != near).sum(0) == sum(corner)
        corners[:, k] = torch.from_numpy(number[flat])
        listed = np.flatnonzero(moved & (number[flat] >= 0))
        around.numpy()[number[flat[listed]], k] = listed


def _entries(rows: Tensor, columns: Tensor, matrices: Tensor | None) -> tuple[Any, Any]:
    """The row and the column of each block. A mesh has 8 x 8 blocks for each element."""
    indices = columns.numpy().copy()
    if matrices is None:
        return np.repeat(np.arange(len(rows) - 1), np.diff(rows.numpy())), indices
    return np.repeat(indices, 8, 1).ravel(), np.tile(indices, 8).ravel()


def _csr(starts: Tensor, columns: Tensor, values: Any, width: int) -> Any:
    from scipy import sparse

    return sparse.csr_array((values, columns.numpy(), starts.numpy()), (len(starts) - 1, width))


def _mesh_couplings(around: Tensor, corners: Tensor, scale: Tensor) -> tuple[Any, Any, Tensor]:
    """Each node, its neighbour at each offset, and the scale of the elements that have both."""
    strengths, neighbours = (
        scale.new_zeros(len(around), 3, 3, 3),
        around.new_zeros(len(around), 3, 3, 3),
    )
    for elements, (x, y, z) in zip(around.T.long(), brick.CORNERS, strict=True):
        window = elements >= 0, slice(1 - x, 3 - x), slice(1 - y, 3 - y), slice(1 - z, 3 - z)
        strengths[window] += scale.sum(1)[elements[window[0]], None, None, None]
        neighbours[window] = corners[elements[window[0]]].view(-1, 2, 2, 2)
    there = strengths > 0
    return there.nonzero()[:, 0].numpy(), neighbours[there].numpy(), strengths[there]


def cut_hats(
    rows: Tensor, columns: Tensor, values: Tensor, matrices: Tensor | None, stiffness: Tensor,
    share: float, starts: Tensor, nodes: Tensor, pieces: Tensor, counts: Tensor,
) -> None:  # fmt: skip
    """Cut each hat, a row of ``starts, nodes``, into pieces that are numbered from 0.

    The stiffest node without a piece floods the other such nodes, along couplings of at least
    ``share`` times its ``stiffness``. A flood joins the first earlier piece that it meets, or else
    is a new piece. A coupling's strength is its block's largest entry, or the sum of the scales of
    the elements that share the two nodes.
    """
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    size, node = len(stiffness), nodes.numpy()
    if matrices is None:
        (i, j), strength = _entries(rows, columns, None), values.abs().amax((1, 2))
    else:
        i, j, strength = _mesh_couplings(rows, columns, values)
    order = np.argsort(-strength.numpy())
    order = order[np.unique((i.astype(np.int64) * size + j)[order], return_index=True)[1]]
    graph = sparse.csr_array((strength.numpy()[order], (i[order], j[order])), (size, size))
    # The couplings between the members of each hat, which are the entries of `nodes`.
    hat = np.repeat(np.arange(len(counts)), np.diff(starts.numpy()))
    member = _csr(starts, nodes, np.arange(1, len(node) + 1), size)
    edges = graph[node].tocoo()
    a, b = edges.row, np.ravel(member[hat[edges.row], edges.col]) - 1
    a, b, strength = a[b >= 0], b[b >= 0], edges.data[b >= 0]
    piece, count, own = pieces.fill_(-1).numpy(), counts.zero_().numpy(), stiffness.numpy()[node]
    ranked = np.lexsort((-own, hat))
    while len(ranked := ranked[piece[ranked] < 0]):
        hats, first = np.unique(hat[ranked], return_index=True)
        seeds, least = ranked[first], np.zeros(len(count), own.dtype)
        least[hats] = own.dtype.type(share) * own[seeds]
        a, b, strength = (each[piece[a] < 0] for each in (a, b, strength))
        strong = strength >= least[hat[a]]
        free = strong & (piece[b] < 0)
        links = sparse.coo_array((np.ones(free.sum()), (a[free], b[free])), (len(node),) * 2)
        part = connected_components(links, directed=False)[1]
        flooded, joined = np.isin(part, part[seeds]), count.copy()
        meets = strong & ~free & flooded[a]
        np.minimum.at(joined, hat[a[meets]], piece[b[meets]])
        piece[flooded] = joined[hat[flooded]]
        count[hats] += joined[hats] == count[hats]


def triple_product(
    rows: Tensor, columns: Tensor, values: Tensor, matrices: Tensor | None,
    r_starts: Tensor, r_columns: Tensor, r_weights: Tensor,
    p_starts: Tensor, p_columns: Tensor, p_weights: Tensor,
    starts: Tensor, out_columns: Tensor | None, blocks: Tensor | None,
) -> None:  # fmt: skip
    """R K P, with sorted rows. A first call sets ``starts``, and a second fills the other two."""
    from scipy import sparse

    size, coarse, where = len(p_starts) - 1, len(starts) - 1, _entries(rows, columns, matrices)
    r = _csr(r_starts, r_columns, r_weights.double().numpy().ravel(), size)
    p = _csr(p_starts, p_columns, p_weights.double().numpy().ravel(), coarse)

    def product(entries: Any) -> Any:
        return r @ sparse.csr_array((entries, where), (size, size)) @ p

    pattern = product(np.ones(len(where[0]))).sorted_indices()
    if out_columns is None or blocks is None:
        starts.copy_(torch.from_numpy(pattern.indptr))
        return
    out_columns.copy_(torch.from_numpy(pattern.indices))
    for c, d in np.ndindex(*blocks.shape[1:]) if pattern.nnz else ():
        if matrices is None:
            entries = values[:, c, d].double()
        else:
            entries = (values.double() @ matrices[..., c, d].flatten(1)).flatten()
        found = product(entries.numpy())[_entries(starts, out_columns, None)]
        blocks[:, c, d] = torch.from_numpy(np.ravel(found))


def _inverse_root(blocks: Tensor) -> Tensor:
    """The inverse of each Cholesky factor; zero for a block that is not positive definite."""
    root, failed = torch.linalg.cholesky_ex(blocks)
    failed, unit = failed[:, None, None] > 0, blocks.new_ones(blocks.shape[1]).diag()
    inverse: Tensor = torch.linalg.solve_triangular(root.where(~failed, unit), unit, upper=False)
    return inverse.masked_fill(failed, 0)


def block_bound(
    starts: Tensor, columns: Tensor, blocks: Tensor, planes: Tensor, inverse: Tensor,
    stiffness: Tensor,
) -> None:  # fmt: skip
    """Make each row sum to zero, and invert a block diagonal that bounds the matrix.

    ``stiffness`` gets the largest entry of each diagonal block. See ``csrc/host/bound.h``.
    """
    i, j = (torch.from_numpy(each).long() for each in _entries(starts, columns, None))
    zero, wide = torch.zeros_like(inverse).double(), blocks.double()
    unit, on_mirror = zero.new_ones(blocks.shape[1]).diag(), planes[:, None, None] > 0
    others = zero.index_add(0, i[i != j], wide[i != j])
    own = -(others + others.mT) / 2
    blocks[i == j] = own[i[i == j]].to(blocks.dtype)
    stiffness.copy_(own.abs().amax((1, 2)))
    own = torch.where(on_mirror, own * unit, own)
    scaling = _inverse_root(own + 1e-6 * (own * unit).sum((1, 2), keepdim=True) * unit)
    scaled = scaling[i] @ blocks.double() @ scaling[j].mT
    t = (scaled.square().sum((1, 2), keepdim=True) / len(unit)).sqrt()
    total = zero.index_add(0, i, (scaled @ scaled.mT / t.where(t > 0, 1) + t * unit) / 2)
    root = _inverse_root(torch.where(on_mirror, total.abs().sum(2).diag_embed(), total)) @ scaling
    inverse.copy_(root.mT @ root * (stiffness > stencil.VOID[blocks.dtype])[:, None, None])


def factor_fill(starts: Tensor, columns: Tensor, most: int, counts: Tensor) -> None:
    """The entries below the diagonal in each column of a symmetric pattern's Cholesky factor.

    Counting stops after the row with which their sum passes ``most``.
    """
    parent: dict[int, int] = {}
    found, total = [0] * len(counts), 0
    for i, row in enumerate(np.split(columns.numpy(), starts.numpy()[1:-1])):
        met = set()
        for j in row.tolist() if total <= most else ():
            while j < i and j not in met:
                met.add(j)
                found[j] += 1
                j = parent.setdefault(j, i)
        total += len(met)
    counts.copy_(counts.new_tensor(found))


def factor_solve(
    starts: Tensor, columns: Tensor, blocks: Tensor, inverse: Tensor, x: Tensor
) -> None:
    """Solve ``L D L^T y = x`` in the packed vector ``x``. ``inverse`` is that of D.

    The sparse matrix is ``L^T``. Its diagonal is 1, and each row starts with its diagonal block.
    """
    from scipy import sparse
    from scipy.sparse.linalg import spsolve_triangular

    entries = blocks.double().numpy(), columns.numpy(), starts.int().numpy()
    upper = sparse.triu(sparse.bsr_array(entries, (inverse.numel(),) * 2), format="csr")
    y = spsolve_triangular(upper.T.tocsr(), x.flatten(0, 1).double().numpy(), lower=True)
    y = spsolve_triangular(upper, y * inverse.numpy().reshape(-1, 1), lower=False)
    x.copy_(torch.from_numpy(y).reshape(x.shape))
