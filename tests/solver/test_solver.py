"""Convergence, the warm start, the report, and failure."""

import os
import signal
import threading
from pathlib import Path

import numpy as np
import pytest
import torch

import torch_homo as th
from torch_homo._backend import ops_for, stencil
from torch_homo._backend.laws import LAME
from torch_homo._core.boundaries import vector_shape
from torch_homo._solver.grid import Grid
from torch_homo._solver.medium import Medium
from torch_homo._solver.multigrid import smoother
from torch_homo._solver.paper.scheme import PaperScheme

from support import assembled, cells
from support.references import REFERENCES, error

FIBERFORM = Path(__file__).parents[3] / "shared/samples/puma/100_fiberform.tif"


@pytest.mark.parametrize("seed", range(12))
def test_the_diagonal_bounds_the_matrix(seed):
    random = np.random.default_rng(seed)
    shape = tuple(random.choice([1, 2, 4, 5], 3).tolist()) if seed else (4, 4, 4)
    edges = random.uniform(1, 3, 3) if seed % 2 else np.ones(3)
    poisson = random.choice([-0.8, 0.0, 0.3, 0.3, 0.49])
    scale = (random.random(shape) < random.uniform(0.1, 0.9)) + 1e-6 if seed else np.ones(shape)
    K = (
        assembled.assemble(scale, assembled.isotropic(1, poisson), edges)[0].toarray()
        * edges.prod()
    )
    medium = Medium(LAME, ((*th.Isotropic(1, poisson).lame, 0.0),))
    factor, jump, *_ = smoother.bound(medium, Grid(shape, edges=tuple(edges)))
    inverse = torch.empty(1, *shape, dtype=torch.float64)
    ops_for(inverse.device).diagonal(torch.tensor(scale)[None], inverse, jump, [0, 0, 0])
    root = np.sqrt(inverse.numpy().reshape(-1, 1) / factor).ravel()
    largest = np.linalg.eigvalsh(K * np.outer(root, root))[-1]
    assert largest <= 1 + 1e-12
    assert seed or largest > 0.999  # tight for a uniform cell


@pytest.mark.parametrize("boundary", [(0, 0, 0), (1, 2, 1), (2, 1, 2)])
@pytest.mark.parametrize(
    "solver",
    [
        th.Solver(),
        th.Solver(smoother="gauss-seidel"),
        th.Solver.paper(stencil_dtype=None, smoother="chebyshev"),
    ],
    ids=["default", "gauss-seidel", "galerkin"],
)
def test_the_cycle_is_symmetric_and_positive(boundary, solver, device):
    grid = Grid((9, 14, 3), boundary, (1.0, 1.0, 2.0))
    scale = (torch.rand(1, *grid.shape) < 0.5).double().to(device)
    multigrid = PaperScheme(grid, Medium(LAME, ((0.6, 0.4, 0.0),)), solver).multigrid((1, 2), scale)
    multigrid.assemble(scale, scale.new_empty(1, *grid.nodes))
    r, z, spare = scale.new_empty(3, 1, 2, *vector_shape(grid.shape, boundary)).normal_()
    b = stencil.hold_mirrors(r, boundary, [5, 5])[0].flatten(1)
    z, _ = multigrid.v_cycle([5, 5], None, r, z, spare, scale.new_empty(1, 2))
    products = b @ z[0].flatten(1).T
    assert products[0, 1].item() == pytest.approx(products[1, 0].item(), rel=1e-9)
    assert torch.linalg.eigvalsh(products).min() > 0


@pytest.mark.parametrize(
    ("shape", "cell_size"),
    [(64, None), (53, None), ((75, 140, 75), None), ((96, 96, 1), None), ((12, 40, 80), 1.0)],
)
def test_any_shape_converges_in_a_few_steps(shape, cell_size, device):
    cell = th.Homogenizer(cell_size=cell_size)
    cell(cells.gyroid(shape).to(device) + 1e-2)
    assert cell.report.iterations <= 12


HARD = {
    "bent struts": lambda: cells.bent_struts(32, 0.06),
    "near percolation": lambda: cells.random_voxels(16, 0.27),
    "stiff inclusions": lambda: cells.random_voxels(16, 0.08) + 1e-3,
    "nine decades": lambda: 10 ** (-9 * torch.rand(12, 12, 12)),
    "crack": lambda: (
        torch.ones(24, 24, 24).index_fill(0, torch.tensor(13), 0) + cells.ball(24, 0.08)
    ),
}


@pytest.mark.parametrize("name", HARD)
def test_the_default_accuracy_holds_on_hard_cells(name, device):
    scale = HARD[name]().to(device)
    tight = th.homogenize(scale.double(), tol=1e-9).cpu()
    assert error(th.homogenize(scale.float()), tight) < 2e-4
    assert error(th.homogenize(scale.double()), tight) < 2e-8


@pytest.mark.slow
@pytest.mark.skipif(not FIBERFORM.exists(), reason="needs the PuMA sample scan")
def test_a_scan_of_loose_fibres(device):
    scan = pytest.importorskip("tifffile").imread(FIBERFORM).T[::3, ::3, ::3] >= 90
    octant = torch.from_numpy(scan).to(device)
    for dim in range(3):  # mirrored, its fibres join up
        octant = torch.cat([octant, octant.flip(dim)], dim)
    C = th.homogenize(octant, symmetry="reflect3").cpu().double()
    tight = th.homogenize(
        octant.double(), symmetry="reflect3", solver=th.Solver(accuracy=1e-6)
    ).cpu()
    assert tight.max() > 0
    torch.testing.assert_close(C.diagonal(), tight.diagonal(), rtol=2e-4, atol=1e-9)


