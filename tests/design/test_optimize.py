"""The paper's recipe, and what both recipes share. test_quality.py checks their designs."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torch_homo as th

from support import cells
from support.references import error


def design(objective="bulk", **options):
    return th.optimize(objective, **{"progress": False, "recipe": "paper", **options})


def test_the_papers_recipe_converges_and_reports_its_binary_design(device):
    result = design(device=device)
    assert result.converged
    assert 12 <= len(result.history) < 300
    assert (result.solid.dtype, result.solid.shape) == (torch.bool, (64, 64, 64))
    assert 0.3 - 48 / 64**3 < result.volume <= 0.3
    assert result.density.mean().item() == pytest.approx(0.3, abs=1e-5)
    assert result.density[result.solid].min() >= result.density[~result.solid].max()
    assert error(result.C, th.homogenize(result.solid.double(), symmetry="reflect6").cpu()) < 2e-5


def test_a_setting_of_the_papers_recipe_selects_that_recipe():
    options = {"resolution": 8, "max_iterations": 6}
    with pytest.warns(th.RecipeWarning):
        implied = design(recipe=None, penalty=3, **options)
    assert implied.history == design(**options).history
    assert design(recipe=None, **options).settings["recipe"] == "staged"


@pytest.mark.parametrize("filtering", ["density", "sensitivity"])
@pytest.mark.parametrize(
    ("symmetry", "shape"),
    [(None, (7, 8, 6)), ("reflect3", (9, 8, 7)), ("reflect6", 10), ("reflect6", 9), ("rotate3", 9)],
)
def test_the_reduced_loop_equals_the_loop_on_the_whole_cell(filtering, symmetry, shape, device):
    def objective(C, step):
        return -C[0, 0] - 3 * C[4, 4] + C[0, 1] + 0.5**step * C[2, 3]

    rho = th.initial_density(shape, 0.4, "random", symmetry, 5, dtype=torch.float64, device=device)
    optimizer, history = th.OC([rho.requires_grad_()], 0.4, symmetry), []
    for step in range(4):
        optimizer.zero_grad()
        density = (th.density_filter if filtering == "density" else th.sensitivity_filter)(rho, 2.5)
        loss = objective(th.homogenize(th.simp(density)), step)
        loss.backward()
        optimizer.step()
        history.append(loss.item())
    options = {
        "filtering": filtering,
        "radius": 2.5,
        "tol": None,
        "dtype": torch.float64,
        "device": device,
    }
    result = design(
        objective,
        resolution=shape,
        volume=0.4,
        symmetry=symmetry,
        seed=5,
        max_iterations=4,
        **options,
    )
    assert not result.converged
    assert result.history == pytest.approx(history, rel=1e-6)
    torch.testing.assert_close(result.density, density, rtol=0, atol=1e-5)


def test_a_step_creates_no_tensor_of_the_whole_cells_size():
    sizes, steps = [], []

    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            result = function(*args, **(kwargs or {}))
            if len(steps) == 2 and isinstance(result, torch.Tensor) and result.ndim < 5:
                sizes.append(result.numel())  # fields with more dimensions are displacements
            return result

    with Watch():
        design(lambda C, step: steps.append(step) or -C[0, 0], resolution=32, max_iterations=4)
    assert 16**3 <= max(sizes) <= 17**3


@pytest.mark.parametrize("recipe", ["paper", "staged"])
def test_a_binary_start_at_5_percent_runs(recipe, device):
    """The start already carries load. The run must not lose that in so much true void."""
    start = th.binarize(cells.strut_grid(24, 0.09), 0.05)
    options = {"start": start, "max_iterations": 15, "device": device, "recipe": recipe}
    result = design("poisson", resolution=24, volume=0.05, **options)
    assert len(result.history) == 15
    assert 0.04 < result.volume <= 0.05
    assert result.C[0, 0] > 0.005


def test_a_start_of_another_resolution_is_resampled():
    coarse = design(resolution=16, max_iterations=40)
    fine = design(resolution=33, start=coarse.density, max_iterations=1)
    assert fine.history[0] == pytest.approx(coarse.history[-1], rel=0.25)


@pytest.mark.parametrize("recipe", ["paper", "staged"])
def test_runs_repeat_whatever_the_unit_or_grad_mode(recipe):
    options = {"resolution": 16, "max_iterations": 10, "recipe": recipe}
    first = design(**options)
    with torch.inference_mode(), torch.autocast("cpu"):
        assert design(**options).history == first.history
    steel = design(material=th.Isotropic(2.1e11), **options)
    assert [value / 2.1e11 for value in steel.history] == pytest.approx(first.history, rel=1e-3)


def test_a_design_that_does_not_span_the_cell_gets_a_note():
    assert "zero stiffness" in design(resolution=8, volume=0.01, max_iterations=5).notes[0]


def test_a_volume_that_is_not_reached_warns():
    with pytest.warns(th.DesignWarning, match="volume is unmet.*0.9"):
        result = design(resolution=6, start=torch.ones(6, 6, 6), max_iterations=3)
    assert not result.feasible
    assert result.volume <= 0.3
    assert any("volume is unmet" in note for note in result.notes)


def test_the_callback_sees_each_step_and_its_gradient():
    seen = []
    options = {"filtering": "density", "radius": 1, "tol": None, "dtype": torch.float64}
    result = design(resolution=7, max_iterations=3, callback=seen.append, **options)
    assert [(each.step, each.objective) for each in seen] == list(enumerate(result.history))
    rho = seen[1].density().requires_grad_()
    C = th.homogenize(th.simp(rho))
    torch.testing.assert_close(seen[1].C, C)
    (gradient,) = torch.autograd.grad(-th.bulk_modulus(C), rho)
    torch.testing.assert_close(seen[1].sensitivity(), gradient, rtol=1e-4, atol=1e-10)


def test_progress_goes_to_standard_error(capsys):
    th.optimize("bulk", resolution=8, max_iterations=3)
    printed = capsys.readouterr()
    assert printed.out == ""
    assert "3/3" in printed.err
