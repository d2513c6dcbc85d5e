"""A solve under given nodal forces, against the assembled matrix."""

import dataclasses
from unittest import mock

import numpy as np
import pytest
import torch

import torch_homo as th
from torch_homo._solver.cell import CellSolver
from torch_homo.physics._problem import CellProblem
from torch_homo.physics._settings import Settings
from torch_homo.physics.conduction import Conduction
from torch_homo.physics.elasticity import Elasticity

from support import assembled, cells


def solve(scale, forces, material, physics=Elasticity, accuracy=1e-14, **settings):
    """The displacements under forces ``[cell, 3, x, y, z]``, and the report."""
    problem = CellProblem(physics, Settings(**settings))
    adjoint = problem.solved(scale, physics.constants(material))[1].adjoint
    options = dataclasses.replace(adjoint.settings.options, accuracy=accuracy)
    adjoint = dataclasses.replace(adjoint, settings=adjoint.settings._replace(solver=options))
    box, reports = torch.nn.functional.pad(forces, [0, 1] * 3).movedim(1, 3)[:, None], [None]

    def noted(*arguments, solve=CellSolver.solve):
        reports.append((solution := solve(*arguments)).report)
        return solution

    with mock.patch.object(CellSolver, "solve", noted):
        u = adjoint.displacements(adjoint.phases.weights_of(scale), box)
    return u[:, 0].movedim(3, 1)[..., :-1, :-1, :-1], reports[-1]


def balanced(*shape):
    forces = torch.randn(shape, dtype=torch.float64)
    return forces - forces.mean((-3, -2, -1), keepdim=True)


def as_vector(field):
    """``[3, x, y, z]`` in the order of the assembled unknowns."""
    return field.movedim(0, -1).flatten().cpu().double().numpy()


def matrix_of(scale, young=1.0, edges=(1.0, 1.0, 1.0)):
    K = assembled.assemble(scale.double().numpy(), assembled.isotropic(young), np.array(edges))[0]
    return K * np.prod(edges)


def assert_solves(K, u, forces, tolerance=1e-6):
    f = as_vector(forces)
    assert np.linalg.norm(K @ as_vector(u) - f) < tolerance * np.linalg.norm(f)


@pytest.mark.parametrize(
    ("shape", "symmetry", "solver"),
    [
        ((5, 6, 7), None, None),
        ((6, 8, 4), "reflect3", None),
        ((7, 6, 5), "reflect3", None),
        ((1, 2, 9), "reflect3", None),
        ((7, 7, 7), "reflect6", None),
        ((6, 6, 6), "rotate3", None),
        ((9, 6, 5), "reflect3", th.Solver(offload="solutions")),
        ((9, 6, 5), "reflect3", th.Solver(offload="directions")),
        ((12, 11, 10), "reflect3", th.Solver.paper(plain_cycles=0)),
    ],
)
def test_forces_without_any_symmetry_are_solved_on_the_reduced_cell(
    shape, symmetry, solver, device
):
    scale = th.symmetrize(0.1 + torch.rand(2, *shape, dtype=torch.float64), symmetry)
    scale[1] *= 1e3
    forces, material = balanced(2, 3, *shape), th.Isotropic(7.0, 0.3)
    u, report = solve(
        scale.to(device), forces.to(device), material, symmetry=symmetry, solver=solver
    )
    for cell in range(2):
        assert_solves(matrix_of(scale[cell], 7.0), u[cell], forces[cell])
    mirrored = symmetry in ("reflect3", "reflect6")
    assert report.levels[0] == tuple((n + 1) // 2 if mirrored else n for n in shape)
    # With one plane along x and two along y, the mirrors fix all that two parities could move.
    assert report.cases == ("applied",) * (1 if not mirrored else 6 if shape[0] == 1 else 8)


def test_several_phases_and_stretched_voxels(device):
    weights = th.symmetrize(torch.rand(2, 6, 5, 4, dtype=torch.float64), "reflect3")
    materials, edges = [th.Isotropic(1, 0.1), th.Isotropic(9, 0.4)], np.array([1.0, 1.5, 2.0])
    forces, size = balanced(1, 3, 6, 5, 4), tuple(edges * (6, 5, 4))
    u, _ = solve(
        weights.to(device), forces.to(device), materials, symmetry="reflect3", cell_size=size
    )
    K = sum(
        assembled.assemble(field.numpy(), assembled.isotropic(each.young, each.poisson), edges)[0]
        for field, each in zip(weights, materials, strict=True)
    )
    assert_solves(K * edges.prod(), u[0], forces[0])


@pytest.mark.parametrize("symmetry", [None, "reflect3"])
def test_heat_sources(symmetry, device):
    scale = th.symmetrize(0.1 + torch.rand(6, 5, 4, dtype=torch.float64), symmetry)
    sources = balanced(1, 3, 6, 5, 4)
    found, _ = solve(scale.to(device), sources.to(device), 2.0, Conduction, symmetry=symmetry)
    # With this stiffness, the equations of u_x alone are those of conduction.
    D = np.diag([2.0, 0, 0, 0, 2, 2])
    K = assembled.assemble(scale.numpy(), D, np.ones(3))[0][::3, ::3]
    for temperature, heat in zip(found[0].cpu().flatten(1), sources[0].flatten(1), strict=True):
        assert np.linalg.norm(K @ temperature.numpy() - heat.numpy()) < 1e-6 * heat.norm()


@pytest.mark.parametrize("unit", [1.0, 1e20, 1e-20])
def test_a_porous_cell_in_float32_reaches_the_accuracy_in_energy(unit, device):
    """The forces are those of known displacements, so they are in equilibrium on every piece."""
    scale = cells.gyroid(20).float()
    K, exact = matrix_of(scale), np.random.default_rng(0).normal(size=3 * 20**3)
    forces = torch.from_numpy(unit * (K @ exact)).view(1, 20, 20, 20, 3).movedim(-1, 1).float()
    u, report = solve(scale.to(device), forces.to(device), th.Isotropic(), accuracy=1e-6)
    error = as_vector(u[0]) / unit - exact
    assert error @ K @ error < 1e-6 * (exact @ K @ exact)
    assert 0 < report.errors.max() <= 1e-6


def test_no_forces_give_no_displacements():
    u, report = solve(
        torch.rand(4, 4, 4), torch.zeros(1, 3, 4, 4, 4), th.Isotropic(), accuracy=1e-6
    )
    assert not u.any()
    assert report is None  # nothing was solved


def test_forces_on_a_hard_cell():
    scale = th.symmetrize(cells.random_voxels(11, 0.5).double(), "reflect3") ** 12 + 1e-7
    forces = balanced(1, 3, 11, 11, 11)
    u, report = solve(scale, forces, th.Isotropic(), symmetry="reflect3")
    assert report.iterations < 40
    assert_solves(matrix_of(scale), u[0], forces[0], 1e-4)


def test_forces_out_of_equilibrium_raise_early():
    scale, forces = 0.1 + torch.rand(6, 6, 6).double(), 1 + balanced(1, 3, 6, 6, 6)
    with pytest.raises(th.ConvergenceError, match=r"after \d{1,3} CG steps.*in equilibrium"):
        solve(scale, forces, th.Isotropic())
