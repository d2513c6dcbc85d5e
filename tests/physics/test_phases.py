"""Several phases, anisotropic materials, and gradients by their constants."""

import copy

import numpy as np
import pytest
import torch

import torch_homo as th
from torch_homo._backend import ops_for
from torch_homo._solver.grid import Grid
from torch_homo._solver.medium import combine
from torch_homo._solver.multigrid import smoother
from torch_homo._solver.symmetry import orbits
from torch_homo.materials import Anisotropic, Orthotropic, stiffness_constants
from torch_homo.physics._phases import Phases
from torch_homo.physics.elasticity import Elasticity

from support import assembled, cells
from support.phase_cases import (
    ORTHOTROPIC,
    SOLIDS,
    SYMMETRIC,
    assert_same,
    cast_iron,
    leaf,
    random_definite,
    results,
    weights_for,
)
from support.reduced import reduced_cell
from support.references import CAST_IRON, error


@pytest.mark.parametrize(
    ("kind", "backend"), [*((kind, "auto") for kind in SOLIDS), ("two", "torch")]
)
def test_value_and_every_gradient_match_the_assembled_matrix(kind, backend, device, monkeypatch):
    monkeypatch.setenv("TORCH_HOMO_BACKEND", backend)
    materials, leaves, matrices = SOLIDS[kind]()
    weights, size = weights_for(len(materials), (3, 4, 5)), (1, 2, 1.5)
    C = th.homogenize(weights.to(device), materials, cell_size=size)
    exact = assembled.phases(weights, matrices, cell_size=size)[0]
    assert_same(results(C, weights, *leaves), results(exact, weights, *leaves))


@pytest.mark.parametrize(("symmetry", "shape", "kind"), SYMMETRIC)
def test_symmetry_changes_neither_value_nor_gradient(symmetry, shape, kind, device):
    materials, leaves, _ = SOLIDS[kind]()
    weights = weights_for(len(materials), shape, symmetry, batch=(2,))
    cell = th.Homogenizer(materials, symmetry=symmetry)
    reduced, whole = cell(weights.to(device)), th.homogenize(weights.to(device), materials)
    assert cell.report.levels[0] == orbits.reduced_shape(symmetry, shape)
    for factors in (None, torch.eye(6)):
        assert_same(*(results(C, weights, *leaves, factors=factors) for C in (reduced, whole)))
    octant = leaf(orbits.reduce(weights[0], symmetry))
    C = reduced_cell(Elasticity, shape, materials, symmetry=symmetry)(octant.to(device))
    value, sensitivities, *others = results(whole[0], weights, *leaves)
    mean = orbits.reduce(th.symmetrize(sensitivities[0], symmetry), symmetry)
    assert_same(results(C, octant, *leaves), [value, mean, *others])


def test_a_symmetry_that_a_material_lacks_is_refused():
    weights, steel = torch.ones(2, 4, 4, 4), th.Isotropic()
    with pytest.raises(ValueError, match=r"material 1.*'reflect6'.*symmetry='reflect3' or None"):
        th.homogenize(weights, [steel, Orthotropic(**ORTHOTROPIC)], symmetry="reflect6")
    with pytest.raises(ValueError, match=r"material 0.*'reflect3'.*symmetry=None"):
        th.homogenize(weights, [Anisotropic(random_definite(6)), steel], symmetry="reflect3")
    weights[1, 0, 0, 0] = 2
    with pytest.raises(ValueError, match="scale does not have the promised"):
        th.homogenize(weights, [steel, steel], symmetry="reflect3")


