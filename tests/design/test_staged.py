"""The staged recipe's schedule and its plate starts. test_quality.py checks its designs."""

import numpy as np
import pytest
import torch

import torch_homo as th
from torch_homo.design._driver.stages import plan


def design(objective="bulk", **options):
    return th.optimize(objective, progress=False, **options)


def test_separate_rods_are_kept_when_they_are_the_optimum():
    rods = torch.zeros(12, 12, 12)
    rods[:, 2:4, 2:4] = 1
    start = 4 * th.symmetrize(rods, "reflect3")
    result = design(
        lambda C, _: -C[0, 0],
        resolution=12,
        volume=1 / 9,
        symmetry="reflect3",
        start=start,
        max_iterations=20,
    )
    assert th.connectivity(result.solid).pieces == 4
    assert result.C[0, 0] == pytest.approx(1 / 9, rel=1e-4)
    assert any("in 4 pieces" in note for note in result.notes)


def test_a_short_run_calls_the_objective_once_per_step_in_order():
    steps = []
    result = design(lambda C, step: steps.append(step) or -C[0, 0], resolution=8, max_iterations=9)
    assert steps == list(range(9))
    assert (len(result.history), result.converged) == (9, False)


@pytest.mark.parametrize("seed", range(5))
def test_the_stages_respect_max_iterations_and_end_on_the_requested_grid(seed):
    random = np.random.default_rng(seed)
    for _ in range(60):
        shape = tuple(int(2 ** random.uniform(0, 11)) for _ in range(3))
        limit, starts = int(2 ** random.uniform(0, 9)), random.choice([None, 1, 5])
        stages, complete = plan(th.StagedRecipe(starts=starts), shape, None, limit)
        steps = sum(stage.steps for stage in stages)
        assert steps <= limit if complete else steps == limit
        assert min(stage.steps for stage in stages) >= 1
        assert stages[0].starts
        assert (stages[-1].shape, stages[-1].keep) == (shape, 1)


@pytest.mark.parametrize("kind", ["100", "110", "111", "100-111"])
def test_plates_are_closed_walls_with_the_requested_volume(kind):
    start = th.initial_density(32, 0.4, f"plates{kind}", "reflect6")
    assert start.mean().item() == pytest.approx(0.4, abs=1e-5)
    found = th.connectivity(start, 0.3)
    assert found.connected
    assert found.cavity_volume == (start <= 0.3).double().mean().item() > 0.3


def test_the_mixed_plates_are_nearly_isotropic():
    C = th.homogenize(th.initial_density(48, 0.3, "plates100-111", "reflect6"), symmetry="reflect6")
    assert th.zener_ratio(C).item() == pytest.approx(1, abs=0.1)
