"""Thermal expansion, and the fields inside a cell."""

import numpy as np
import pytest
import torch

import torch_homo as th
from torch_homo.physics.expansion import ThermoelasticHomogenizer, thermal_expansion
from torch_homo.physics.local import local_fields

from support import assembled, cells
from support.phase_cases import SOLIDS, SYMMETRIC, assert_same, leaf, results, weights_for

PAIR = [th.Isotropic(70e9, 0.33), th.Isotropic(400e9, 0.17)]
STRAIN = torch.tensor([0.3, -0.2, 0.5, 0.4, -0.7, 0.1], dtype=torch.float64)


def both(C, alpha):
    return torch.cat([C.flatten(-2), 1e5 * alpha.flatten(-2)], -1)


@pytest.mark.parametrize(
    ("kind", "backend"),
    [("equal ratios", "auto"), ("four", "auto"), ("anisotropic", "auto"), ("anisotropic", "torch")],
)
def test_value_and_every_gradient_match_the_assembled_matrix(kind, backend, device, monkeypatch):
    monkeypatch.setenv("TORCH_HOMO_BACKEND", backend)
    materials, leaves, matrices = SOLIDS[kind]()
    raw, size = leaf(1e-5 * torch.randn(len(materials), 3, 3)), (1, 2, 1.5)
    weights, tensors = weights_for(len(materials), (3, 4, 5)), raw + raw.mT
    found = ThermoelasticHomogenizer(materials, tensors, cell_size=size)(weights.to(device))
    C, *_, alpha = assembled.phases(weights, matrices, tensors, size)
    for pair in ((found[1], alpha), (both(*found), both(C, alpha))):
        assert_same(*(results(each, weights, raw, *leaves) for each in pair))


@pytest.mark.parametrize(("symmetry", "shape", "kind"), SYMMETRIC)
def test_symmetry_changes_neither_value_nor_gradient(symmetry, shape, kind, device):
    materials, leaves, _ = SOLIDS[kind]()
    sizes = torch.rand(len(materials), 3 if symmetry == "reflect3" else 1, 1)
    tensors, weights = (
        leaf(sizes * torch.eye(3)),
        weights_for(len(materials), shape, symmetry, (2,)),
    )
    solver = th.Solver(offload="solutions" if kind == "cubic" else "auto")
    pair = [
        thermal_expansion(weights.to(device), materials, tensors, **options)
        for options in ({"symmetry": symmetry, "solver": solver}, {})
    ]
    assert_same(*(results(alpha, weights, tensors, *leaves) for alpha in pair))


def test_two_phases_obey_levins_formula(dtype, device):
    second, coefficients = cells.random_voxels(10, 0.4).to(device), [23e-6, 4e-6]
    weights = torch.stack([~second, second]).to(dtype)
    cell = ThermoelasticHomogenizer(PAIR, coefficients)
    cell(weights.flip(0))
    C, alpha = (each.cpu().double() for each in cell(weights))
    assert (cell.report.warm, cell.report.cases[-1]) == (True, "heating")
    # The strain under a unit pressure says how the two phases share any uniform expansion.
    xx, yy, zz, yz, xz, xy = C.inverse()[:, :3].sum(1).tolist()
    strain = np.array([[xx, xy / 2, xz / 2], [xy / 2, yy, yz / 2], [xz / 2, yz / 2, zz]])
    a, b = (1 / (3 * material.bulk) for material in PAIR)
    slope = (coefficients[1] - coefficients[0]) / (b - a)
    levin = coefficients[0] * np.eye(3) + slope * (strain - a * np.eye(3))
    assert np.abs(alpha.numpy() - levin).max() < (2e-5 if dtype == torch.float32 else 1e-8) * 1e-5


@pytest.mark.parametrize("coefficient", [0.0, -3e-6])
@pytest.mark.parametrize("tol", [None, 1e-5])
def test_a_porous_solid_expands_like_its_material(coefficient, tol, device):
    struts = cells.bent_struts(24, 0.09).to(device)
    alpha = thermal_expansion(struts, PAIR[0], coefficient, tol=tol).cpu()
    torch.testing.assert_close(alpha, coefficient * torch.eye(3), rtol=0, atol=3e-10)