@pytest.mark.parametrize("axis", range(3))
def test_anisotropic_laminates_match_the_closed_form(axis, dtype, device):
    matrices, layers = [random_definite(6) * size for size in (1, 30, 0.2)], [0, 1, 1, 2, 0]
    weights = (
        torch.eye(3, dtype=dtype)[:, layers, None, None].expand(3, 5, 2, 3).movedim(1, 1 + axis)
    )
    C = th.homogenize(weights.to(device), [Anisotropic(matrix) for matrix in matrices])
    exact = assembled.layered([matrices[layer].numpy() for layer in layers], axis)
    assert error(C, exact) < (1e-4 if dtype == torch.float32 else 1e-8)


def test_a_uniform_orthotropic_block_returns_its_own_constants(device):
    block = torch.ones(3, 4, 5, dtype=torch.float64, device=device)
    S = th.homogenize(block, Orthotropic(**ORTHOTROPIC), symmetry="reflect3").inverse()
    poisson = [-S[j, i] / S[i, i] for i, j in ((1, 2), (0, 2), (0, 1))]
    found = [*(1 / S.diagonal()[:3]), *poisson, *(1 / S.diagonal()[3:])]
    assert [value.item() for value in found] == pytest.approx(list(ORTHOTROPIC.values()), rel=1e-12)


def test_the_coated_sphere_converges_to_hashins_value(device):
    lame = [(4, 5), (2, 3), (3.63867684478, 1)]
    materials = [
        th.Isotropic(mu * (3 * a + 2 * mu) / (a + mu), a / (2 * (a + mu))) for a, mu in lame
    ]
    errors = []
    for n in (16, 32, 64):
        # A voxel on a surface is shared. Whole voxels would add the noise of their count.
        radius = torch.from_numpy(sum((t - 0.5) ** 2 for t in cells.centres(n))).float().sqrt()
        core, coated = (((r - radius) * n + 0.5).clamp(0, 1) for r in (0.2, 0.4))
        weights = torch.stack([core, coated - core, 1 - coated]).to(device)
        C = th.homogenize(weights, materials, symmetry="reflect6", solver=th.Solver(accuracy=1e-6))
        errors.append(abs(th.bulk_modulus(C).item() / 4.3053435 - 1))
    assert errors[2] < errors[1] < errors[0]
    assert errors[2] < min(errors[0] / 3, 1e-3)  # the error at a surface is of first order


def test_the_cast_iron_matches_fans(device):
    materials = [th.Isotropic(39.7, 0.2225), th.Isotropic(210, 0.3)]
    assert error(th.homogenize(cast_iron().to(device), materials), CAST_IRON) < 2e-4


def test_isotropic_phases_need_two_fields_and_one_if_their_ratios_agree():
    def fields(*materials):
        phases = Phases(stiffness_constants(materials))
        table, mixture = phases.table, phases.mixture
        assert mixture.shares.min() >= 0
        np.testing.assert_allclose(
            mixture.unit * mixture.shares @ mixture.medium.table, table, atol=1e-12
        )
        return len(mixture.medium.table)

    assert fields(*(th.Isotropic(1 + p, 0.45 - 0.1 * p) for p in range(12)), None) == 2
    rubbers = [th.Isotropic(1 + p, 0.4999 - 0.01 * p) for p in range(12)]
    assert fields(*rubbers) == 4
    assert fields(*rubbers, th.Fluid(1), th.Fluid(3)) == 5
    assert fields(th.Isotropic(210, 0.3), None, th.Isotropic(0.7, 0.3)) == 1


