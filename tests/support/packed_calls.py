"""Random, valid calls of the ops on packed cells, as `op_calls.py` has them for whole grids."""

import math

import numpy as np
import torch

from torch_homo._backend.laws import ANISOTROPIC, CONDUCTOR, LAME
from torch_homo._solver.medium import Medium, as_table
from torch_homo._solver.multigrid import smoother
from torch_homo._solver.packed.levels import MeshLevel
from torch_homo._solver.packed.mesh import Mesh
from torch_homo._solver.packed.sparse import Sparse
from torch_homo._solver.packed.systems import Systems


def medium_of(law, random):
    if law in (None, "lame"):
        return Medium(LAME, ((0.6, 0.4, 0.7), (0.1, 0.5, 0.0))[: 1 + bool(law)])
    kind, size = (CONDUCTOR, 3) if law == "conductor" else (ANISOTROPIC, 6)
    roots = random.uniform(-0.2, 0.2, (2, size, size)) + np.eye(size)
    table = (roots @ roots.swapaxes(1, 2))[:, *np.triu_indices(size)]
    return Medium(kind, as_table(table if size == 3 else np.column_stack([table, [0.7, 0]])))


def random_level(grid, dtype, device="cpu", cases=(0, 5, 6), law=None):
    """The finest level of a cell with void, loose voxels and a wide range of scales."""
    random = np.random.default_rng(math.prod(grid.shape))
    medium, cases = medium_of(law, random), [0] if law == "conductor" else list(cases)
    solid = (random.random(grid.shape) < 0.6) & (random.random((*grid.shape[:2], 1)) < 0.7)
    solid.flat[0] = True
    scale = (0.01 + random.random((len(medium.table), *grid.shape)) ** 3) * solid
    scale, inverse = torch.from_numpy(scale).to(dtype), torch.empty(1, *grid.nodes, dtype=dtype)
    smoother.bound(medium, grid).invert(scale[None], inverse, grid.boundary)
    mesh = Mesh(grid, scale.flatten(1), nodes := np.flatnonzero(inverse.numpy()))
    systems = Systems(medium.law, cases, grid.boundary, dtype, torch.device(device))
    level = MeshLevel(mesh, medium, systems)
    level.fill(mesh.scale_of(scale.flatten(1)), inverse.flatten()[nodes].clamp(max=2))
    return level


def packed_calls(grid, dtype, device="cpu", cases=(0, 5, 6), law=None):
    """Yield (op name, arguments, indices of the outputs). The set-up's ops are on the host."""
    fine = random_level(grid, dtype, device, cases, law)
    systems, generator = fine.systems, torch.Generator().manual_seed(fine.nodes)
    size, count = systems.size, systems.count

    def rand(*shape, device=device):
        return (torch.rand(shape, generator=generator, dtype=dtype) - 0.5).to(device)

    def nan(*shape, dtype=dtype, device=device):
        return torch.full(shape, torch.nan, dtype=dtype, device=device)

    def unset(*shape, dtype=torch.int32):
        return torch.full(shape, -7, dtype=dtype)

    def vector(level=fine):
        return rand(level.nodes, size, count)

    def out(level=fine):
        return nan(level.nodes, size, count)

    def sums(*shape):
        return nan(*(shape or (1, count)), dtype=torch.float64)

    def passes(name, level):
        weights, inverse = [0.5, 0.6, 0.7][:size], level._inverse.clamp(-2, 2)
        for x, b, steps, total in (
            (vector(level), None, None, sums()),
            (vector(level), vector(level), None, None),
            (vector(level), vector(level), inverse, sums()),
            (None, vector(level), inverse, sums()),
        ):
            arguments = [x, b, steps, weights, out(level), total, *level._arguments]
            yield name, arguments, (4,) if total is None else (4, 5)

    mesh = fine.mesh
    for kept in (np.ones(fine.nodes, bool), np.arange(fine.nodes) % 7 != 6):
        nodes, first = mesh.nodes[kept], mesh.nodes[mesh.corners[:, 0]]
        named = map(torch.from_numpy, (nodes, np.flatnonzero(np.isin(nodes, first))))
        tables = unset(np.isin(nodes, first).sum(), 8), unset(len(nodes), 8)
        yield "connect_mesh", [*named, grid.shape, grid.boundary, *tables], (4, 5)
    for u in (None, vector()):
        yield "mesh_force", [u, out(), sums(1, count, 2), *fine._arguments], (1, 2)
    yield from passes("mesh_pass", fine)
    yield "mesh_energies", [vector(), sums(count, count), *fine._arguments], (1,)
    update = [vector(), vector(), vector(), vector(), rand(1, count), sums()]
    yield "packed_advance", update, (0, 1, 5)
    yield "packed_redirect", [vector(), vector(), rand(1, count)], (0,)

    level = fine
    for _ in range(2):
        if not level.places.axes_to_halve():
            return
        coarse = level.coarser()
        restriction, prolongation = transfer = coarse._transfer
        for add, to, source, weights in (
            (False, coarse, level, restriction),
            (True, level, coarse, prolongation),
        ):
            target = vector(to) if add else out(to)
            yield "packed_transfer", [vector(source), target, add, *weights, *to.mirrors], (1,)
        yield from passes("block_pass", coarse)

        restriction, prolongation = transfer.to("cpu")
        # Random hats, so that many of them fall into pieces.
        hats = torch.rand(40, level.nodes, generator=generator) < min(0.5, 30 / level.nodes)
        for starts, nodes, _ in (restriction, _rows_of(hats)):
            cut = [level.stiffness, 0.31, starts, nodes, unset(len(nodes)), unset(len(starts) - 1)]
            yield "cut_hats", [*level.matrix, *cut], (8, 9)
        starts, columns, blocks, _ = coarse.matrix
        product = [*level.matrix, *restriction, *prolongation]
        yield "triple_product", [*product, unset(len(starts), dtype=torch.int64), None, None], (10,)
        filled = [starts.clone(), unset(len(columns)), nan(*blocks.shape, device="cpu")]
        yield "triple_product", [*product, *filled], (11, 12)
        bound = [nan(coarse.nodes, size, size, device="cpu"), nan(coarse.nodes, device="cpu")]
        yield (
            "block_bound",
            [starts, columns, 1.5 * blocks, coarse.mirrors[0].cpu(), *bound],
            (2, 4, 5),
        )
        for most in (10**9, len(columns) // 3):
            yield "factor_fill", [starts, columns, most, unset(coarse.nodes)], (3,)
        level = coarse

    nodes = 9
    starts, columns, _ = _rows_of(
        torch.rand(nodes, nodes, generator=generator).fill_diagonal_(0).triu() > 0.5, True
    )
    blocks = rand(len(columns), size, size, device="cpu")
    blocks[starts[:-1]] = blocks[starts[:-1]].triu(1) + torch.eye(size)
    solve = [rand(nodes, size, device="cpu"), rand(nodes, size, count, device="cpu")]
    yield "factor_solve", [starts, columns, blocks, *solve], (4,)


def _rows_of(mask, with_diagonal=False):
    from scipy import sparse

    return Sparse.of(
        sparse.csr_array(mask.numpy() | np.eye(*mask.shape, dtype=bool) * with_diagonal)
    )