def test_expansion_has_no_gradient_deep_in_the_void():
    weights = leaf(weights_for(2, (6, 6, 6), "reflect3") * ~cells.ball(6, 0.2))
    thermal_expansion(weights, PAIR, [1, 2], symmetry="reflect3").trace().backward()
    assert torch.equal(weights.grad == 0, weights == 0)


def test_a_cell_that_falls_apart_has_no_expansion():
    layers = torch.tensor([1.0, 0, 1]).expand(3, 3, 3)
    with pytest.raises(ValueError, match=r"next to no stiffness.*small stiffness"):
        thermal_expansion(layers, PAIR[0], 1e-5)


@pytest.mark.parametrize(
    ("symmetry", "shape", "kind"), [(None, (3, 4, 5), "anisotropic"), *SYMMETRIC[:3]]
)
def test_local_fields_match_the_assembled_matrix(symmetry, shape, kind, device):
    materials, _, matrices = SOLIDS[kind]()
    weights = weights_for(len(materials), shape, symmetry)
    size = (2.0, 2.0, 2.0) if symmetry == "reflect6" else (1.0, 2.0, 1.5)
    with torch.no_grad():
        _, strains, u, _ = assembled.phases(weights, matrices, cell_size=size)
    for mean in (STRAIN, STRAIN * torch.tensor([0, 1, 0, 0, 1, 0])):
        fields = local_fields(
            weights.to(device), mean, materials, symmetry=symmetry, cell_size=size
        )
        strain = (strains @ mean).movedim(-1, 0)
        stress = torch.einsum("p...,pij,j...->i...", weights, matrices, strain)
        deviator = stress[:3] - stress[:3].mean(0)
        mises = (1.5 * deviator.square().sum(0) + 3 * stress[3:].square().sum(0)).sqrt()
        centres = (
            sum((u @ mean).roll((-corner).tolist(), (0, 1, 2)) for corner in assembled.CORNERS) / 8
        )
        tensor = mean[torch.tensor([[0, 5, 4], [5, 1, 3], [4, 3, 2]])] * (1 + torch.eye(3)) / 2
        points = (np.stack(np.broadcast_arrays(*cells.centres(shape)), -1) - 0.5) * size
        moved = centres - centres.mean((0, 1, 2)) + torch.from_numpy(points) @ tensor
        found = [fields.displacement, fields.strain, fields.stress, fields.von_mises]
        assert_same(
            [each.detach().cpu() for each in found], [moved.movedim(-1, 0), strain, stress, mises]
        )
    again = local_fields(weights, tensor, materials, symmetry=symmetry, cell_size=size)
    assert_same([again.stress], [stress])


def test_local_stresses_average_to_c_times_the_strain(dtype, device):
    labels = torch.randint(3, (2, 9, 8, 10), device=device)
    weights = torch.stack([labels == label for label in range(3)], 1).to(dtype)
    fields = local_fields(weights, STRAIN, [*PAIR, None])
    expected = th.homogenize(weights.double(), [*PAIR, None]).cpu() @ STRAIN
    gap = fields.stress.mean((2, 3, 4)).cpu() - expected
    assert gap.abs().max() < (1e-4 if dtype == torch.float32 else 1e-7) * expected.abs().max()
    assert not (fields.strain * (labels == 2)[:, None]).any()


def test_local_fields_are_saved_for_paraview(tmp_path):
    fields = local_fields(torch.rand(3, 4, 5), [1, 0, 0, 0, 0, 0], cell_size=(3, 2, 1))
    fields.save(tmp_path / "fields.vti")
    assert torch.equal(th.load(tmp_path / "fields.vti", dataset="von_mises"), fields.von_mises)
    with pytest.raises(ValueError, match="one cell"):
        local_fields(torch.rand(2, 3, 3, 3), [0] * 6).save(tmp_path / "batch.vti")