@pytest.mark.parametrize("seed", range(6))
def test_the_diagonal_bounds_the_matrix_of_any_phases(seed):
    random = np.random.default_rng(seed)
    grid = Grid((4, 3, 4), edges=tuple(random.uniform(1, 2, 3) if seed % 3 else np.ones(3)))
    materials = [th.Isotropic(1, 0.49), th.Isotropic(3, -0.5), Anisotropic(random_definite(6))]
    constants = stiffness_constants(materials[: 2 + seed % 2])
    medium = Phases(constants).mixture.medium
    fields = torch.tensor(random.random((1, len(constants.table), *grid.shape)) < 0.4) + 1e-6
    K = sum(
        assembled.assemble(field.numpy(), D, np.array(grid.edges))[0].toarray()
        for field, D in zip(fields[0].double(), medium.matrices, strict=True)
    )
    bound, inverse = smoother.bound(medium, grid), torch.empty(1, *grid.shape)
    scale, moved = combine(fields, bound.scale), combine(fields, bound.jumping)
    ops_for(inverse.device).diagonal(scale, inverse, bound.jump, [0, 0, 0], moved)
    root = np.sqrt(inverse.numpy().reshape(-1, 1) / bound.factor).ravel()
    assert 0.3 < np.linalg.eigvalsh(K * np.prod(grid.edges) * np.outer(root, root))[-1] <= 1 + 1e-6


HARD = {
    "rubber and steel": [th.Isotropic(2e6, 0.495), th.Isotropic(210e9, 0.3)],
    "fibres and void": [Orthotropic(**{**ORTHOTROPIC, "young_x": 900}), None],
}


@pytest.mark.parametrize("name", HARD)
def test_the_default_accuracy_holds_for_hard_materials(name, device):
    second = cells.random_voxels(10, 0.3).to(device)
    weights = torch.stack([~second, second])
    tight = th.homogenize(weights.double(), HARD[name], solver=th.Solver(accuracy=1e-12))
    assert error(th.homogenize(weights, HARD[name]), tight.cpu()) < 2e-4


def test_constants_are_fitted_as_a_modules_parameters(device):
    ball = cells.ball(4, 0.45).to(device)
    weights, matrix = torch.stack([ball, ~ball]).double(), th.Isotropic(1, 0.35)
    measured = th.homogenize(weights, [th.Isotropic(4, 0.15), matrix])
    start = (torch.nn.Parameter(torch.tensor(value)) for value in (3.0, 0.25))
    cell = th.Homogenizer([th.Isotropic(*start), matrix], symmetry="reflect6").double()
    untouched = copy.deepcopy(cell)
    optimizer = torch.optim.LBFGS(cell.parameters(), line_search_fn="strong_wolfe")

    def closure():
        optimizer.zero_grad()
        (loss := (cell(weights) - measured).square().sum()).backward()
        return loss

    optimizer.step(closure)
    state = cell.state_dict()
    assert {name: value.item() for name, value in state.items()} == pytest.approx(
        {"material_0_young": 4, "material_0_poisson": 0.15}, rel=1e-3
    )
    assert cell.report.warm
    assert error(untouched(weights), measured.cpu()) > 0.05
    assert error(torch.func.functional_call(untouched, state, weights), measured.cpu()) < 1e-3
    with torch.no_grad():
        cell.material_0_poisson.fill_(0.6)
    with pytest.raises(ValueError, match=r"0\.5, not 0\.6|material 0 are not"):
        cell(weights)
    cell.material = matrix
    assert not cell.state_dict()


def test_offloading_serves_phases_too(device):
    materials, leaves, _ = SOLIDS["orthotropic"]()
    weights = weights_for(2, (131, 3, 2), "reflect3")
    options = {"symmetry": "reflect3", "solver": th.Solver(offload="directions")}
    both = (th.homogenize(weights.to(device), materials, **each) for each in (options, {}))
    assert_same(*(results(C, weights, *leaves) for C in both))


def test_a_reduced_module_resumes_from_a_stored_warm_start():
    first, second = (
        reduced_cell(Elasticity, (8, 8, 8), th.Isotropic(), symmetry="reflect3", tol=0.1)
        for _ in range(2)
    )
    fields = torch.rand(2, 4, 4, 4)
    first(fields[0])
    second.reserve(torch.float32, torch.device("cpu"), 0)
    second.solver.warm_start = first.solver.warm_start
    assert torch.equal(first(fields[1]), second(fields[1]))
    with pytest.raises(ValueError, match="does not fit"):
        second.solver.warm_start = fields
