"""What a user sees of hard cells: few steps, right answers, progress, and early failure."""

import io
import sys

import numpy as np
import pytest
import torch

import torch_homo as th
from torch_homo._core import memory, progress
from torch_homo._solver.packed.levels import Level
from torch_homo._solver.packed.solver import PackedSolver

from support import assembled, cells
from support.microstructures import FAMILIES, microstructure
from support.references import error


def on_the_grid(field, **options):
    """C by the paper's smoother, which shares neither kernels nor levels with the packed solver."""
    solver = th.Solver(smoother="gauss-seidel", accuracy=1e-5)
    return th.homogenize(field.double(), solver=solver, **options).cpu()


def packed_levels(module):
    return module._cell_solver._workspace.packed._kept


@pytest.fixture
def set_ups(monkeypatch):
    """A list that grows by one whenever a coarse level is built."""
    built, coarser = [], Level.coarser
    monkeypatch.setattr(Level, "coarser", lambda level: built.append(None) or coarser(level))
    return built


def test_the_spinodal_cell_has_the_stiffness_that_other_solvers_find(device):
    cell = th.Homogenizer()
    assert cell(cells.spinodal(64).to(device))[1, 1].item() == pytest.approx(4.0097e-3, rel=1e-4)
    assert cell.report.iterations <= 20


HARD = {
    "bent struts": lambda: cells.bent_struts(32),
    "random voxels": lambda: cells.random_voxels(24, 0.25),
    "blobs": lambda: microstructure("blobs", 32, 0),
}


@pytest.mark.parametrize("module", [th.Homogenizer, th.ConductivityHomogenizer])
@pytest.mark.parametrize("void", [0, 1e-9])
@pytest.mark.parametrize("name", HARD)
def test_a_hard_cell_takes_few_steps(name, void, module, device):
    cell = module()
    cell(HARD[name]().float().clamp(min=void).to(device))
    assert cell.report.iterations <= 20


@pytest.mark.parametrize(
    "make",
    [lambda: cells.ball(12, 0.4) + 1e-9, lambda: th.simp(cells.random_voxels(12, 0.12).float())],
    ids=["ball", "specks"],
)
def test_stiff_pieces_that_float_in_a_very_soft_phase(make, device):
    cell, scale = th.Homogenizer(), make()
    assert error(cell(scale.to(device)), assembled.solve(scale.double())[0]) < 1e-4
    assert cell.report.iterations <= 20
    assert cell.report.promoted


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("seed", [0, *(pytest.param(s, marks=pytest.mark.slow) for s in (1, 2, 3))])
def test_the_default_accuracy_holds_in_every_family(family, seed, device):
    field = microstructure(family, 20 + 5 * seed, seed).to(device)
    found = th.homogenize(field).diagonal().double()
    tight = th.homogenize(field.double(), solver=th.Solver(accuracy=1e-9)).diagonal()
    floor = 1e-5 * field[field > 0].min().clamp(min=1e-5)  # see "Accuracy" in docs/conventions.md
    assert ((found - tight).abs() <= 1e-4 * tight.clamp(min=3 * floor)).all()


@pytest.mark.slow
@pytest.mark.parametrize(("n", "seed"), [(128, 0), (112, 2)], ids=["plateau", "new levels"])
def test_the_default_accuracy_holds_in_a_foam_whose_struts_hinge_on_voxel_edges(n, seed):
    field, cell = microstructure("foam", n, seed), th.Homogenizer()
    found, cell.solver = cell(field).diagonal(), th.Solver(accuracy=2e-6)
    torch.testing.assert_close(found, cell(field).diagonal(), rtol=1e-4, atol=0)


def test_float64_accuracy_holds_where_a_soft_phase_holds_hinged_voxels():
    noise = torch.from_numpy(np.random.default_rng(1).normal(size=(10, 26, 26)))
    level = th.density_filter(noise, 2)
    field = (level > level.quantile(0.62)).double() + 1e-6
    expected = th.homogenize(field, solver=th.Solver(accuracy=1e-13)).diagonal()
    torch.testing.assert_close(th.homogenize(field).diagonal(), expected, rtol=1e-8, atol=0)


@pytest.mark.parametrize(("n", "symmetry"), [(48, "reflect3"), (47, "reflect3")])
def test_a_hard_cell_under_symmetry(n, symmetry, device):
    level = th.symmetrize(th.density_filter(torch.randn(n, n, n), 3), symmetry)
    field, cell = (level > level.quantile(0.72)).to(device), th.Homogenizer(symmetry=symmetry)
    C = cell(field)
    assert packed_levels(cell)
    assert cell.report.iterations <= 35
    assert error(C, th.homogenize(field.double()).cpu()) < 1e-4


def test_only_the_hard_cells_of_a_batch_leave_the_grid(device):
    batch = torch.stack([cells.gyroid(16), cells.bent_struts(16, 0.07), cells.gyroid(16)])
    cell = th.Homogenizer()
    C = cell(batch.to(device))
    assert list(packed_levels(cell)) == [1]
    assert cell.report.steps[[0, 2]].max() <= 8
    for found, field in zip(C, batch, strict=True):
        assert error(found, on_the_grid(field)) < 1e-4