@pytest.mark.parametrize("tol", [1e-1, 1e-2, 1e-5])
def test_tol_is_the_true_relative_residual(tol, device):
    scale = (torch.rand(6, 7, 8, dtype=torch.float64) ** 3).to(device).requires_grad_()
    cell = th.Homogenizer(tol=tol)
    C = cell(scale)
    u = C.grad_fn.saved_tensors[-1].transpose(-2, -1).reshape(6, -1).cpu()
    K, f, _ = assembled.assemble(scale.detach().cpu().numpy(), assembled.isotropic(), np.ones(3))
    residuals = np.linalg.norm(f - K @ u.numpy().T, axis=0) / np.linalg.norm(f, axis=0)
    np.testing.assert_allclose(cell.report.residuals, residuals, rtol=1e-6)
    assert tol / 100 < cell.report.residual <= tol


def test_a_warm_start_saves_steps_and_a_bad_one_does_no_harm(device):
    make, expected = REFERENCES["gyroid32"]
    cell, gyroid = th.Homogenizer(tol=1e-4), make().float().to(device)
    cell(gyroid)
    cold = cell.report
    cell(gyroid * (1 + 0.01 * torch.rand_like(gyroid)))
    assert (cold.warm, cell.report.warm) == (False, True)
    assert cell.report.iterations < cold.iterations
    cell(cells.ball(32, 0.45).to(device) + 1e-6)
    assert error(cell(gyroid), expected) < 1e-5
    assert error(cell(torch.ones_like(gyroid)), assembled.isotropic()) < 1e-6
    assert error(cell(cells.random_voxels(12, 0.6).to(device)), REFERENCES["random12"][1]) < 1e-5
    cell.reset()
    cell(gyroid)
    assert cell.report.steps.tolist() == cold.steps.tolist()


@pytest.mark.parametrize("tol", [None, 1e-6])
def test_running_out_of_steps_raises_and_leaves_the_module_usable(tol, device):
    cell = th.Homogenizer(tol=tol, solver=th.Solver(max_iterations=2))
    with pytest.raises(th.ConvergenceError, match=r"after 2 CG steps.*max_iterations"):
        cell(cells.random_voxels(12, 0.3).to(device))
    assert cell.report is None
    assert error(cell(torch.ones(12, 12, 12, device=device)), assembled.isotropic()) < 1e-6


@pytest.mark.parametrize("fraction", [0.3, 0.8])
def test_a_tolerance_below_rounding_raises_soon(fraction, dtype, device):
    with pytest.raises(th.ConvergenceError, match=r"after \d{1,3} CG steps.*larger tol"):
        th.homogenize(cells.random_voxels(8, fraction).to(device, dtype), tol=1e-30)


def test_float32_finishes_in_float64_when_it_stalls(device):
    scale, cell = cells.gyroid(12).to(device), th.Homogenizer(tol=1e-7)
    assert cell(scale).dtype == torch.float32
    assert cell.report.promoted
    with pytest.raises(th.ConvergenceError, match="float64"):
        th.homogenize(scale, tol=1e-7, solver=th.Solver(promote=False))


def test_ctrl_c_stops_a_solve_between_two_ops(monkeypatch):
    ops, cell, steps = ops_for(torch.device("cpu")), th.Homogenizer(), []
    advance = ops.advance

    def interrupted(*arguments):
        steps.append(None)
        if len(steps) == 3:
            sender = threading.Thread(target=os.kill, args=(os.getpid(), signal.SIGINT))
            sender.start()
            sender.join()
        advance(*arguments)

    monkeypatch.setattr(ops, "advance", interrupted)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            cell(cells.random_voxels(12, 0.3))
    finally:
        signal.signal(signal.SIGINT, previous)
    assert len(steps) <= 4
    assert error(cell(cells.random_voxels(12, 0.6)), REFERENCES["random12"][1]) < 2e-4


@pytest.mark.parametrize("ripple", [0, 1e-12, 1e-7, 1e-4])
@pytest.mark.parametrize("tol", [None, 1e-6])
def test_a_nearly_uniform_cell_is_solved_cold_and_warm(ripple, tol, dtype, device):
    field = (1 + ripple * torch.rand(9, 3, 4, dtype=torch.float64)).to(device, dtype)
    cell = th.Homogenizer(tol=tol, cell_size=(1.3, 2.9, 1.1))
    for _ in range(3):
        assert error(cell(field), assembled.isotropic(field.mean().item())) < 1e-6


def test_a_warm_start_cannot_creep_below_the_residual_that_float32_allows(device):
    cell, scale = th.Homogenizer(solver=th.Solver(promote=False)), cells.gyroid(24).to(device)
    for cell.tol in (1e-3, 1e-4, 1e-5):
        cell(scale)
    with pytest.raises(th.ConvergenceError, match="rounding"):  # noqa: PT012
        for cell.tol in (1e-6, 3e-7, 1e-7, 3e-8):
            cell(scale)


@pytest.mark.parametrize(("n", "accuracy", "steps"), [(20, 1e-4, 2), (32, 1e-2, 1), (64, 1e-2, 1)])
def test_a_fast_solve_takes_no_needless_step(n, accuracy, steps):
    scale, cell = 0.1 + 0.9 * cells.gyroid(n).float(), th.Homogenizer()
    cell.solver = th.Solver(accuracy=accuracy)
    tight = th.homogenize(scale.double(), solver=th.Solver(accuracy=1e-9)).diagonal()
    errors = (cell(scale).diagonal() / tight - 1).numpy()
    assert cell.report.iterations == steps
    assert (errors <= cell.report.errors).all()
    assert cell.report.errors.max() <= accuracy
