"""The solver on the solid alone: its levels, and its results against the assembled matrix."""

import numpy as np
import pytest
import torch
from scipy import sparse

import torch_homo as th
from torch_homo._solver import plan
from torch_homo._solver.grid import Grid
from torch_homo._solver.medium import Medium, as_table
from torch_homo._solver.multigrid import smoother
from torch_homo._solver.packed import costs, handover
from torch_homo._solver.packed.cycle import Cycle
from torch_homo._solver.packed.hats import Axis
from torch_homo._solver.packed.hierarchy import Hierarchy
from torch_homo._solver.packed.systems import Systems

from support import assembled, cells
from support.op_calls import GRIDS, grid_id
from support.packed_calls import medium_of, random_level
from support.phase_cases import SOLIDS, assert_same, results, weights_for
from support.references import REFERENCES, error


@pytest.fixture(params=["from the start", "handed over"])
def packed(request, monkeypatch):
    """Sends every cell to the packed solver, and lets only tiny levels be factored at first."""
    if request.param == "from the start":
        monkeypatch.setattr(plan, "_PACKED_VOXELS", 0)
        monkeypatch.setattr(plan, "_PACKED_SHARE", 1)
    else:
        monkeypatch.setattr(handover, "_FIRST_LOOK", 2)
        monkeypatch.setattr(handover, "_EASY_STEPS", 0)
        monkeypatch.setattr(costs, "packed_solve", lambda nodes, size: 0)
    monkeypatch.setattr(costs, "first_factor", lambda nodes, size: 1000)


def levels_of(module, cell=0):
    return module._cell_solver._workspace.packed._kept[cell]


def hierarchy_of(scale, grid, law=None, cases=(5, 5), work=1000):
    medium = medium_of(law, np.random.default_rng(0))
    medium = Medium(medium.law, as_table(medium.law.split(np.array(medium.table))[0]))
    scale = scale.double().expand(len(medium.table), *grid.shape).contiguous()
    inverse = scale.new_empty(1, *grid.nodes)
    smoother.bound(medium, grid).invert(scale[None], inverse, grid.boundary)
    nodes = np.flatnonzero(inverse.numpy())
    systems = Systems(medium.law, cases, grid.boundary, scale.dtype, scale.device)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(costs, "first_factor", lambda nodes, size: work)
        return Hierarchy(
            grid, medium, systems, nodes, scale.flatten(1), inverse.flatten()[nodes], 1e-8
        )


def as_matrix(starts, columns, values, width):
    entries = values.numpy(), columns.numpy(), starts.numpy()
    size = values.shape[1]
    return sparse.bsr_array(entries, (size * (len(starts) - 1), size * width)).toarray()


@pytest.mark.parametrize("periodic", [True, False])
@pytest.mark.parametrize("intervals", [2, 3, 8, 33, 65, 75])
def test_halving_an_axis_keeps_linear_functions_and_leaves_no_thin_interval(intervals, periodic):
    axis = Axis(np.ones(intervals), periodic)
    while axis.nodes > 2:
        coarse, weights = axis.halved()
        places, kept = (np.concatenate([[0], each.lengths.cumsum()]) for each in (axis, coarse))
        inside = places[: axis.nodes] <= kept[coarse.nodes - 1]
        np.testing.assert_allclose(
            (weights @ kept[: coarse.nodes])[inside], places[: axis.nodes][inside]
        )
        np.testing.assert_allclose(weights.sum(1), 1)
        assert coarse.lengths.max() <= 4 * coarse.lengths.min()
        axis = coarse


@pytest.mark.parametrize("shape", [(8, 6, 10), (7, 9, 5), (1, 12, 6)])
def test_a_coarse_matrix_is_the_assembled_one_on_the_cut_hats(shape):
    scale = torch.rand(shape).double() * (torch.rand(shape) < 0.5)
    hierarchy = hierarchy_of(scale, Grid(shape), work=0)
    young, poisson = 0.4 * (3 * 0.6 + 2 * 0.4), 0.3  # for lambda = 0.6 and mu = 0.4
    K = assembled.assemble(scale.numpy(), assembled.isotropic(young, poisson), np.ones(3))[0]
    unknowns = (3 * hierarchy.fine.mesh.nodes[:, None] + np.arange(3)).ravel()
    K = K.toarray()[unknowns][:, unknowns]
    for level in hierarchy.coarse:
        P = as_matrix(*level._transfer.prolongation, level.nodes)
        np.testing.assert_allclose(P.sum(1), 1)
        K = np.kron(P.T, np.eye(3)) @ K @ np.kron(P, np.eye(3))
        np.testing.assert_allclose(as_matrix(*level.matrix[:3], level.nodes), K, atol=1e-12)