@pytest.mark.slow
def test_the_density_steps_of_a_default_design_stay_on_the_grid(monkeypatch):
    """Their residuals often rise at first, but they take too few steps to repay a set-up."""
    tols, solve = [], PackedSolver.solve
    monkeypatch.setattr(
        PackedSolver, "solve", lambda *given: tols.append(given[-1].criteria.tol) or solve(*given)
    )
    th.optimize("poisson", resolution=32, volume=0.2)
    assert sum(tol is not None for tol in tols) <= 2


def test_a_mostly_void_cell_never_stores_the_whole_grid(device):
    field = cells.strut_grid(64, 0.06).float().to(device).requires_grad_()
    C = th.homogenize(field)
    u = C.grad_fn.saved_tensors[-1]
    assert u.numel() < 0.06 * 18 * 64**3
    assert (
        error(C, th.homogenize(field, solver=th.Solver(offload="solutions")).detach().cpu()) < 1e-4
    )
    # C is of degree one in the field.
    (gradient,) = torch.autograd.grad(C[3, 3], field)
    assert (gradient * field).sum().item() == pytest.approx(C[3, 3].item(), rel=1e-4)


def test_a_mostly_void_cell_is_solved_where_the_whole_grid_would_not_fit(monkeypatch):
    monkeypatch.setattr(memory, "available_bytes", lambda device: 1e8)
    assert th.homogenize(cells.strut_grid(128, 0.04))[0, 0] > 0
    with pytest.raises(MemoryError, match="coarser grid"):
        th.homogenize(cells.gyroid(128))


def test_a_hard_cell_stays_on_the_grid_if_its_levels_do_not_fit(monkeypatch):
    field, cell = cells.random_voxels(24, 0.27), th.Homogenizer()
    expected = th.homogenize(field)
    monkeypatch.setattr(memory, "_TRIVIAL_BYTES", 0)
    monkeypatch.setattr(memory, "available_bytes", lambda device: 7e6)
    assert error(cell(field), expected) < 2e-4
    assert not packed_levels(cell)


def test_levels_that_leave_no_room_for_the_vectors_raise(set_ups, monkeypatch):
    monkeypatch.setattr(memory, "_TRIVIAL_BYTES", 0)
    monkeypatch.setattr(memory, "available_bytes", lambda device: 5e6 if set_ups else 1e12)
    with pytest.raises(MemoryError, match=r"the solid of this cell needs .* coarser grid"):
        th.homogenize(cells.strut_grid(64, 0.08))


def test_a_loop_keeps_the_levels_while_the_field_changes_little(set_ups, device):
    field, cell = microstructure("blobs", 32, 0).to(device), th.Homogenizer()
    cell(field)
    for change, rebuilt in ((0.1, False), (0.2, False), (30, True)):
        before, changed = len(set_ups), field * (1 + change * torch.rand_like(field) ** 8)
        C = cell(changed)
        assert (len(set_ups) > before) == rebuilt
        assert error(C, th.homogenize(changed.double()).cpu()) < 1e-4
    other = microstructure("foam", 32, 0).to(device)
    assert error(cell(other), th.homogenize(other.double()).cpu()) < 1e-4


def test_a_solve_that_failed_leaves_no_levels_of_other_cells_behind():
    fields = [microstructure("blobs", 32, seed) for seed in (0, 1)]
    cell = th.Homogenizer()
    cell(torch.stack(fields))
    cell.solver = th.Solver(max_iterations=2)
    with pytest.raises(th.ConvergenceError):
        cell(torch.stack([fields[0], fields[0]]))
    cell.solver, swapped = th.Solver(), torch.stack(fields[::-1])
    torch.testing.assert_close(cell(swapped), th.homogenize(swapped), rtol=0, atol=0)


def test_the_result_does_not_depend_on_the_number_of_threads():
    field, before, found = microstructure("fibres", 32, 0), torch.get_num_threads(), []
    try:
        for threads in (1, 3):
            torch.set_num_threads(threads)
            found.append(th.homogenize(field))
    finally:
        torch.set_num_threads(before)
    torch.testing.assert_close(*found, rtol=1e-6, atol=1e-9)


def test_the_steps_on_the_grid_count_towards_the_limit():
    with pytest.raises(th.ConvergenceError, match=r"ran out of steps after 6 CG steps"):
        th.homogenize(microstructure("blobs", 32, 0), solver=th.Solver(max_iterations=6))


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "delay", "shown"),
    [(Terminal, 0, True), (Terminal, 60, False), (io.StringIO, 0, False)],
)
def test_a_long_solve_shows_its_progress_on_a_terminal(stream, delay, shown, monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream())
    monkeypatch.setattr(progress, "DELAY", delay)
    th.homogenize(cells.random_voxels(16, 0.25).expand(2, -1, -1, -1))
    printed = sys.stderr.getvalue()
    assert ("solving cell 1 of 2, step 1: C may be off by" in printed) == shown
    assert not printed.rstrip("\r").split("\r")[-1].strip()  # the line is cleared at the end
