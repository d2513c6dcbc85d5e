"""The paper's scheme, whole and in its parts."""

import numpy as np
import pytest
import torch

import torch_homo as th
from torch_homo._backend import ops_for

from support import assembled, cells
from support.references import REFERENCES, error

PAPER = th.Solver.paper()


@pytest.mark.parametrize(
    "name",
    [
        pytest.param("gyroid32", marks=pytest.mark.slow),
        pytest.param("grid40", marks=pytest.mark.slow),
        "random12",
    ],
)
def test_reference_cells(name, dtype, device):
    make, expected = REFERENCES[name]
    C = th.homogenize(
        make().to(device, dtype), solver=PAPER, symmetry="reflect3" if name == "grid40" else None
    )
    assert error(C, expected) < (2e-4 if dtype == torch.float32 else 1e-7)


@pytest.mark.parametrize(
    "solver",
    [
        PAPER,
        th.Solver.paper(skip_above=0),
        th.Solver.paper(plain_cycles=0, stencil_dtype=torch.float32, coarsest="smooth"),
        th.Solver(smoother="gauss-seidel"),
        th.Solver(coarsening="galerkin"),
        th.Solver(coarsest="direct", degree=3),
    ],
    ids=["paper", "skip", "cg", "gauss-seidel", "galerkin", "direct"],
)
@pytest.mark.parametrize(
    ("shape", "symmetry", "cell_size"),
    [
        ((7, 9, 6), None, None),
        pytest.param((11, 9, 13), None, None, marks=pytest.mark.slow),
        ((1, 23, 18), None, (1, 30, 20)),
        ((7, 12, 7), "reflect3", 1),
        pytest.param((13, 12, 7), "reflect3", 1, marks=pytest.mark.slow),
        ((2, 3, 2), None, None),
    ],
)
def test_value_and_gradient_match_an_assembled_solve(solver, shape, symmetry, cell_size, device):
    scale = (th.symmetrize(torch.randn(shape, dtype=torch.float64), symmetry) * 3).sigmoid()
    weights = torch.randn(6, 6, dtype=torch.float64)
    expected, sensitivities = assembled.solve(scale, cell_size=cell_size)
    field = scale.to(device).requires_grad_()
    C = th.homogenize(field, symmetry=symmetry, cell_size=cell_size, solver=solver)
    gradient = torch.autograd.grad(C, field, weights.to(device))[0].cpu().numpy()
    expected_gradient = (sensitivities * weights.numpy()).sum((-2, -1))
    assert error(C, expected) < 1e-10
    assert np.abs(gradient - expected_gradient).max() < 1e-6 * np.abs(expected_gradient).max()


@pytest.mark.parametrize("ratio", [2, 4])
def test_a_galerkin_stencil_is_the_assembled_triple_product(ratio, device):
    scale, ops = torch.rand(1, 8, 7, 9, dtype=torch.float64), ops_for(device)
    K = assembled.assemble(scale[0].numpy(), assembled.isotropic(), np.ones(3))[0]
    P = np.eye(3)
    for n in reversed(scale.shape[1:]):
        knots = np.arange(0, n, ratio)
        P = np.kron(
            np.stack(
                [np.interp(range(n), knots, unit, period=n) for unit in np.eye(len(knots))], 1
            ),
            P,
        )
    nx, ny, nz = (-(-n // ratio) for n in scale.shape[1:])
    factors, stencil = (scale.new_empty(1, nx, ny, *more, nz).to(device) for more in ([], [243]))
    ops.galerkin(
        scale.to(device),
        None,
        factors,
        stencil,
        [ratio] * 3,
        [0] * 3,
        [*th.Isotropic().lame, 0, 1, 1, 1],
    )
    x = torch.randn(1, 1, nx, ny, 3, nz, dtype=torch.float64, device=device)
    out = torch.empty_like(x)
    ops.stencil_residual(factors, stencil, torch.zeros_like(x), x, out, [0] * 3, [0])
    x, out = (t.transpose(-2, -1).flatten().cpu().numpy() for t in (x, out))
    np.testing.assert_allclose(-out, P.T @ (K @ (P @ x)), atol=1e-12)


@pytest.mark.parametrize("factor", [pytest.param(1.0, marks=pytest.mark.slow), 2.1e11])
@pytest.mark.parametrize("void", [pytest.param(0.0, marks=pytest.mark.slow), 1e-9])
def test_float16_stencils_cost_no_cycles_in_pascals_or_with_soft_void(factor, void, device):
    field = factor * (cells.gyroid(24).to(device) + void)
    half, full = (
        th.Homogenizer(tol=1e-4, solver=th.Solver.paper(stencil_dtype=t))
        for t in (torch.float16, None)
    )
    assert error(half(field), full(field).cpu()) < 1e-5
    assert half.report.iterations <= full.report.iterations + 1 <= 25
    assert not half.report.promoted


def test_large_grids_go_from_the_first_level_to_the_third(device):
    cell = th.Homogenizer(solver=th.Solver.paper(skip_above=8**3))
    for n, levels in ((16, [16, 8, 4]), (20, [20, 5])):
        cell(torch.ones(n, n, n, device=device))
        assert [shape[0] for shape in cell.report.levels] == levels


def test_loose_pieces_and_a_stiff_inclusion(dtype, device):
    ball = cells.ball(10, 0.35).to(device, dtype)
    assert not th.homogenize(torch.stack([ball, 0 * ball]), solver=PAPER).any()
    assert (
        error(
            th.homogenize(ball + 1e-9, solver=PAPER), assembled.solve(ball.cpu().double() + 1e-9)[0]
        )
        < 2e-4
    )


def test_a_design_run_follows_the_default_solver(device):
    options = {
        "resolution": 20,
        "max_iterations": 8,
        "tol": 1e-4,
        "progress": False,
        "device": device,
    }
    assert th.optimize(recipe="paper", solver=PAPER, **options).history == pytest.approx(
        th.optimize(recipe="paper", **options).history, rel=1e-3
    )