@pytest.mark.parametrize("void", [0, 1e-9])
def test_no_coarse_node_moves_two_separate_members(void):
    scale = torch.full((16, 16, 16), float(void))
    scale[:, 2:5, 2:5] = scale[:, 2:5, 7:10] = 1  # two bars, with one plane of nodes between them
    hierarchy = hierarchy_of(scale, Grid(scale.shape), work=0)
    _, y, z = hierarchy.fine.places.positions
    bars = np.stack([(y >= 2) & (y <= 5) & (z >= low) & (z <= low + 3) for low in (2, 7)]) * 1.0
    assert len(hierarchy.coarse) == 3
    for level in hierarchy.coarse:
        bars = bars @ as_matrix(*level._transfer.prolongation, level.nodes)
        assert not (bars > 0).all(0).any()


@pytest.mark.parametrize("law", [None, "lame", "anisotropic", "conductor"])
@pytest.mark.parametrize("edges", [(1, 1, 1), (1, 1.3, 3)])
def test_a_uniform_solid_is_not_cut(law, edges):
    hierarchy = hierarchy_of(torch.ones(1), Grid((16, 16, 8), edges=edges), law, (0,), work=0)
    assert all(level.nodes == np.prod(level.places.shape) for level in hierarchy.coarse)


@pytest.mark.parametrize("law", [None, "anisotropic", "conductor"])
@pytest.mark.parametrize("grid", [GRIDS[index] for index in (1, 4, 10, 14)], ids=grid_id)
def test_the_block_diagonal_bounds_a_coarse_matrix(grid, law):
    level = random_level(grid, torch.float64, law=law).coarser()
    K = as_matrix(*level.matrix[:3], level.nodes)
    inverse = sparse.block_diag(list(level._inverse.numpy())).toarray()
    assert 0.5 < np.linalg.eigvals(inverse @ K).real.max() <= 1 + 1e-9


@pytest.mark.parametrize("boundary", [(0, 0, 0), (1, 2, 1), (2, 1, 0)])
@pytest.mark.parametrize(("void", "work"), [(0, 0), (0, 3000), (0, 3e4), (1e-9, 2e5)])
def test_the_cycle_is_symmetric_and_positive(boundary, void, work):
    grid = Grid((20, 18, 17), boundary)
    scale = (torch.rand(grid.shape) < (0.1 if void else 0.6)) + void
    hierarchy = hierarchy_of(scale, grid, cases=(5,) * 6, work=work)
    fine, sums = hierarchy.fine, torch.empty(1, 6, dtype=torch.float64)
    x, r, z, spare = (hierarchy.systems.vector(fine.nodes).normal_() for _ in range(4))
    fine.product(x, r, sums)  # these forces are in equilibrium, and zero where a mirror holds
    z, _ = Cycle(hierarchy, 2)(r, z, spare, sums)
    products = r.flatten(0, 1).T @ z.flatten(0, 1)
    torch.testing.assert_close(products, products.T, rtol=0, atol=1e-8 * products.max())
    torch.testing.assert_close(products.diagonal(), sums[0])
    assert torch.linalg.eigvalsh(products).min() > 0


