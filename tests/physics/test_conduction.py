"""The effective conductivity."""

import pytest
import torch

import torch_homo as th
from torch_homo._solver.symmetry import orbits
from torch_homo.physics.conduction import (
    Conduction,
    ConductivityHomogenizer,
    conductivity,
)

from support import assembled, cells
from support.phase_cases import assert_same, cast_iron, leaf, random_definite, results, weights_for
from support.reduced import reduced_cell
from support.references import error


@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_value_and_every_gradient_match_the_assembled_matrix(backend, device, monkeypatch):
    monkeypatch.setenv("TORCH_HOMO_BACKEND", backend)
    number, tensor, size = leaf(3.0), leaf(random_definite(3)), (1, 2, 1.5)
    weights = weights_for(3, (3, 4, 5))
    k = conductivity(weights.to(device), [number, tensor, 0.5], cell_size=size)
    matrices = torch.stack([number * torch.eye(3), (tensor + tensor.T) / 2, torch.eye(3) / 2])
    exact = assembled.phases(weights, matrices, cell_size=size)[0]
    assert_same(*(results(each, weights, number, tensor) for each in (k, exact)))


@pytest.mark.parametrize("offload", ["none", "directions"])
@pytest.mark.parametrize(
    ("symmetry", "shape"),
    [
        ("reflect3", (5, 4, 1)),
        ("reflect6", (5, 5, 5)),
        ("reflect6", (6, 6, 6)),
        ("rotate3", (6, 6, 6)),
    ],
)
def test_symmetry_changes_neither_value_nor_gradient(symmetry, shape, offload, device):
    tensor = leaf(torch.diag(torch.tensor([2, 5, 3] if symmetry == "reflect3" else [2, 2, 2])))
    field, options = (
        leaf(weights_for(1, shape, symmetry)[0]),
        {"symmetry": symmetry, "solver": th.Solver(offload=offload)},
    )
    value, sensitivities, by_tensor = results(conductivity(field.to(device), tensor), field, tensor)
    k = conductivity(field.to(device), tensor, **options)
    assert_same(results(k, field, tensor), [value, sensitivities, by_tensor])
    octant = leaf(orbits.reduce(field, symmetry))
    k = reduced_cell(Conduction, shape, tensor, **options)(octant.to(device))
    mean = orbits.reduce(th.symmetrize(sensitivities, symmetry), symmetry)
    assert_same(results(k, octant, tensor), [value, mean, by_tensor])


@pytest.mark.parametrize("axis", range(3))
def test_anisotropic_laminates_match_the_closed_form(axis, device):
    tensors, layers = torch.stack([random_definite(3), 50 * random_definite(3)]), [0, 1, 1, 0, 1]
    weights = torch.eye(2)[:, layers, None, None].expand(2, 5, 2, 3).movedim(1, 1 + axis)
    exact = assembled.layered(tensors[layers].numpy(), axis)
    assert error(conductivity(weights.to(device), tensors), exact) < 1e-4


def test_a_weak_direction_is_as_accurate_as_the_others_and_an_open_one_is_zero(device):
    layers = torch.tensor([[1, 1, 1e-6, 1], [1, 1, 0, 1]], device=device)[:, None, None]
    cell = ConductivityHomogenizer(2.0)
    weak, cut = cell(layers.expand(2, 3, 5, 4)).cpu()
    assert weak.diagonal().tolist() == pytest.approx([1.5, 1.5, 8 / (3 + 1e6)], rel=1e-4)
    assert cut.diagonal().tolist() == [pytest.approx(1.5), pytest.approx(1.5), 0]
    assert cell.report.cases == ("x", "y", "z")
    assert "zero conductivity along z in 1 of 2 cells" in cell.report.notes[0]


def test_the_cast_iron_matches_chfem(device):
    k = conductivity(cast_iron().to(device), [129, 80.4], solver=th.Solver(accuracy=1e-6))
    assert k[0, 0].item() == pytest.approx(85.2493, abs=2e-4)


@pytest.mark.parametrize(
    "make",
    [
        lambda: cells.bent_struts(32, 0.06),
        lambda: cells.random_voxels(16, 0.16),
        lambda: cells.random_voxels(16, 0.05) + 1e-4,
        lambda: 10 ** (-9 * torch.rand(12, 12, 12)),
    ],
)
def test_the_default_accuracy_holds_on_hard_cells(make, device):
    scale = make().to(device)
    tight = conductivity(scale.double(), tol=1e-10).cpu()
    assert error(conductivity(scale.float()), tight) < 2e-4
    assert error(conductivity(scale.double()), tight) < 2e-8


def test_a_warm_start_saves_steps_and_a_bad_one_does_no_harm(device):
    cell, gyroid = ConductivityHomogenizer(tol=1e-4), cells.gyroid(24).float().to(device)
    k, cold = cell(gyroid), cell.report
    cell(gyroid * (1 + 0.01 * torch.rand_like(gyroid)))
    assert cell.report.iterations < cold.iterations <= 10
    assert cell.report.residual <= 1e-4
    assert error(cell(torch.ones_like(gyroid)), torch.eye(3)) < 1e-6
    assert error(cell(gyroid), k.cpu()) < 1e-5