@pytest.mark.usefixtures("packed")
class TestResults:
    @pytest.mark.parametrize("name", ["gyroid32", "grid40", "random12"])
    def test_other_solvers_values(self, name, device):
        make, expected = REFERENCES[name]
        cell = th.Homogenizer(solver=th.Solver(accuracy=1e-6))
        assert error(cell(make().to(device)), expected) < 5e-6

    @pytest.mark.parametrize(
        ("shape", "symmetry", "cell_size"),
        [
            ((7, 6, 9), None, None),
            ((1, 9, 10), None, None),
            ((6, 5, 7), None, (1.0, 2.5, 0.4)),
            ((8, 9, 6), "reflect3", None),
            ((7, 2, 11), "reflect3", None),
            ((9, 9, 9), "reflect6", None),
            ((8, 8, 8), "reflect6", None),
            ((6, 6, 6), "rotate3", None),
        ],
    )
    def test_value_and_gradient(self, shape, symmetry, cell_size, device):
        scale = 1e-3 + th.symmetrize(torch.randn(shape).double(), symmetry).mul(8).sigmoid()
        expected, sensitivities = assembled.solve(scale, 1.0, 0.3, cell_size)
        cell, field = th.Homogenizer(symmetry=symmetry, cell_size=cell_size), scale.to(device)
        C = cell(field.requires_grad_())
        assert levels_of(cell)
        assert error(C, expected) < 1e-10
        for weights in (torch.randn(6, 6).double(), torch.eye(6).double()):
            (gradient,) = torch.autograd.grad(C, field, weights.to(device), retain_graph=True)
            wanted = (sensitivities * weights.numpy()).sum((-2, -1))
            assert np.abs(gradient.cpu().numpy() - wanted).max() < 1e-6 * np.abs(wanted).max()

    @pytest.mark.parametrize("symmetry", [None, "reflect3"])
    @pytest.mark.parametrize("kind", ["two", "orthotropic"])
    def test_phases_expansion_and_conduction(self, kind, symmetry, device):
        weights = weights_for(2, (7, 6, 5), symmetry).to(device)
        materials, leaves, matrices = SOLIDS[kind]()
        tensors = torch.stack([torch.eye(3), 30 * torch.eye(3)]).double()
        alpha = th.thermal_expansion(weights, materials, [1, 30], symmetry=symmetry)
        exact = assembled.phases(weights, matrices, tensors)[-1]
        assert_same(results(alpha, weights, *leaves), results(exact, weights, *leaves))
        k = th.conductivity(weights, [1, 30], symmetry=symmetry)
        assert_same(results(k, weights), results(assembled.phases(weights, tensors)[0], weights))

    @pytest.mark.parametrize("symmetry", [None, "reflect6"])
    def test_a_batch_with_void_equals_the_solves_on_the_grid(self, symmetry, device):
        noise = th.symmetrize(torch.randn(2, 11, 11, 11).double(), symmetry)
        frame = cells.strut_grid(11, 0.2)
        batch = torch.stack([(noise[0] > 0) | frame, 0 * frame, (noise[1] > -1) | frame, frame])
        batch, weights = batch.double().to(device), torch.randn(4, 6, 6).double().to(device)
        found = []
        for solver in (th.Solver(), th.Solver(smoother="gauss-seidel")):  # that one never packs
            field = batch.clone().requires_grad_()
            C = th.homogenize(field, symmetry=symmetry, solver=solver)
            fields = th.local_fields(batch, [1, 0, 0, 0, 2, 0], symmetry=symmetry, solver=solver)
            # A void voxel between a loose piece and the rest has no unique gradient.
            gradient = torch.autograd.grad(C, field, weights)[0] * batch
            found.append([C, gradient, fields.stress])
        torch.testing.assert_close(*found, rtol=1e-5, atol=1e-6)

    def test_a_warm_start_survives_a_change_of_the_solid(self, device):
        cell, solid = th.Homogenizer(), cells.gyroid(20).to(device)
        cell(solid)
        cold, changed = cell.report.iterations, solid | cells.ball(20, 0.1).to(device)
        C = cell(changed)
        assert cell.report.warm
        assert cell.report.iterations <= cold
        assert error(C, th.homogenize(changed.double()).cpu()) < 1e-4

    def test_the_gradient_is_that_of_its_own_solve(self, device):
        first, second = (torch.rand(6, 7, 5, dtype=torch.float64).to(device) ** 3 for _ in range(2))
        cell = th.Homogenizer()
        C = cell(first.requires_grad_())
        cell(second)
        expected = assembled.solve(first.detach().cpu())[1][..., 0, 0]
        np.testing.assert_allclose(
            torch.autograd.grad(C[0, 0], first)[0].cpu(), expected, rtol=1e-5
        )

    def test_the_twins_solve_it_too(self, monkeypatch):
        monkeypatch.setenv("TORCH_HOMO_BACKEND", "torch")
        make, expected = REFERENCES["random12"]
        assert error(th.homogenize(make()), expected) < 1e-4
